/* storage/blob_spreader.c: a leader copies a new blob to every member, itself included.
 *
 * A spread is decided once a majority holds the blob, or no longer can. It then gives the other
 * members a grace, and those that overrun it are lagging: no spread waits for them again until one
 * of their copies is in time. What they miss they fetch when the blob is listed. */
#include <errno.h>

#include "storage/blob_internal.h"

#define SPREAD_BYTES_MAX (64u << 20)
#define WINDOW_BYTES (24u << 20) /* Sent to one node and not yet answered. */
#define GRACE (500 * MILLISECONDS)
#define TIMEOUT (20 * SECONDS)

G_STATIC_ASSERT(WINDOW_BYTES < BACKLOG_MAX);

typedef struct {
    uint32_t shard;
    BlobId id;
    bool durable;
} BlobPut;

typedef struct {
    int32_t error;
} BlobPutReply;

static const Schema put_schema =
    SCHEMA(BlobPut, FIELD(BlobPut, shard), FIELD_STRUCT(BlobPut, id, blob_id_schema),
           FIELD(BlobPut, durable));
static const Schema put_reply_schema = SCHEMA(BlobPutReply, FIELD(BlobPutReply, error));
static const MessageType message_blob_put = { 37, "blob-put", &put_schema, &put_reply_schema };

/* A node, for all the shards that we share with it. */
typedef struct {
    Peer *peer; /* NULL for this node. */
    bool lagging;
    size_t window_used;
    GQueue waiting; /* Copies for which the window has no room. */
} Holder;

typedef struct Spread Spread;

typedef struct {
    Spread *spread;
    Holder *holder;
    Call *call;
    enum {
        COPY_WAITING,
        COPY_STARTED,
        COPY_OVER,
    } state;
    int error;
} Copy;

struct Spread {
    GList link;
    BlobSpreader *spreader;
    BlobPut put;
    GBytes *data;
    size_t cost;
    BlobsDone done; /* NULL once it has been called. The spread lives until every copy is over. */
    void *context;
    Copy copies[REPLICAS_MAX];
    size_t count;
    Timer *timer;
    bool decided;
    Micros grace_end;
};

/* A copy that another leader sent here. */
typedef struct {
    GList link;
    BlobSpreader *spreader;
    Message *message;
} Arrival;

struct BlobSpreader {
    BlobStore *store;
    GPtrArray *holders;
    GQueue spreads;
    GQueue arrivals;
    size_t spread_bytes;
};

typedef struct {
    size_t stored;
    size_t full;
    size_t broken;
    size_t pending;
    size_t awaited; /* Pending, and not lagging. */
} Tally;

static Tally tally_copies(const Spread *spread)
{
    Tally tally = { 0 };
    for (const Copy *copy = spread->copies; copy < spread->copies + spread->count; copy++) {
        if (copy->state != COPY_OVER) {
            tally.pending++;
            tally.awaited += !copy->holder->lagging;
        } else {
            tally.stored += copy->error == 0;
            tally.full += copy->error == -ENOSPC;
            tally.broken += copy->error == -EIO || copy->error == -EMSGSIZE;
        }
    }
    return tally;
}

static size_t majority(const Spread *spread)
{
    return spread->count / 2 + 1;
}

static int spread_result(const Spread *spread)
{
    Tally tally = tally_copies(spread);
    if (tally.stored >= majority(spread))
        return 0;
    if (spread->count - tally.full - tally.broken >= majority(spread))
        return -EAGAIN;
    return tally.full > 0 ? -ENOSPC : -EIO;
}

static void spread_free(Spread *spread)
{
    for (size_t i = 0; i < spread->count; i++)
        g_clear_pointer(&spread->copies[i].call, call_cancel);
    g_queue_unlink(&spread->spreader->spreads, &spread->link);
    timer_free(spread->timer);
    g_bytes_unref(spread->data);
    g_free(spread);
}

static void finish_spread(Spread *spread)
{
    for (Copy *copy = spread->copies; copy < spread->copies + spread->count; copy++) {
        if (copy->state == COPY_OVER)
            continue;
        copy->holder->lagging = true;
        if (copy->state == COPY_WAITING) {
            g_queue_remove(&copy->holder->waiting, copy);
            copy->state = COPY_OVER;
            copy->error = -EAGAIN;
        }
    }
    timer_stop(spread->timer);
    spread->spreader->spread_bytes -= spread->cost;
    g_clear_pointer(&spread->data, g_bytes_unref);

    BlobsDone done = spread->done;
    void *context = spread->context;
    int result = spread_result(spread);
    spread->done = NULL;
    if (tally_copies(spread).pending == 0)
        spread_free(spread);
    done(result, context);
}

static void time_is_up(void *context)
{
    finish_spread(context);
}

/* Returns whether there is nothing more to wait for. */
static bool review_spread(Spread *spread)
{
    Tally tally = tally_copies(spread);
    if (tally.stored < majority(spread) && tally.stored + tally.pending >= majority(spread))
        return false;
    if (!spread->decided) {
        spread->decided = true;
        spread->grace_end = loop_now(spread->spreader->store->loop) + GRACE;
        timer_start(spread->timer, GRACE);
    }
    return tally.awaited == 0;
}

static void copy_over(int error, void *context)
{
    Copy *copy = context;
    Spread *spread = copy->spread;
    copy->state = COPY_OVER;
    copy->error = error;
    if (error == 0 &&
        (!spread->decided || loop_now(spread->spreader->store->loop) < spread->grace_end))
        copy->holder->lagging = false;

    if (spread->done && review_spread(spread))
        finish_spread(spread);
    else if (!spread->done && tally_copies(spread).pending == 0)
        spread_free(spread);
}

