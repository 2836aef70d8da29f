/* Sending a checkpoint to a follower that the log cannot catch up, one chunk at a time.
 *
 * A checkpoint holds only durable entries, so it is right whoever leads by the time it is
 * installed. Raft therefore goes on meanwhile, and only the table is left alone. */
#include <errno.h>
#include <inttypes.h>

#include "storage/store_internal.h"

#define SENDERS_MAX 4
#define CHUNK_TIMEOUT (2 * SECONDS)
#define CHUNK_ATTEMPTS 5
#define RECEIVER_TIMEOUT (CHUNK_TIMEOUT * CHUNK_ATTEMPTS)
#define PAUSE_AFTER_TRANSFER (500 * MILLISECONDS)
/* Each attempt takes all the room that the node's other shards have. */
#define PAUSE_WHEN_FULL (5 * SECONDS)

/* The chunk itself is the payload. */
typedef struct {
    uint32_t shard;
    uint32_t from;
    uint64_t term;
    uint64_t transfer;
    uint64_t index; /* Of the checkpoint. */
    uint64_t index_term;
    uint64_t serial;
    bool last; /* Answered once the snapshot is installed. */
} Chunk;

typedef struct {
    int32_t error;
} ChunkReply;

static const Schema chunk_schema = SCHEMA(
    Chunk, FIELD(Chunk, shard), FIELD(Chunk, from), FIELD(Chunk, term), FIELD(Chunk, transfer),
    FIELD(Chunk, index), FIELD(Chunk, index_term), FIELD(Chunk, serial), FIELD(Chunk, last));
static const Schema chunk_reply_schema = SCHEMA(ChunkReply, FIELD(ChunkReply, error));

const MessageType message_snapshot = { 21, "snapshot", &chunk_schema, &chunk_reply_schema };

struct SnapshotSender {
    Replica *replica;
    Route *route;
    TableExport *export;
    Chunk chunk;
    GBytes *payload;
    Call *call;
    unsigned attempts;
};

struct SnapshotReceiver {
    TableImport *import;
    Chunk chunk;      /* The latest. */
    Message *request; /* Its request, until that is answered. */
    Micros heard_at;
    enum {
        RECEIVER_GATHERING,
        RECEIVER_COMPLETE, /* Waits for a checkpoint that is being written. */
        RECEIVER_INSTALLING,
    } state;
};

/* Sending. */

static void sender_free(SnapshotSender *sender)
{
    Store *store = sender->replica->store;

    sender->route->sender = NULL;
    store->snapshot_senders--;
    g_clear_pointer(&sender->call, call_cancel);
    table_export_free(sender->export);
    g_bytes_unref(sender->payload);
    g_free(sender);
}

static void sender_end(SnapshotSender *sender)
{
    sender->route->snapshot_after = loop_now(sender->replica->store->loop) + PAUSE_AFTER_TRANSFER;
    sender_free(sender);
}

static void chunk_answered(int error, Message *reply, void *context);

static void send_chunk(SnapshotSender *sender)
{
    sender->attempts++;
    sender->call = peer_call(sender->route->bulk, &message_snapshot, &sender->chunk,
                             sender->payload, CHUNK_TIMEOUT, chunk_answered, sender);
}

static void chunk_read(int error, GBytes *chunk, bool last, void *context)
{
    SnapshotSender *sender = context;

    if (error < 0) {
        replica_fail(sender->replica, "its table cannot be read for a snapshot");
        sender_end(sender);
        return;
    }
    sender->payload = g_bytes_ref(chunk);
    sender->chunk.last = last;
    sender->attempts = 0;
    send_chunk(sender);
}

