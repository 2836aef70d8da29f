#include "tests/unit/storage/raft_script.h"

#include <inttypes.h>

#define STEP (5 * MILLISECONDS)

static bool is_among(uint32_t node, const char *nodes)
{
    return strchr(nodes, (int)('0' + node)) != NULL;
}

static void start(Group *group, uint32_t node, RaftConfig config)
{
    static const uint32_t nodes[] = { 1, 2, 3, 4, 5 };

    config.self = node;
    config.nodes = nodes;
    config.node_count = group->size;
    config.window = GROUP_WINDOW;
    config.seed = ++group->seed;
    config.now = group->now;
    raft_free(group->raft[node]);
    group->raft[node] = raft_new(&config);
}

Group *group_new(size_t size, Standing standing)
{
    Group *group = g_new(Group, 1);

    *group = (Group){ .size = size, .now = SECONDS, .trace = g_string_new(NULL) };
    for (uint32_t node = 1; node <= size; node++) {
        RaftConfig config = { .ballot.standing = standing };
        raft_log_init(&config.log);
        start(group, node, config);
    }
    return group;
}

Group *group_new_led(size_t size)
{
    Group *group = group_new(size, STANDING_WHOLE);
    g_autofree char *all = g_strndup("12345", size);

    group_elect(group, 1, all);
    group_run(group, all, RAFT_TICK);
    g_assert_cmpuint(group->raft[size]->durable, ==, 1);
    g_string_truncate(group->trace, 0);
    return group;
}

void taken_free(RaftMessage *message)
{
    for (size_t i = 0; message->kind == RAFT_APPEND && i < message->append.entries.count; i++)
        g_bytes_unref(message->append.entries.items[i].bytes);
    if (message->kind == RAFT_APPEND)
        g_free(message->append.entries.items);
    g_free(message);
}

void group_free(Group *group)
{
    for (size_t node = 1; node <= group->size; node++)
        raft_free(group->raft[node]);
    while (group->wire.length > 0)
        taken_free(g_queue_pop_head(&group->wire));
    g_string_free(group->trace, true);
    g_free(group);
}

void group_restart(Group *group, uint32_t node, Standing standing)
{
    const Raft *old = group->raft[node];
    uint64_t kept = standing == STANDING_WHOLE      ? old->written
                    : standing == STANDING_UNSYNCED ? old->synced
                                                    : 0;
    RaftConfig config = { .commit = MIN(old->commit, kept), .durable = MIN(old->durable, kept) };

    if (standing != STANDING_BLANK)
        config.ballot = old->saved;
    config.ballot.standing = MAX(config.ballot.standing, standing);
    raft_log_init(&config.log);
    for (uint64_t index = 1; index <= kept; index++)
        raft_log_append(&config.log, raft_log_at(&old->log, index));
    start(group, node, config);
}

/* Turns. */

static void post(Group *group, const RaftMessage *message)
{
    RaftMessage *copy = g_memdup2(message, sizeof *message);

    if (copy->kind == RAFT_APPEND) {
        Append *append = &copy->append;
        append->entries.items =
            g_memdup2(append->entries.items, append->entries.count * sizeof(RaftEntry));
        for (size_t i = 0; i < append->entries.count; i++)
            g_bytes_ref(append->entries.items[i].bytes);
    }
    g_queue_push_tail(&group->wire, copy);
}

static void report(Group *group, uint32_t node, RaftEventKind kind)
{
    Raft *raft = group->raft[node];
    raft_step(raft, &(RaftEvent){ .kind = kind, .now = group->now, .ballot = raft->ballot });
}

void group_act(Group *group, uint32_t node)
{
    g_autoptr(GArray) messages = g_array_new(false, false, sizeof(RaftMessage));
    RaftActions actions = { .messages = messages };

    raft_act(group->raft[node], group->now, &actions);
    if (actions.write)
        report(group, node, RAFT_WRITTEN);
    for (size_t i = 0; i < messages->len; i++)
        post(group, &g_array_index(messages, RaftMessage, i));

    if (actions.save_ballot && !group->saves_stall[node]) {
        group_step(group, node, RAFT_BALLOT_SAVED);
    } else if (actions.sync && !group->syncs_stall[node]) {
        report(group, node, RAFT_SYNC_BEGAN);
        group_step(group, node, RAFT_SYNC_ENDED);
    }
}

void group_step(Group *group, uint32_t node, RaftEventKind kind)
{
    report(group, node, kind);
    group_act(group, node);
}

