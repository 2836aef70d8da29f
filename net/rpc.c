/* Any callback may free anything, the endpoint included. So a callback is the last thing that a
 * function here does, and failed calls are reported by their own timers, one at a time. */
#include "net/network.h"

#include <errno.h>
#include <stdalign.h>
#include <stddef.h>

#define BACKOFF_MIN (5 * MILLISECONDS)
#define BACKOFF_MAX (200 * MILLISECONDS)
#define REFUSAL_ROOM (1u << 20) /* Beyond BACKLOG_MAX, to tell callers that the queue is full. */
#define SCRATCH_KEPT (256u << 10)
#define LANES (LANE_BULK + 1)

/* A refusal carries an index into this table, since errno values differ between machines. */
static const int refusals[] = { -EBADMSG, -EOPNOTSUPP, -ENOBUFS, -EMSGSIZE };

typedef struct {
    const MessageType *type;
    MessageHandler handler;
    void *context;
} Route;

typedef struct {
    PeerLost lost;
    void *context;
} Watcher;

struct Endpoint {
    Loop *loop;
    Network *network;
    GPtrArray *listeners;
    GQueue peers;              /* All that are alive. */
    GHashTable *dialed[LANES]; /* Address to Peer. */
    GHashTable *calls;         /* Id to Call, while a reply can come. */
    uint64_t last_call_id;
    GArray *watchers;
    GByteArray *scratch; /* The body that is being sent. */
    Route routes[UINT8_MAX + 1];
};

struct Peer {
    unsigned refs;      /* The endpoint has one, while the peer has a link or an address to dial. */
    Endpoint *endpoint; /* NULL once that is freed. */
    GList node;
    char *address; /* NULL if it connected to us. */
    GQueue calls;

    Link *link;
    bool is_connected;
    uint64_t links_ended; /* Tells a request of this connection from one of an earlier one. */
    Micros connected_at;
    Micros backoff;
    Micros retry_at;
    char *failure;
};

struct Call {
    uint64_t id;
    Peer *peer;
    GList node;
    const MessageType *type;
    ReplyHandler handler;
    void *context;
    Timer *timer;
    int error; /* What the timer reports. */
};

/* One allocation: this, the decoded struct, and the encoded bytes that its slices point into. */
typedef struct {
    Message message;
    unsigned refs;
    Arena *arena;
    bool wants_reply;
    bool is_answered;
    uint64_t call_id;
    uint64_t links_ended;
    alignas(max_align_t) uint8_t storage[];
} Received;

static const LinkEvents peer_events;

static const NetworkOps *network_ops(const Peer *peer)
{
    return peer->endpoint->network->ops;
}

/* Sending */

static void attach_link(Peer *peer, Link *link)
{
    peer->link = link;
    *link = (Link){ &peer_events, peer };
}

static int ensure_link(Peer *peer)
{
    if (peer->link)
        return 0;
    if (!peer->endpoint || !peer->address || loop_now(peer->endpoint->loop) < peer->retry_at)
        return -ENOTCONN;
    attach_link(peer, network_ops(peer)->connect(peer->endpoint->network, peer->address));
    return 0;
}

static int queue_frame(Peer *peer, const Frame *frame, size_t backlog_max)
{
    size_t size = frame_content_size(frame);
    if (size > MESSAGE_MAX)
        return -EMSGSIZE;
    if (peer_backlog(peer) + size > backlog_max)
        return -ENOBUFS;
    network_ops(peer)->send(peer->link, frame);
    return 0;
}

static int send_frame(Peer *peer, Frame frame, const void *body)
{
    int r = ensure_link(peer);
    if (r < 0)
        return r;

    Endpoint *endpoint = peer->endpoint;
    const MessageType *type = frame.type;
    g_byte_array_set_size(endpoint->scratch, 0);
    codec_append(endpoint->scratch, frame.kind == FRAME_REPLY ? type->reply : type->body, body);
    frame.type_id = type->id;
    frame.body = slice_of_array(endpoint->scratch);
    r = queue_frame(peer, &frame, BACKLOG_MAX);

    if (frame.body.len > SCRATCH_KEPT) {
        g_byte_array_unref(endpoint->scratch);
        endpoint->scratch = g_byte_array_new();
    }
    return r;
}

