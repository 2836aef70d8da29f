#include "commit/server.h"

#include "commit/server/acceptor.h"
#include "commit/server/forgetting.h"
#include "commit/server/participant.h"
#include "commit/server/reads.h"
#include "commit/server/recovery.h"
#include "commit/server/sessions.h"
#include "commit/server/uploads.h"
#include "commit/server/votes.h"
#include "commit/survey.h"

typedef enum {
    FOR_ANY_REPLICA,
    FOR_LEADER,
    FOR_LEADER_OF_TERM, /* The body starts with a Caller. */
} Audience;

static const struct {
    const MessageType *type;
    Audience audience;
    void (*handle)(Shard *shard, Message *message);
} handlers[] = {
    { &message_vote, FOR_LEADER_OF_TERM, votes_on_vote },
    { &message_read, FOR_LEADER_OF_TERM, reads_on_read },
    { &message_upload, FOR_LEADER_OF_TERM, uploads_on_upload },
    { &message_renew, FOR_LEADER_OF_TERM, sessions_on_renew },
    { &message_sync, FOR_LEADER_OF_TERM, sessions_on_sync },
    { &message_close, FOR_LEADER_OF_TERM, sessions_on_close },
    { &message_decide, FOR_ANY_REPLICA, acceptor_on_decide },
    { &message_fence, FOR_ANY_REPLICA, acceptor_on_fence },
    { &message_report, FOR_LEADER, acceptor_on_report },
    { &message_abort, FOR_LEADER, votes_on_abort },
    { &message_prepare, FOR_LEADER, recovery_on_prepare },
    { &message_promise, FOR_LEADER, recovery_on_promise },
    { &message_settle, FOR_LEADER, recovery_on_settle },
    { &message_ask_finished, FOR_LEADER, forgetting_on_ask },
    { &message_finished, FOR_LEADER, forgetting_on_finished },
};

struct Server {
    Endpoint *endpoint;
    const Cluster *cluster;
    uint32_t node;
    Store *store;
    Shard **shards; /* By id. NULL where this node has no replica. */
    Timer *tick;
};

static Shard *find_shard(const Server *server, uint32_t id)
{
    return id < server->cluster->shard_count ? server->shards[id] : NULL;
}

/* Returns false after telling the caller where to turn. */
static bool admit_caller(const Shard *shard, Message *request)
{
    const Caller *caller = request->body;
    ReplicaState state = shard ? replica_state(shard->replica) : (ReplicaState){ 0 };
    bool leading = shard && shard->leading;
    if (leading && caller->term == state.term)
        return true;
    wire_answer(request, (Answer){ leading ? STATUS_OTHER_TERM : STATUS_NOT_LEADER, state.leader,
                                   state.term });
    return false;
}

static void dispatch(Message *message, void *context)
{
    size_t i = 0;
    while (handlers[i].type != message->type)
        i++;
    /* Every body starts with its shard. */
    Shard *shard = find_shard(context, *(const uint32_t *)message->body);

    bool admitted = shard && (handlers[i].audience == FOR_ANY_REPLICA || shard->leading);
    if (handlers[i].audience == FOR_LEADER_OF_TERM)
        admitted = admit_caller(shard, message);
    if (admitted)
        handlers[i].handle(shard, message);
}

static ReplicaStatus replica_status(const Shard *shard)
{
    ReplicaState state = replica_state(shard->replica);
    return (ReplicaStatus){
        .shard = shard->id,
        .term = state.term,
        .leading = shard->leading,
        .recovering = state.recovering,
        .applied = state.applied,
        .missing_blobs = blobs_missing(replica_blobs(shard->replica)),
        .in_doubt = shard->ledger->undecided.length,
        .failure = slice_of_string(state.failure ? state.failure : ""),
    };
}

static void answer_status(Message *request, void *context)
{
    Server *server = context;
    g_autofree ReplicaStatus *replicas = g_new(ReplicaStatus, server->cluster->shard_count);
    StoreSpace space = store_space(server->store);
    NodeStatus status = { server->node, space.total_bytes, space.free_bytes, { replicas, 0 } };
    for (uint32_t id = 0; id < server->cluster->shard_count; id++)
        if (server->shards[id])
            replicas[status.replicas.count++] = replica_status(server->shards[id]);
    message_reply(request, &status, NULL);
}

static void tick(void *context)
{
    Server *server = context;
    for (uint32_t id = 0; id < server->cluster->shard_count; id++)
        if (server->shards[id])
            participant_tick(server->shards[id]);
    timer_start(server->tick, TICK_INTERVAL);
}

static void set_serving(Server *server, bool serving)
{
    for (size_t i = 0; i < G_N_ELEMENTS(handlers); i++)
        endpoint_handle(server->endpoint, handlers[i].type, serving ? dispatch : NULL, server);
    endpoint_handle(server->endpoint, &message_status, serving ? answer_status : NULL, server);
    if (serving)
        timer_start(server->tick, TICK_INTERVAL);
    else
        timer_stop(server->tick);
}

Server *server_new(Endpoint *endpoint, Disk *disk, const Cluster *cluster, uint32_t node,
                   const StoreLimits *limits, GError **error)
{
    StoreConfig config = {
        .endpoint = endpoint, .disk = disk, .cluster_id = cluster->id, .node = node
    };
    if (limits)
        config.limits = *limits;
    Store *store = store_open(&config, error);
    if (!store)
        return NULL;

    Server *server = g_new(Server, 1);
    *server = (Server){
        .endpoint = endpoint,
        .cluster = cluster,
        .node = node,
        .store = store,
        .shards = g_new0(Shard *, cluster->shard_count),
        .tick = timer_new(endpoint_loop(endpoint), tick, server),
    };
    for (uint32_t id = 0; id < cluster->shard_count; id++) {
        if (placement_find(&cluster->shards[id], node) < 0)
            continue;
        server->shards[id] = participant_new(store, endpoint, cluster, node, id, error);
        if (!server->shards[id]) {
            server_free(server);
            return NULL;
        }
    }
    store_start(store);
    set_serving(server, true);
    return server;
}

const char *server_failure(const Server *server)
{
    return store_failure(server->store);
}

void server_stop(Server *server, Callback stopped, void *context)
{
    store_stop(server->store, stopped, context);
}

void server_free(Server *server)
{
    set_serving(server, false);
    store_free(server->store);
    for (uint32_t id = 0; id < server->cluster->shard_count; id++)
        g_clear_pointer(&server->shards[id], participant_free);
    timer_free(server->tick);
    g_free(server->shards);
    g_free(server);
}

bool server_leads(const Server *server, uint32_t shard)
{
    const Shard *found = find_shard(server, shard);
    return found && found->leading;
}
