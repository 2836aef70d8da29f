/* The network. All that passes between the two ends of a connection is a Signal, which waits in
 * its sender's outbox until the turn ends, and then in its receiver's inbox until it arrives. */
#include "net/checksum.h"
#include "tests/sim/world_internal.h"

#include <errno.h>

#define CONNECT_TIMEOUT (1 * SECONDS)

typedef struct Connection Connection;

typedef struct {
    Link link;
    Connection *connection;
    Host *host;    /* NULL if the address that was dialed names none. */
    bool is_alive; /* Until it fails, its owner closes it or its host crashes. */
    size_t backlog;
    Micros last_arrival;
} End;

struct Connection {
    unsigned refs; /* One for each end that has an owner, and one for each Signal. */
    World *world;
    GList node;
    char *address;
    End dialer, acceptor;
};

typedef struct {
    Event event;
    enum {
        SIGNAL_DIAL,
        SIGNAL_OPENED,
        SIGNAL_FRAME,
        SIGNAL_FAILURE,
        SIGNAL_ORPHANED, /* To an end's own kernel, when its process has died. */
    } kind;
    End *to;
    int error;
    Micros sent_at;
    Frame frame;
    uint8_t body[];
} Signal;

typedef struct {
    Listener listener;
    Host *host;
    char *address;
} Port;

static End *other_end(End *end)
{
    Connection *connection = end->connection;
    return end == &connection->dialer ? &connection->acceptor : &connection->dialer;
}

static void connection_unref(Connection *connection)
{
    if (--connection->refs > 0)
        return;
    g_queue_unlink(&connection->world->connections, &connection->node);
    g_free(connection->address);
    g_free(connection);
}

static Port *find_port(const Host *host, const char *address)
{
    for (guint i = 0; i < host->listeners->len; i++) {
        Port *port = host->listeners->pdata[i];
        if (g_str_equal(port->address, address))
            return port;
    }
    return NULL;
}

static Host *host_at(World *world, const char *address)
{
    g_autofree char *name = g_strndup(address, strcspn(address, ":"));
    return world_host(world, name);
}

/* Signals */

static void arrive(Event *event);

static void signal_free(Event *event)
{
    Signal *signal = (Signal *)event;
    g_bytes_unref(signal->frame.payload);
    connection_unref(signal->to->connection);
    g_free(signal);
}

static Signal *signal_new(int kind, End *to, size_t body_size)
{
    Signal *signal = g_malloc(sizeof *signal + body_size);
    *signal = (Signal){
        .event = { .happen = arrive, .discard = signal_free },
        .kind = kind,
        .to = to,
        .sent_at = to->connection->world->now,
    };
    to->connection->refs++;
    return signal;
}

static Signal *frame_signal(End *to, const Frame *frame)
{
    Signal *signal = signal_new(SIGNAL_FRAME, to, frame->body.len);
    memcpy(signal->body, frame->body.data, frame->body.len);
    signal->frame = *frame;
    signal->frame.body.data = signal->body;
    if (frame->payload)
        g_bytes_ref(frame->payload);
    return signal;
}

static Micros latency(World *world)
{
    return world_between(world, world->latency_min, world->latency_max);
}

static bool can_reach(End *to)
{
    return to->host && !g_ptr_array_find(other_end(to)->host->blocked, to->host, NULL);
}

static void post_in_order(Signal *signal, Micros delay)
{
    End *to = signal->to;
    to->last_arrival = MAX(to->last_arrival, to->connection->world->now + delay);
    host_post(to->host, &signal->event, to->last_arrival);
}

static void post_failure(End *to, int error, Micros delay)
{
    Signal *signal = signal_new(SIGNAL_FAILURE, to, 0);
    signal->error = error;
    post_in_order(signal, delay);
}

/* Tells the other end that `end` is gone, behind what it has sent. */
static void hang_up(End *end)
{
    End *to = other_end(end);
    if (to->is_alive && can_reach(to))
        post_failure(to, -ECONNRESET, latency(end->connection->world));
}

static void reset(Connection *connection)
{
    if (connection->dialer.is_alive)
        post_failure(&connection->dialer, -ECONNRESET, 0);
    if (connection->acceptor.is_alive)
        post_failure(&connection->acceptor, -ECONNRESET, 0);
}

/* Filters */

/* The result's body lives in `arena`. */
static Packet packet_of(const Signal *signal, Arena *arena)
{
    const Frame *frame = &signal->frame;
    bool is_reply = frame->kind == FRAME_REPLY;
    const Schema *schema = is_reply ? frame->type->reply : frame->type->body;
    void *body = arena_alloc(arena, schema->size);
    int r = codec_decode(schema, frame->body, arena, body);
    g_assert(r == 0);
    return (Packet){
        .from = other_end(signal->to)->host,
        .to = signal->to->host,
        .type = frame->type,
        .is_reply = is_reply,
        .body = body,
        .payload = frame->payload,
        .sent_at = signal->sent_at,
    };
}

static PacketFate ask(PacketFilter filter, void *context, const Signal *signal)
{
    if (!filter || !signal->frame.type || !signal->to->host)
        return PACKET_PASS;
    g_autoptr(Arena) arena = arena_new();
    Packet packet = packet_of(signal, arena);
    return filter(&packet, context);
}