/* If even this finds no room, the caller's deadline ends the call. */
static void refuse(Peer *peer, uint64_t call_id, int error)
{
    uint8_t index = G_N_ELEMENTS(refusals) - 1;
    while (index > 0 && refusals[index] != error)
        index--;
    Frame frame = { .kind = FRAME_REFUSAL, .call_id = call_id, .body = slice_of(&index, 1) };
    queue_frame(peer, &frame, BACKLOG_MAX + REFUSAL_ROOM);
}

int peer_send(Peer *peer, const MessageType *type, const void *body, GBytes *payload)
{
    return send_frame(peer, (Frame){ FRAME_MESSAGE, .type = type, .payload = payload }, body);
}

/* Messages */

/* NULL if the body is malformed. */
static Message *message_new(Peer *from, const MessageType *type, const Frame *frame)
{
    const Schema *schema = frame->kind == FRAME_REPLY ? type->reply : type->body;
    Received *received = g_malloc(sizeof *received + schema->size + frame->body.len);
    *received = (Received){
        .message = { type, received->storage, NULL, peer_ref(from) },
        .refs = 1,
        .arena = codec_needs_arena(schema) ? arena_new() : NULL,
        .wants_reply = frame->kind == FRAME_REQUEST,
        .call_id = frame->call_id,
        .links_ended = from->links_ended,
    };
    if (frame->payload)
        received->message.payload = g_bytes_ref(frame->payload);

    uint8_t *encoded = received->storage + schema->size;
    if (frame->body.len)
        memcpy(encoded, frame->body.data, frame->body.len);
    Slice input = slice_of(encoded, frame->body.len);
    if (codec_decode(schema, input, received->arena, received->storage) < 0) {
        message_unref(&received->message);
        return NULL;
    }
    return &received->message;
}

Message *message_ref(Message *message)
{
    ((Received *)message)->refs++;
    return message;
}

void message_unref(Message *message)
{
    Received *received = (Received *)message;
    if (!received || --received->refs > 0)
        return;
    g_bytes_unref(message->payload);
    peer_unref(message->from);
    arena_free(received->arena);
    g_free(received);
}

void message_reply(Message *request, const void *reply, GBytes *payload)
{
    Received *received = (Received *)request;
    g_assert(!received->is_answered);
    received->is_answered = true;

    Peer *peer = request->from;
    if (!received->wants_reply || received->links_ended != peer->links_ended)
        return;
    Frame frame = { FRAME_REPLY, .call_id = received->call_id, .payload = payload,
                    .type = request->type };
    int r = send_frame(peer, frame, reply);
    if (r < 0)
        refuse(peer, received->call_id, r);
}

/* Calls */

void call_cancel(Call *call)
{
    if (!call)
        return;
    g_hash_table_remove(call->peer->endpoint->calls, &call->id);
    g_queue_unlink(&call->peer->calls, &call->node);
    peer_unref(call->peer);
    timer_free(call->timer);
    g_free(call);
}

static void finish_call(Call *call, int error, Message *reply)
{
    ReplyHandler handler = call->handler;
    void *context = call->context;
    call_cancel(call);
    handler(error, reply, context);
}

static void on_call_timer(void *context)
{
    Call *call = context;
    finish_call(call, call->error, NULL);
}

Call *peer_call(Peer *peer, const MessageType *type, const void *body, GBytes *payload,
                Micros timeout, ReplyHandler handler, void *context)
{
    Endpoint *endpoint = peer->endpoint;
    g_assert(endpoint && type->reply);

    Call *call = g_new(Call, 1);
    *call = (Call){
        .id = ++endpoint->last_call_id,
        .peer = peer_ref(peer),
        .node.data = call,
        .type = type,
        .handler = handler,
        .context = context,
        .timer = timer_new(endpoint->loop, on_call_timer, call),
    };
    g_queue_push_tail_link(&peer->calls, &call->node);

    Frame frame = { FRAME_REQUEST, .call_id = call->id, .payload = payload, .type = type };
    int r = send_frame(peer, frame, body);
    if (r == 0)
        g_hash_table_insert(endpoint->calls, &call->id, call);
    call->error = r < 0 ? r : -ETIMEDOUT;
    /* A failure waits for the next turn, so that a caller who retries at once cannot hang this. */
    timer_start(call->timer, r < 0 ? 0 : timeout);
    return call;
}

