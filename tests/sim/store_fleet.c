#include "tests/sim/store_fleet.h"

#include <errno.h>
#include <inttypes.h>

#include "net/checksum.h"

#define ROWS 64
#define NOTES_KEPT 4
#define PATIENCE (60 * SECONDS)

static const char point_key[] = "point";

/* Histories. */

bool point_includes(const Point *point, const Point *ancestor)
{
    while (point->index > ancestor->index)
        point = point->parent;
    return point == ancestor;
}

static History *history_of(const Copy *copy)
{
    return &copy->node->fleet->histories[copy->shard];
}

static Point *find_point(const History *history, uint64_t hash)
{
    return g_hash_table_lookup(history->points, &hash);
}

/* Moves the copy on to the point that follows from `event`. Returns whether that is a new one. */
static bool advance(Copy *copy, Slice event, uint64_t rows_digest)
{
    uint64_t index = replica_state(copy->replica).applied;
    uint64_t hash = checksum(event, copy->point->hash + index);
    Point *point = find_point(history_of(copy), hash);
    bool is_new = !point;

    g_assert_cmpuint(index, >, copy->point->index);
    if (is_new) {
        point = g_new(Point, 1);
        *point = (Point){ hash, index, rows_digest, copy->point, NULL };
        g_hash_table_insert(history_of(copy)->points, &point->hash, point);
    }
    g_assert_cmpuint(point->rows_digest, ==, rows_digest);
    copy->point = point;
    return is_new;
}

static void record_durable(Copy *copy)
{
    History *history = history_of(copy);
    ReplicaState state = replica_state(copy->replica);
    Point *point = copy->point;

    while (point->index > state.durable)
        point = point->parent;
    if (point->index <= history->durable->index) {
        g_assert_true(point_includes(history->durable, point));
        return;
    }
    g_assert_true(point_includes(point, history->durable));
    history->durable = point;
    history->durable_term = MAX(history->durable_term, state.term);
}

void fleet_check_leases(Fleet *fleet)
{
    for (size_t n = 0; n < fleet->node_count; n++) {
        for (size_t s = 0; fleet->nodes[n].store && s < fleet->shard_count; s++) {
            Copy *copy = &fleet->nodes[n].copies[s];
            if (copy->leading && replica_state(copy->replica).term != fleet->histories[s].led_term)
                g_assert_false(replica_holds_lease(copy->replica));
        }
    }
}

/* The machine. */

static bool add_row(const Row *row, void *digest)
{
    if (row->key.len == 1)
        *(uint64_t *)digest ^= checksum(row->value, 0);
    return true;
}

static int load(void *context)
{
    Copy *copy = context;
    Table *table = replica_table(copy->replica);
    uint64_t digest = 0;
    Row row;

    copy->loads++;
    int r = table_get(table, SPACE_STATE, slice_of_string(point_key), TIME_LATEST, &row);
    if (r < 0 && r != -ENOENT)
        return r;
    copy->point = find_point(history_of(copy), r == 0 ? load_be64(row.value.data) : 0);
    g_assert_nonnull(copy->point);
    /* Only what is durable is ever checkpointed. */
    record_durable(copy);

    r = table_scan(table, SPACE_STATE, (Slice){ 0 }, (Slice){ 0 }, TIME_LATEST, add_row, &digest);
    if (r == 0)
        g_assert_cmpuint(digest, ==, copy->point->rows_digest);
    return r;
}

static int apply(void *context, uint64_t index, GBytes *entry)
{
    Copy *copy = context;
    Table *table = replica_table(copy->replica);
    Slice value = slice_of_bytes(entry);
    g_assert(value.data);
    uint8_t key = load_be64(value.data) % ROWS;
    uint64_t digest = copy->point->rows_digest ^ checksum(value, 0);
    Row row;

    int r = copy->fail_applies
                ? -EUCLEAN
                : table_get(table, SPACE_STATE, slice_of(&key, 1), TIME_LATEST, &row);
    if (r == 0)
        digest ^= checksum(row.value, 0);
    else if (r != -ENOENT)
        return r;
    table_put(table, SPACE_STATE,
              &(Row){ .key = slice_of(&key, 1), .value = value, .revision = index });

    Point *parent = copy->point;
    if (advance(copy, value, digest)) {
        g_assert_null(parent->command);
        parent->command = copy->point;
    }
    return 0;
}