static void observe(World *world, const Signal *signal)
{
    const Frame *frame = &signal->frame;
    const uint64_t facts[] = {
        (uint64_t)world->now,
        g_str_hash(other_end(signal->to)->host->name),
        g_str_hash(signal->to->host->name),
        frame->kind,
        frame->type_id,
        frame->call_id,
    };
    world->digest = checksum(slice_of(facts, sizeof facts), world->digest);
    world->digest = checksum(frame->body, world->digest);
    world->digest = checksum(slice_of_bytes(frame->payload), world->digest);

    if (world->observer && frame->type) {
        g_autoptr(Arena) arena = arena_new();
        Packet packet = packet_of(signal, arena);
        world->observer(&packet, world->observer_context);
    }
}

void packet_describe(GString *out, const Packet *packet)
{
    const MessageType *type = packet->type;
    g_string_append_printf(out, "%s -> %s %s%s ", packet->from->name, packet->to->name, type->name,
                           packet->is_reply ? "-reply" : "");
    size_t bare = out->len;
    codec_describe(out, packet->is_reply ? type->reply : type->body, packet->body);
    if (out->len == bare)
        g_string_truncate(out, bare - 1);
    if (packet->payload)
        g_string_append_printf(out, " +%zu bytes", g_bytes_get_size(packet->payload));
}

/* Leaving */

static void post_copy(World *world, const Signal *original)
{
    Signal *signal = frame_signal(original->to, &original->frame);
    signal->sent_at = original->sent_at;
    Micros delay = latency(world);
    if (world_chance(world, world->faults.reordering)) {
        delay += world_between(world, 0, world->faults.reorder_delay);
        host_post(signal->to->host, &signal->event, world->now + delay);
    } else {
        post_in_order(signal, delay);
    }
}

static void travel(World *world, const Signal *signal)
{
    if (!can_reach(signal->to) || world_chance(world, world->faults.loss))
        return;
    if (world_chance(world, world->faults.reset)) {
        reset(signal->to->connection);
        return;
    }
    post_copy(world, signal);
    if (world_chance(world, world->faults.duplication))
        post_copy(world, signal);
}

/* Takes the signal over. */
static void apply_fate(World *world, Signal *signal, PacketFate fate)
{
    if (fate == PACKET_HOLD) {
        g_queue_push_tail(&world->held, signal);
        return;
    }
    if (fate == PACKET_PASS)
        travel(world, signal);
    signal_free(&signal->event);
}

static void dial(Connection *connection)
{
    World *world = connection->world;
    Host *host = connection->acceptor.host;
    if (host && host->is_silent) {
        connection->acceptor.host = NULL;
        post_failure(&connection->dialer, -ETIMEDOUT, CONNECT_TIMEOUT);
    } else if (!host || !host->is_up || !find_port(host, connection->address)) {
        post_failure(&connection->dialer, -ECONNREFUSED, latency(world));
    } else {
        connection->acceptor.is_alive = true;
        post_in_order(signal_new(SIGNAL_DIAL, &connection->acceptor, 0), 0);
        post_in_order(signal_new(SIGNAL_OPENED, &connection->dialer, 0), 0);
    }
}

void network_transmit(Host *host)
{
    World *world = host->world;
    for (Signal *signal; !host->is_paused && (signal = g_queue_pop_head(&host->outbox));) {
        End *from = other_end(signal->to);
        from->backlog -= frame_content_size(&signal->frame);
        if (from->is_alive && signal->kind == SIGNAL_FRAME) {
            apply_fate(world, signal, ask(world->filter, world->filter_context, signal));
            continue;
        }
        if (from->is_alive)
            dial(from->connection);
        signal_free(&signal->event);
    }
}

/* Arriving */

static void accept_end(End *end)
{
    Port *port = find_port(end->host, end->connection->address);
    if (!port) {
        end->is_alive = false;
        hang_up(end);
        return;
    }
    end->connection->refs++;
    port->listener.accepted(&end->link, port->listener.context);
}

static void deliver(const Signal *signal)
{
    End *end = signal->to;
    switch (signal->kind) {
    case SIGNAL_DIAL:
        accept_end(end);
        break;
    case SIGNAL_OPENED:
        end->link.events->opened(end->link.owner);
        break;
    case SIGNAL_FRAME:
        observe(end->connection->world, signal);
        if (end->is_alive) /* The observer may have crashed the host. */
            end->link.events->received(&signal->frame, end->link.owner);
        break;
    case SIGNAL_FAILURE:
        end->is_alive = false;
        end->link.events->failed(signal->error, g_strerror(-signal->error), end->link.owner);
        break;
    case SIGNAL_ORPHANED:
        g_assert_not_reached();
    }
}

static void arrive(Event *event)
{
    Signal *signal = (Signal *)event;
    bool draws_reset = signal->kind == SIGNAL_FRAME || signal->kind == SIGNAL_ORPHANED;
    if (signal->to->is_alive)
        deliver(signal);
    else if (draws_reset && !signal->to->host->is_silent)
        hang_up(signal->to);
    signal_free(event);
}