uint64_t group_append(Group *group, uint32_t node, size_t size)
{
    g_autoptr(GBytes) command = g_bytes_new_take(g_malloc0(size), size);
    uint64_t index = raft_append(group->raft[node], command);

    group_act(group, node);
    return index;
}

void group_sync(Group *group, const char *nodes)
{
    for (; *nodes; nodes++) {
        report(group, *nodes - '0', RAFT_SYNC_BEGAN);
        group_step(group, *nodes - '0', RAFT_SYNC_ENDED);
    }
}

/* Messages. */

static void describe(GString *out, const RaftMessage *message)
{
    const Append *append = &message->append;
    const Ack *ack = &message->ack;

    g_string_append_printf(out, "%u>%u ", message->from, message->to);
    if (message->kind == RAFT_VOTE_REQUEST)
        g_string_append_printf(out, "%s %" PRIu64 "%s",
                               message->request.trial ? "pre-vote" : "vote", message->term,
                               message->request.cold ? " cold" : "");
    else if (message->kind == RAFT_VOTE_REPLY)
        g_string_append(out, message->reply.granted ? "yes" : "no");
    else if (message->kind == RAFT_APPEND)
        g_string_append_printf(out, "append %" PRIu64 "+%zu commit %" PRIu64, append->prev_index,
                               append->entries.count, append->commit);
    else if (message->kind == RAFT_ACK && ack->rejected)
        g_string_append_printf(out, "reject %" PRIu64 " try %" PRIu64, ack->rejected, ack->hint);
    else if (message->kind == RAFT_ACK)
        g_string_append_printf(out, "ack %" PRIu64 " synced %" PRIu64, ack->match, ack->synced);
    else
        g_string_append(out, "hand-over");
    g_string_append_c(out, '\n');
}

void group_receive(Group *group, const RaftMessage *message)
{
    describe(group->trace, message);
    raft_step(group->raft[message->to],
              &(RaftEvent){ .kind = RAFT_RECEIVED, .now = group->now, .message = message });
    group_act(group, message->to);
}

RaftMessage *group_take(Group *group, uint32_t from, uint32_t to)
{
    for (guint i = 0; i < group->wire.length; i++) {
        const RaftMessage *message = g_queue_peek_nth(&group->wire, i);
        if (message->from == from && message->to == to)
            return g_queue_pop_nth(&group->wire, i);
    }
    g_error("%u has sent nothing to %u", from, to);
    return NULL;
}

void group_deliver_one(Group *group, uint32_t from, uint32_t to)
{
    g_autoptr(RaftMessage) message = group_take(group, from, to);
    group_receive(group, message);
}

static void deliver_next(Group *group, const char *nodes)
{
    g_autoptr(RaftMessage) message = g_queue_pop_head(&group->wire);
    if (is_among(message->from, nodes) && is_among(message->to, nodes))
        group_receive(group, message);
}

void group_deliver(Group *group, const char *nodes)
{
    while (group->wire.length > 0)
        deliver_next(group, nodes);
}

void group_run(Group *group, const char *nodes, Micros duration)
{
    for (Micros passed = STEP; passed <= duration; passed += STEP) {
        group->now += STEP;
        for (const char *node = nodes; *node; node++) {
            if (passed % RAFT_TICK == 0)
                report(group, *node - '0', RAFT_TICKED);
            group_act(group, *node - '0');
        }
        group_deliver(group, nodes);
    }
}

void group_campaign(Group *group, uint32_t node, const char *nodes)
{
    for (; *nodes; nodes++) {
        const Raft *raft = group->raft[*nodes - '0'];
        while (raft->role == ROLE_LEADER || raft->election.patience > 0)
            report(group, *nodes - '0', RAFT_TICKED);
    }
    group_deliver(group, "");
    group->now += 2 * RAFT_PROMISE;
    group_act(group, node);
}

void group_elect(Group *group, uint32_t node, const char *nodes)
{
    group_campaign(group, node, nodes);
    while (group->raft[node]->role != ROLE_LEADER) {
        g_assert_cmpuint(group->wire.length, >, 0);
        deliver_next(group, nodes);
    }
}

void group_expect(Group *group, const char *trace)
{
    g_assert_cmpstr(group->trace->str, ==, trace);
    g_string_truncate(group->trace, 0);
}

void group_expect_log(Group *group, uint32_t node, const char *terms)
{
    const RaftLog *log = &group->raft[node]->log;
    g_autoptr(GString) found = g_string_new(NULL);

    for (uint64_t index = log->base + 1; index <= raft_log_last(log); index++)
        g_string_append_printf(found, "%" PRIu64, raft_log_term(log, index));
    g_assert_cmpstr(found->str, ==, terms);
}