static void cold_start(void *context, uint64_t term)
{
    Copy *copy = context;
    history_of(copy)->cold_starts +=
        advance(copy, slice_of(&term, sizeof term), copy->point->rows_digest);
}

static void save(void *context)
{
    Copy *copy = context;
    uint8_t hash[8];

    store_be64(hash, copy->point->hash);
    table_put(replica_table(copy->replica), SPACE_STATE,
              &(Row){ .key = slice_of_string(point_key), .value = slice_of(hash, sizeof hash) });
}

static void lead(void *context)
{
    Copy *copy = context;
    History *history = history_of(copy);
    uint64_t term = replica_state(copy->replica).term;

    g_assert_false(copy->leading);
    g_assert_cmpuint(term, !=, history->led_term);
    copy->leading = true;
    history->led_term = MAX(history->led_term, term);
    if (term >= history->durable_term)
        g_assert_true(point_includes(copy->point, history->durable));
    fleet_check_leases(copy->node->fleet);
}

static void step_down(void *context)
{
    Copy *copy = context;
    g_assert_true(copy->leading);
    copy->leading = false;
}

static void progress(void *context)
{
    Copy *copy = context;
    g_assert_true(copy->leading);
    copy->progresses++;
    record_durable(copy);
}

static const ReplicaMachine machine = { load, apply, cold_start, save, lead, step_down, progress };

int copy_append(Copy *copy, size_t size, uint64_t *ret_index)
{
    uint64_t serial = ++copy->node->fleet->serial;
    uint8_t *bytes = g_malloc(size + sizeof serial);

    store_be64(bytes, serial);
    memset(bytes + sizeof serial, (uint8_t)serial, size);
    g_autoptr(GBytes) entry = g_bytes_new_take(bytes, size + sizeof serial);
    return replica_append(copy->replica, entry, ret_index);
}

/* Notes. */

static void forget_lost_notes(Copy *copy)
{
    uint64_t remembers_after = replica_state(copy->replica).remembers_after;

    if (remembers_after == UINT64_MAX || remembers_after != copy->notes_remembered_after)
        g_array_set_size(copy->notes, 0);
    copy->notes_remembered_after = remembers_after;
}

void copy_note(Copy *copy)
{
    uint64_t serial = ++copy->node->fleet->serial;
    Slice key = slice_of(&serial, sizeof serial);

    forget_lost_notes(copy);
    if (replica_note_put(copy->replica, key, key) == 0)
        g_array_append_val(copy->notes, serial);
    if (copy->notes->len > NOTES_KEPT) {
        replica_note_drop(copy->replica, slice_of(copy->notes->data, sizeof serial));
        g_array_remove_index(copy->notes, 0);
    }
}

typedef struct {
    const GArray *expected;
    size_t found;
} NoteSearch;

static void count_note(Slice key, Slice value, void *context)
{
    NoteSearch *search = context;

    g_assert_true(slice_equal(key, value));
    for (size_t i = 0; i < search->expected->len; i++)
        search->found += slice_equal(
            key, slice_of(&g_array_index(search->expected, uint64_t, i), sizeof(uint64_t)));
}

static void check_notes(Copy *copy)
{
    NoteSearch search = { copy->notes, 0 };

    forget_lost_notes(copy);
    replica_note_scan(copy->replica, count_note, &search);
    g_assert_cmpuint(search.found, ==, copy->notes->len);
}

/* Nodes. */

static void node_release(FleetNode *node)
{
    g_clear_pointer(&node->store, store_free);
    g_clear_pointer(&node->endpoint, endpoint_free);
    for (size_t s = 0; s < FLEET_SHARDS_MAX; s++) {
        node->copies[s].replica = NULL;
        node->copies[s].leading = false;
    }
}