static void fail_calls(Peer *peer, int error)
{
    for (GList *node = peer->calls.head; node; node = node->next) {
        Call *call = node->data;
        if (g_hash_table_remove(peer->endpoint->calls, &call->id)) {
            call->error = error;
            timer_start_at_turn_end(call->timer);
        }
    }
}

/* Receiving */

static void receive_answer(Peer *peer, const Frame *frame)
{
    Call *call = g_hash_table_lookup(peer->endpoint->calls, &frame->call_id);
    if (!call || call->peer != peer)
        return;

    if (frame->kind == FRAME_REFUSAL) {
        bool is_known = frame->body.len == 1 && frame->body.data[0] < G_N_ELEMENTS(refusals);
        finish_call(call, is_known ? refusals[frame->body.data[0]] : -EBADMSG, NULL);
        return;
    }
    g_autoptr(Message) reply = message_new(peer, call->type, frame);
    finish_call(call, reply ? 0 : -EBADMSG, reply);
}

static int dispatch(Peer *peer, const Frame *frame)
{
    Route route = peer->endpoint->routes[frame->type_id];
    if (!route.handler || (frame->kind == FRAME_REQUEST && !route.type->reply))
        return -EOPNOTSUPP;
    g_autoptr(Message) message = message_new(peer, route.type, frame);
    if (!message)
        return -EBADMSG;
    route.handler(message, route.context);
    return 0;
}

static void on_received(const Frame *frame, void *owner)
{
    Peer *peer = owner;
    if (frame->kind == FRAME_REPLY || frame->kind == FRAME_REFUSAL) {
        receive_answer(peer, frame);
        return;
    }
    int r = dispatch(peer, frame);
    if (r < 0 && frame->kind == FRAME_REQUEST)
        refuse(peer, frame->call_id, r);
    else if (r < 0)
        g_debug("dropped a message of type %u: %s", frame->type_id, g_strerror(-r));
}

/* Peers */

static Peer *peer_new(Endpoint *endpoint, const char *address)
{
    Peer *peer = g_new(Peer, 1);
    *peer = (Peer){ .refs = 1, .endpoint = endpoint, .node.data = peer };
    peer->address = g_strdup(address);
    g_queue_push_tail_link(&endpoint->peers, &peer->node);
    return peer;
}

Peer *peer_ref(Peer *peer)
{
    peer->refs++;
    return peer;
}

void peer_unref(Peer *peer)
{
    if (!peer || --peer->refs > 0)
        return;
    if (peer->endpoint)
        g_queue_unlink(&peer->endpoint->peers, &peer->node);
    g_free(peer->address);
    g_free(peer->failure);
    g_free(peer);
}

bool peer_is_connected(const Peer *peer)
{
    return peer->is_connected;
}

size_t peer_backlog(const Peer *peer)
{
    return peer->link ? network_ops(peer)->backlog(peer->link) : 0;
}

const char *peer_failure(const Peer *peer)
{
    return peer->failure;
}

static void close_link(Peer *peer)
{
    if (peer->link)
        network_ops(peer)->close(g_steal_pointer(&peer->link));
    peer->is_connected = false;
    peer->links_ended++;
}

static void on_opened(void *owner)
{
    Peer *peer = owner;
    peer->is_connected = true;
    peer->connected_at = loop_now(peer->endpoint->loop);
    g_free(g_steal_pointer(&peer->failure));
}

/* A connection that lasted is retried at once; one that keeps failing, ever more slowly. */
static void back_off(Peer *peer)
{
    Micros now = loop_now(peer->endpoint->loop);
    if (peer->is_connected && now - peer->connected_at > BACKOFF_MAX)
        peer->backoff = 0;
    peer->retry_at = now + peer->backoff;
    peer->backoff = CLAMP(peer->backoff * 2, BACKOFF_MIN, BACKOFF_MAX);
}

static int find_watcher(const Endpoint *endpoint, Watcher wanted)
{
    for (guint i = 0; i < endpoint->watchers->len; i++) {
        Watcher watcher = g_array_index(endpoint->watchers, Watcher, i);
        if (watcher.lost == wanted.lost && watcher.context == wanted.context)
            return (int)i;
    }
    return -1;
}