static void send_copies(Holder *holder);

static void put_answered(int error, Message *reply, void *context)
{
    Copy *copy = context;
    copy->call = NULL;
    copy->holder->window_used -= copy->spread->cost;
    send_copies(copy->holder);
    copy_over(error < 0 ? -EAGAIN : ((const BlobPutReply *)reply->body)->error, copy);
}

static void send_copies(Holder *holder)
{
    for (Copy *copy; (copy = g_queue_peek_head(&holder->waiting));) {
        Spread *spread = copy->spread;
        if (holder->window_used + spread->cost > WINDOW_BYTES)
            return;
        g_queue_pop_head(&holder->waiting);
        holder->window_used += spread->cost;
        copy->state = COPY_STARTED;
        copy->call = peer_call(holder->peer, &message_blob_put, &spread->put, spread->data, TIMEOUT,
                               put_answered, copy);
    }
}

static Holder *find_holder(BlobSpreader *spreader, Peer *peer)
{
    for (guint i = 0; i < spreader->holders->len; i++) {
        Holder *holder = spreader->holders->pdata[i];
        if (holder->peer == peer)
            return holder;
    }
    Holder *holder = g_new0(Holder, 1);
    holder->peer = peer;
    g_ptr_array_add(spreader->holders, holder);
    return holder;
}

/* `refusal` is the copy's outcome, or 0 to try it. */
static void add_copy(Spread *spread, Blobs *blobs, Peer *peer, int refusal)
{
    Copy *copy = &spread->copies[spread->count++];
    *copy = (Copy){ .spread = spread, .holder = find_holder(spread->spreader, peer) };
    if (refusal == 0 && peer) {
        g_queue_push_tail(&copy->holder->waiting, copy);
        send_copies(copy->holder);
        return;
    }
    if (refusal == 0)
        refusal =
            blobs_take(blobs, spread->put.id, spread->data, spread->put.durable, copy_over, copy);
    copy->state = refusal == 0 ? COPY_STARTED : COPY_OVER;
    copy->error = refusal;
}

void blobs_spread(Blobs *blobs, BlobId id, GBytes *data, bool durable, BlobsDone done,
                  void *context)
{
    BlobSpreader *spreader = blobs->store->spreader;
    size_t cost = MAX(slice_of_bytes(data).len, BLOB_BLOCK_BYTES);
    int refusal = 0;
    if (cost > BLOB_SIZE_MAX)
        refusal = -EMSGSIZE;
    else if (spreader->spread_bytes + cost > SPREAD_BYTES_MAX)
        refusal = -EAGAIN;

    Spread *spread = g_new(Spread, 1);
    *spread = (Spread){
        .link = { .data = spread },
        .spreader = spreader,
        .put = { blobs->shard, id, durable },
        .data = data && !refusal ? g_bytes_ref(data) : NULL,
        .cost = refusal ? 0 : cost,
        .done = done,
        .context = context,
        .timer = timer_new(blobs->store->loop, time_is_up, spread),
    };
    spreader->spread_bytes += spread->cost;
    g_queue_push_tail_link(&spreader->spreads, &spread->link);

    add_copy(spread, blobs, NULL, refusal);
    for (size_t i = 0; i < blobs->peer_count; i++)
        add_copy(spread, blobs, blobs->peers[i], refusal);
    timer_start(spread->timer, TIMEOUT);
    if (review_spread(spread))
        timer_start(spread->timer, 0);
}

static void arrival_free(Arrival *arrival)
{
    g_queue_unlink(&arrival->spreader->arrivals, &arrival->link);
    message_unref(arrival->message);
    g_free(arrival);
}

static void answer_put(int error, void *context)
{
    Arrival *arrival = context;
    message_reply(arrival->message, &(BlobPutReply){ error }, NULL);
    arrival_free(arrival);
}

static void handle_put(Message *message, void *context)
{
    BlobSpreader *spreader = context;
    Arrival *arrival = g_new(Arrival, 1);
    *arrival = (Arrival){ { .data = arrival }, spreader, message_ref(message) };
    g_queue_push_tail_link(&spreader->arrivals, &arrival->link);

    const BlobPut *put = message->body;
    Blobs *blobs = blob_store_find(spreader->store, put->shard);
    int r = blobs ? blobs_take(blobs, put->id, message->payload, put->durable, answer_put, arrival)
                  : -EAGAIN;
    if (r < 0)
        answer_put(r, arrival);
}

static void holder_free(void *data)
{
    Holder *holder = data;
    g_queue_clear(&holder->waiting);
    g_free(holder);
}

BlobSpreader *blob_spreader_new(BlobStore *store)
{
    BlobSpreader *spreader = g_new0(BlobSpreader, 1);
    spreader->store = store;
    spreader->holders = g_ptr_array_new_with_free_func(holder_free);
    endpoint_handle(store->endpoint, &message_blob_put, handle_put, spreader);
    return spreader;
}

void blob_spreader_free(BlobSpreader *spreader)
{
    endpoint_handle(spreader->store->endpoint, &message_blob_put, NULL, NULL);
    while (spreader->spreads.head)
        spread_free(spreader->spreads.head->data);
    while (spreader->arrivals.head)
        arrival_free(spreader->arrivals.head->data);
    g_ptr_array_unref(spreader->holders);
    g_free(spreader);
}