static bool add_copy(Copy *copy, GError **error)
{
    Fleet *fleet = copy->node->fleet;
    Member members[REPLICAS_MAX];

    for (size_t i = 0; i < fleet->node_count; i++) {
        const FleetNode *member = &fleet->nodes[(copy->shard + i) % fleet->node_count];
        members[i] = (Member){ member->id, host_address(member->host) };
    }
    copy->point = NULL;
    copy->loads = copy->progresses = 0;
    copy->replica = store_add_replica(copy->node->store, copy->shard, members, fleet->node_count,
                                      &machine, copy, error);
    return copy->replica != NULL;
}

bool node_try_start(FleetNode *node, GError **error)
{
    Fleet *fleet = node->fleet;

    if (!host_is_up(node->host))
        host_restart(node->host);
    node->endpoint = endpoint_new(host_loop(node->host), host_network(node->host));
    g_assert_true(endpoint_listen(node->endpoint, host_address(node->host), NULL));
    node->store = store_open(&(StoreConfig){ node->endpoint, sim_disk_as_disk(node->disk), "fleet",
                                             node->id, fleet->limits },
                             error);

    bool opened = node->store != NULL;
    for (size_t s = 0; opened && s < fleet->shard_count; s++)
        opened = add_copy(&node->copies[s], error);
    if (!opened) {
        node_crash(node, CRASH_PROCESS);
        return false;
    }
    store_start(node->store);
    for (size_t s = 0; s < fleet->shard_count; s++)
        check_notes(&node->copies[s]);
    return true;
}

void node_start(FleetNode *node)
{
    g_autoptr(GError) error = NULL;
    node_try_start(node, &error);
    g_assert_no_error(error);
}

void node_crash(FleetNode *node, Crash how)
{
    host_crash(node->host, how);
    node_release(node);
}