/* The Network of a host */

static Host *host_of(Network *network)
{
    return (Host *)((char *)network - offsetof(Host, network));
}

static Listener *world_listen(Network *network, const char *address, Listener handler,
                              GError **error)
{
    Host *host = host_of(network);
    bool is_local = host_at(host->world, address) == host;
    if (!is_local || find_port(host, address)) {
        int cause = is_local ? EADDRINUSE : EADDRNOTAVAIL;
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(cause),
                    "could not listen on \"%s\": %s", address, g_strerror(cause));
        return NULL;
    }
    Port *port = g_new(Port, 1);
    *port = (Port){ handler, host, g_strdup(address) };
    g_ptr_array_add(host->listeners, port);
    return &port->listener;
}

static void world_unlisten(Listener *listener)
{
    Port *port = (Port *)listener;
    g_ptr_array_remove(port->host->listeners, port);
    g_free(port->address);
    g_free(port);
}

static Link *world_connect(Network *network, const char *address)
{
    Host *host = host_of(network);
    Connection *connection = g_new(Connection, 1);
    *connection = (Connection){
        .refs = 1,
        .world = host->world,
        .node.data = connection,
        .address = g_strdup(address),
        .dialer = { .connection = connection, .host = host, .is_alive = true },
        .acceptor = { .connection = connection, .host = host_at(host->world, address) },
    };
    g_queue_push_tail_link(&host->world->connections, &connection->node);
    g_queue_push_tail(&host->outbox, signal_new(SIGNAL_DIAL, &connection->acceptor, 0));
    return &connection->dialer.link;
}

static void world_send(Link *link, const Frame *frame)
{
    End *end = (End *)link;
    end->backlog += frame_content_size(frame);
    g_queue_push_tail(&end->host->outbox, frame_signal(other_end(end), frame));
}

static size_t world_backlog(const Link *link)
{
    return ((const End *)link)->backlog;
}

static void world_close(Link *link)
{
    End *end = (End *)link;
    if (end->is_alive)
        hang_up(end);
    end->is_alive = false;
    connection_unref(end->connection);
}

const NetworkOps world_network_ops = {
    world_listen, world_unlisten, world_connect, world_send, world_backlog, world_close,
};

static void crash_end(End *end, const Host *host)
{
    if (end->host != host || !end->is_alive)
        return;
    end->is_alive = false;
    /* Not hang_up(): the close must not overtake a message whose filter caused this crash. */
    if (!host->is_silent)
        host_post(end->host, &signal_new(SIGNAL_ORPHANED, end, 0)->event, host->world->now);
}

void network_crash(Host *host)
{
    for (GList *node = host->world->connections.head; node; node = node->next) {
        Connection *connection = node->data;
        crash_end(&connection->dialer, host);
        crash_end(&connection->acceptor, host);
    }
}

void network_forget(Host *host)
{
    for (Signal *signal; (signal = g_queue_pop_head(&host->outbox));)
        signal_free(&signal->event);
    for (Signal *signal; (signal = g_queue_pop_head(&host->world->held));)
        signal_free(&signal->event);
}

/* Controls */

void world_set_latency(World *world, Micros min, Micros max)
{
    g_assert(0 <= min && min <= max);
    world->latency_min = min;
    world->latency_max = max;
}

void world_set_faults(World *world, NetworkFaults faults)
{
    world->faults = faults;
}

void world_block(G_GNUC_UNUSED World *world, Host *from, Host *to, bool blocked)
{
    g_ptr_array_remove(from->blocked, to);
    if (blocked)
        g_ptr_array_add(from->blocked, to);
}

void world_isolate(World *world, Host *host)
{
    for (guint i = 0; i < world->hosts->len; i++) {
        Host *other = world->hosts->pdata[i];
        if (other == host)
            continue;
        world_block(world, host, other, true);
        world_block(world, other, host, true);
    }
}

void world_heal(World *world)
{
    for (guint i = 0; i < world->hosts->len; i++) {
        Host *host = world->hosts->pdata[i];
        g_ptr_array_set_size(host->blocked, 0);
    }
}

void world_reset_connections(World *world, Host *a, Host *b)
{
    for (GList *node = world->connections.head; node; node = node->next) {
        Connection *connection = node->data;
        Host *dialer = connection->dialer.host, *acceptor = connection->acceptor.host;
        if ((dialer == a && acceptor == b) || (dialer == b && acceptor == a))
            reset(connection);
    }
}

void world_set_filter(World *world, PacketFilter filter, void *context)
{
    world->filter = filter;
    world->filter_context = context;
}

void world_set_observer(World *world, PacketObserver observer, void *context)
{
    world->observer = observer;
    world->observer_context = context;
}

void world_release(World *world, PacketFilter filter, void *context)
{
    GQueue held = world->held;
    g_queue_init(&world->held);
    for (Signal *signal; (signal = g_queue_pop_head(&held));)
        apply_fate(world, signal, ask(filter, context, signal));
}

size_t world_held_count(const World *world)
{
    return world->held.length;
}