static void tell_watchers(Peer *peer)
{
    g_autoptr(GArray) watchers = g_array_copy(peer->endpoint->watchers);
    for (guint i = 0; i < watchers->len && peer->endpoint; i++) {
        Watcher watcher = g_array_index(watchers, Watcher, i);
        if (find_watcher(peer->endpoint, watcher) >= 0)
            watcher.lost(peer, watcher.context);
    }
}

static void on_failed(int error, const char *reason, void *owner)
{
    Peer *peer = owner;
    bool was_connected = peer->is_connected;
    g_free(peer->failure);
    peer->failure = g_strdup(reason);
    back_off(peer);
    close_link(peer);
    fail_calls(peer, error);

    /* The endpoint's reference to an accepted peer passes to us. */
    if (peer->address)
        peer_ref(peer);
    if (was_connected)
        tell_watchers(peer);
    peer_unref(peer);
}

static const LinkEvents peer_events = { on_opened, on_received, on_failed };

static void on_accepted(Link *link, void *context)
{
    Peer *peer = peer_new(context, NULL);
    attach_link(peer, link);
    on_opened(peer);
}

/* Endpoints */

Endpoint *endpoint_new(Loop *loop, Network *network)
{
    Endpoint *endpoint = g_new0(Endpoint, 1);
    endpoint->loop = loop;
    endpoint->network = network;
    endpoint->listeners = g_ptr_array_new();
    for (int lane = 0; lane < LANES; lane++)
        endpoint->dialed[lane] = g_hash_table_new(g_str_hash, g_str_equal);
    endpoint->calls = g_hash_table_new(g_int64_hash, g_int64_equal);
    endpoint->watchers = g_array_new(false, false, sizeof(Watcher));
    endpoint->scratch = g_byte_array_new();
    return endpoint;
}

/* Others may still hold the peer, or messages from it. */
static void abandon_peer(Peer *peer)
{
    if (!peer->address && !peer->link)
        peer_ref(peer); /* The endpoint's reference is gone already. */
    while (peer->calls.head)
        call_cancel(peer->calls.head->data);
    close_link(peer);
    peer->endpoint = NULL;
    peer_unref(peer);
}

void endpoint_free(Endpoint *endpoint)
{
    if (!endpoint)
        return;
    for (guint i = 0; i < endpoint->listeners->len; i++)
        endpoint->network->ops->unlisten(endpoint->listeners->pdata[i]);
    for (GList *node; (node = g_queue_pop_head_link(&endpoint->peers));)
        abandon_peer(node->data);

    g_ptr_array_unref(endpoint->listeners);
    for (int lane = 0; lane < LANES; lane++)
        g_hash_table_unref(endpoint->dialed[lane]);
    g_hash_table_unref(endpoint->calls);
    g_array_unref(endpoint->watchers);
    g_byte_array_unref(endpoint->scratch);
    g_free(endpoint);
}

Loop *endpoint_loop(Endpoint *endpoint)
{
    return endpoint->loop;
}

bool endpoint_listen(Endpoint *endpoint, const char *address, GError **error)
{
    Network *network = endpoint->network;
    Listener handler = { on_accepted, endpoint };
    Listener *listener = network->ops->listen(network, address, handler, error);
    if (listener)
        g_ptr_array_add(endpoint->listeners, listener);
    return listener != NULL;
}

void endpoint_handle(Endpoint *endpoint, const MessageType *type, MessageHandler handler,
                     void *context)
{
    Route *route = &endpoint->routes[type->id];
    g_assert(!route->handler || route->type == type); /* Else two types share an id. */
    *route = (Route){ type, handler, context };
}

void endpoint_watch(Endpoint *endpoint, PeerLost lost, void *context)
{
    Watcher watcher = { lost, context };
    g_array_append_val(endpoint->watchers, watcher);
}

void endpoint_unwatch(Endpoint *endpoint, PeerLost lost, void *context)
{
    int index = find_watcher(endpoint, (Watcher){ lost, context });
    if (index >= 0)
        g_array_remove_index(endpoint->watchers, (guint)index);
}

Peer *endpoint_peer(Endpoint *endpoint, const char *address, Lane lane)
{
    Peer *peer = g_hash_table_lookup(endpoint->dialed[lane], address);
    if (!peer) {
        peer = peer_new(endpoint, address);
        g_hash_table_insert(endpoint->dialed[lane], peer->address, peer);
    }
    return peer;
}