void node_cut_power(FleetNode *node, PowerCut cut)
{
    if (node->store)
        node_crash(node, CRASH_SILENT);
    sim_disk_cut_power(node->disk, cut);
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

static bool flag_is_set(void *flag)
{
    return *(bool *)flag;
}

void node_stop(FleetNode *node)
{
    node->stopped = false;
    store_stop(node->store, set_flag, &node->stopped);
    g_assert_true(world_run_until(node->fleet->world, flag_is_set, &node->stopped, PATIENCE));
    for (size_t s = 0; s < node->fleet->shard_count; s++)
        g_assert_false(node->copies[s].leading);
    node_crash(node, CRASH_PROCESS);
}

void node_wipe(FleetNode *node)
{
    sim_disk_free(node->disk);
    node->disk = sim_disk_new(world_random(node->fleet->world));
}

/* The fleet. */

Fleet *fleet_new(uint64_t seed, size_t nodes, size_t shards, StoreLimits limits)
{
    Fleet *fleet = g_new(Fleet, 1);

    *fleet = (Fleet){
        .world = world_new(seed), .limits = limits, .node_count = nodes, .shard_count = shards
    };
    for (size_t s = 0; s < shards; s++) {
        History *history = &fleet->histories[s];
        history->points = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
        history->durable = g_new0(Point, 1);
        g_hash_table_insert(history->points, &history->durable->hash, history->durable);
    }
    for (uint32_t n = 0; n < nodes; n++) {
        FleetNode *node = &fleet->nodes[n];
        g_autofree char *name = g_strdup_printf("n%u", n + 1);
        node->fleet = fleet;
        node->id = n + 1;
        node->host = world_add_host(fleet->world, name);
        node->disk = sim_disk_new(world_random(fleet->world));
        for (uint32_t s = 0; s < shards; s++)
            node->copies[s] = (Copy){ .node = node,
                                      .shard = s,
                                      .notes = g_array_new(false, false, sizeof(uint64_t)) };
    }
    for (size_t n = 0; n < nodes; n++)
        node_start(&fleet->nodes[n]);
    return fleet;
}

void fleet_free(Fleet *fleet)
{
    for (size_t n = 0; n < fleet->node_count; n++) {
        FleetNode *node = &fleet->nodes[n];
        if (node->store)
            node_crash(node, CRASH_PROCESS);
        sim_disk_free(node->disk);
        for (size_t s = 0; s < fleet->shard_count; s++)
            g_array_unref(node->copies[s].notes);
    }
    for (size_t s = 0; s < fleet->shard_count; s++)
        g_hash_table_unref(fleet->histories[s].points);
    world_free(fleet->world);
    g_free(fleet);
}

Copy *fleet_leader(Fleet *fleet, uint32_t shard)
{
    for (size_t n = 0; n < fleet->node_count; n++) {
        Copy *copy = &fleet->nodes[n].copies[shard];
        if (copy->leading && replica_state(copy->replica).term == fleet->histories[shard].led_term)
            return copy;
    }
    return NULL;
}

static void describe(Fleet *fleet)
{
    for (size_t s = 0; s < fleet->shard_count; s++) {
        for (size_t n = 0; n < fleet->node_count; n++) {
            if (!fleet->nodes[n].store)
                continue;
            ReplicaState state = replica_state(fleet->nodes[n].copies[s].replica);
            g_printerr("shard %zu on n%zu: term %" PRIu64
                       " leader %u recovering %d appended %" PRIu64 " applied %" PRIu64
                       " checkpoint %" PRIu64 " %s\n",
                       s, n + 1, state.term, state.leader, state.recovering, state.appended,
                       state.applied, state.checkpoint, state.failure ? state.failure : "");
        }
    }
}

static void await(Fleet *fleet, bool (*done)(void *context), void *context)
{
    if (world_run_until(fleet->world, done, context, PATIENCE))
        return;
    describe(fleet);
    g_error("the fleet makes no progress");
}

static bool has_leader(void *context)
{
    Copy *copy = context;
    return fleet_leader(copy->node->fleet, copy->shard) != NULL;
}

Copy *fleet_await_leader(Fleet *fleet, uint32_t shard)
{
    await(fleet, has_leader, &fleet->nodes[0].copies[shard]);
    return fleet_leader(fleet, shard);
}

typedef struct {
    Fleet *fleet;
    uint32_t shard;
    size_t size;
    Copy *leader; /* Set once it has taken the command. */
    uint64_t index;
} Commit;

static bool has_committed(void *context)
{
    Commit *commit = context;

    if (commit->leader && commit->leader->leading)
        return commit->leader->point->index >= commit->index;
    commit->leader = fleet_leader(commit->fleet, commit->shard);
    if (commit->leader && copy_append(commit->leader, commit->size, &commit->index) < 0)
        commit->leader = NULL;
    return false;
}

Point *fleet_commit(Fleet *fleet, uint32_t shard, size_t size)
{
    Commit commit = { .fleet = fleet, .shard = shard, .size = size };
    await(fleet, has_committed, &commit);
    return commit.leader->point;
}

static bool is_settled(void *context)
{
    Fleet *fleet = context;

    for (size_t s = 0; s < fleet->shard_count; s++) {
        const Copy *leader = fleet_leader(fleet, s);
        if (!leader)
            return false;
        for (size_t n = 0; n < fleet->node_count; n++) {
            const Copy *copy = &fleet->nodes[n].copies[s];
            if (!copy->replica)
                continue;
            ReplicaState state = replica_state(copy->replica);
            if (state.recovering || state.leader != leader->node->id ||
                copy->point != leader->point || state.applied != state.appended)
                return false;
        }
    }
    return true;
}

void fleet_settle(Fleet *fleet)
{
    await(fleet, is_settled, fleet);
    for (size_t s = 0; s < fleet->shard_count; s++)
        g_assert_true(point_includes(fleet_leader(fleet, s)->point, fleet->histories[s].durable));
}