static void chunk_answered(int error, Message *reply, void *context)
{
    SnapshotSender *sender = context;

    sender->call = NULL;
    if (error == -ETIMEDOUT && sender->attempts < CHUNK_ATTEMPTS) {
        send_chunk(sender);
    } else if (error < 0 || ((const ChunkReply *)reply->body)->error || sender->chunk.last) {
        sender_end(sender);
    } else {
        g_clear_pointer(&sender->payload, g_bytes_unref);
        sender->chunk.serial++;
        table_export_read(sender->export, chunk_read, sender);
    }
}

static void start_sender(Replica *replica, Route *route)
{
    Store *store = replica->store;
    TableExport *export;

    if (store->snapshot_senders >= SENDERS_MAX || replica->checkpoint == 0 ||
        loop_now(store->loop) < route->snapshot_after)
        return;
    int r = table_export_new(replica->table, &export);
    if (r == -EUCLEAN)
        replica_fail(replica, "its table cannot be read for a snapshot");
    if (r < 0)
        return;

    Checkpoint checkpoint = table_export_checkpoint(export);
    SnapshotSender *sender = g_new0(SnapshotSender, 1);
    sender->replica = replica;
    sender->route = route;
    sender->export = export;
    sender->chunk = (Chunk){
        .shard = replica->shard,
        .from = store->node,
        .term = replica->raft->ballot.term,
        .transfer = loop_random(store->loop),
        .index = checkpoint.index,
        .index_term = checkpoint.term,
    };
    route->sender = sender;
    store->snapshot_senders++;
    table_export_read(export, chunk_read, sender);
}

/* Receiving. */

static void reply(Message *request, int error)
{
    message_reply(request, &(ChunkReply){ error }, NULL);
}

static void receiver_answer(SnapshotReceiver *receiver, int error)
{
    g_autoptr(Message) request = g_steal_pointer(&receiver->request);
    if (request)
        reply(request, error);
}

static void receiver_free(SnapshotReceiver *receiver)
{
    table_import_free(receiver->import);
    g_clear_pointer(&receiver->request, message_unref);
    g_free(receiver);
}

static void receiver_end(Replica *replica, int error)
{
    replica->rebuild_error = error;
    if (error == -ENOSPC)
        replica->rebuild_at = loop_now(replica->store->loop) + PAUSE_WHEN_FULL;
    receiver_answer(replica->receiver, error);
    g_clear_pointer(&replica->receiver, receiver_free);
    replica_wake(replica);
}

bool snapshot_is_installing(const Replica *replica)
{
    return replica->receiver && replica->receiver->state != RECEIVER_GATHERING;
}

static void installed(int error, void *context)
{
    Replica *replica = context;
    Chunk chunk = replica->receiver->chunk;

    receiver_end(replica, error);
    if (error < 0) {
        if (table_is_damaged(replica->table))
            replica_fail(replica, "a snapshot could not be installed");
        return;
    }
    g_message("shard %u caught up to index %" PRIu64 " with a snapshot from node %u",
              replica->shard, chunk.index, chunk.from);
    g_clear_pointer(&replica->failure, g_free);
    replica->checkpoint = replica->applied = chunk.index;
    replica->checkpoint_at = 0;
    replica->checkpoint_error = 0;
    replica->must_rewind = false;
    replica->must_load = true;
    replica->rebuild_at = loop_now(replica->store->loop);
    (void)raft_take_contradicted(replica->raft);
    replica_step(replica, (RaftEvent){ .kind = RAFT_RESTORED,
                                       .snapshot = { chunk.index, chunk.index_term } });
    /* At once: the machine must not meet a table that it has not read. */
    replica_load_machine(replica);
}

static bool is_useful(const Replica *replica, const Chunk *chunk)
{
    /* Going back would give up entries that others count on us for. */
    if (replica->failure)
        return chunk->index >= MAX(replica->checkpoint, replica->log->base);
    return chunk->index > replica->raft->durable;
}

static void install(Replica *replica)
{
    SnapshotReceiver *receiver = replica->receiver;

    if (!is_useful(replica, &receiver->chunk) || replica->led_term) {
        receiver_end(replica, -EALREADY);
        return;
    }
    receiver->state = RECEIVER_INSTALLING;
    table_import_finish(receiver->import,
                        &(Checkpoint){ .index = receiver->chunk.index,
                                       .term = receiver->chunk.index_term,
                                       .record = slice_of_string(replica->owner) },
                        installed, replica);
}

static void chunk_added(int error, void *context)
{
    Replica *replica = context;

    if (error < 0) {
        receiver_end(replica, error);
    } else if (replica->receiver->chunk.last) {
        replica->receiver->state = RECEIVER_COMPLETE;
        replica_wake(replica);
    } else {
        receiver_answer(replica->receiver, 0);
    }
}

static int start_receiver(Replica *replica, const Chunk *chunk)
{
    if (chunk->serial != 0 || snapshot_is_installing(replica) ||
        loop_now(replica->store->loop) < replica->rebuild_at)
        return -EAGAIN;
    if (!is_useful(replica, chunk))
        return -EALREADY;
    if (replica->receiver)
        receiver_end(replica, -ECANCELED);
    replica->receiver = g_new0(SnapshotReceiver, 1);
    replica->receiver->import = table_import_new(replica->table);
    return 0;
}

static void take_repeat(SnapshotReceiver *receiver, Message *message)
{
    if (!receiver->request) {
        reply(message, 0);
        return;
    }
    /* The sender has given up on the first request. */
    message_unref(receiver->request);
    receiver->request = message_ref(message);
}

void snapshot_receive(Message *message, void *store)
{
    const Chunk *chunk = message->body;
    Replica *replica = store_find_replica(store, chunk->shard);

    if (!replica || !replica_is_active(replica) || !message->payload ||
        chunk->index_term > chunk->term || chunk->term != replica->raft->ballot.term ||
        chunk->from != replica->raft->leader) {
        reply(message, -EAGAIN);
        return;
    }

    SnapshotReceiver *receiver = replica->receiver;
    if (!receiver || receiver->chunk.transfer != chunk->transfer) {
        int r = start_receiver(replica, chunk);
        if (r < 0) {
            reply(message, r);
            return;
        }
        receiver = replica->receiver;
    } else if (receiver->request || chunk->serial != receiver->chunk.serial + 1) {
        if (chunk->serial == receiver->chunk.serial)
            take_repeat(receiver, message);
        return;
    }
    receiver->chunk = *chunk;
    receiver->request = message_ref(message);
    receiver->heard_at = loop_now(replica->store->loop);
    table_import_add(receiver->import, message->payload, chunk_added, replica);
}

static void tend_receiver(Replica *replica)
{
    SnapshotReceiver *receiver = replica->receiver;
    bool abandoned = !receiver->request &&
                     loop_now(replica->store->loop) - receiver->heard_at > RECEIVER_TIMEOUT;

    if (receiver->state == RECEIVER_INSTALLING)
        return;
    if (abandoned || !replica_is_active(replica))
        receiver_end(replica, -ECANCELED);
    else if (receiver->state == RECEIVER_COMPLETE && !table_is_busy(replica->table))
        install(replica);
}

void snapshot_tend(Replica *replica)
{
    for (size_t i = 0; i < replica->member_count; i++) {
        Route *route = &replica->routes[i];
        bool needed = replica_is_active(replica) && raft_needs_snapshot(replica->raft, i);
        if (route->sender && (!needed || route->sender->chunk.term != replica->raft->ballot.term))
            sender_end(route->sender);
        else if (!route->sender && needed)
            start_sender(replica, route);
    }
    if (replica->receiver)
        tend_receiver(replica);
}

void snapshot_free_all(Replica *replica)
{
    for (size_t i = 0; i < replica->member_count; i++)
        if (replica->routes[i].sender)
            sender_free(replica->routes[i].sender);
    g_clear_pointer(&replica->receiver, receiver_free);
}
