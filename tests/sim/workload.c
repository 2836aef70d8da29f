#include "tests/sim/workload.h"

#include "commit/client/state.h"

#include <errno.h>
#include <inttypes.h>

#define OBJECTS_PER_SHARD 6
#define STEPS_MAX 4
#define RESERVABLE 2

typedef enum {
    FORM_VALUE,
    FORM_COUNTERS,
    FORM_RANGE,
    FORMS
} Form;

typedef struct {
    unsigned object;
    bool reads, adds, takes;
} Step;

typedef struct {
    Workload *workload;
    RigClient *client; /* NULL once it has ended. */
    uint64_t session;
    unsigned number;
    Step steps[STEPS_MAX];
    size_t step_count;
    size_t page; /* How many keys it scans at a time. */
    bool durable;
} Plan;

typedef struct {
    Workload *workload;
    RigClient *client;
    unsigned name;
    bool asking;
} Reserver;

struct Workload {
    Rig *rig;
    unsigned objects;
    History history;
    Plan plans[EVENTS_MAX];
    Reserver reservers[RIG_CLIENTS_MAX][RESERVABLE];
    Effects final;
    bool has_final;
};

/*
 * Sets as keys. Objects share two groups on each shard, and their names start with their number.
 */

static Form form_of(unsigned object)
{
    return object % FORMS;
}

static Key key_of(unsigned object, const uint8_t *name, size_t size)
{
    return (Key){ object / OBJECTS_PER_SHARD, object % 2, { name, size } };
}

static void member_name(uint8_t name[static 3], unsigned object, unsigned member)
{
    name[0] = (uint8_t)object;
    name[1] = (uint8_t)(member * 37); /* So that new members land among the old. */
    name[2] = (uint8_t)(member >> 8);
}

static int read_range(Txn *txn, unsigned object, size_t page, Set *ret)
{
    uint8_t bounds[] = { (uint8_t)object, (uint8_t)(object + 1) };
    Key first = key_of(object, bounds, 1);
    KeyRange range = { first.shard, first.group, first.name, { bounds + 1, 1 } };
    for (Listing listing = { .more = true }; listing.more;) {
        int r = txn_scan(txn, range, page, &listing);
        if (r < 0)
            return r;
        for (size_t i = 0; i < listing.count; i++) {
            set_add(ret, (unsigned)counter_get(listing.items[i].value, 0));
            range.start = name_successor(txn_arena(txn), listing.items[i].name);
        }
    }
    return 0;
}

static int read_set(Txn *txn, unsigned object, size_t page, Set *ret)
{
    if (form_of(object) == FORM_RANGE)
        return read_range(txn, object, page, ret);
    uint8_t name = (uint8_t)object;
    Slice value = { 0 };
    int r = txn_get(txn, key_of(object, &name, 1), &value);
    for (unsigned i = 0; i < G_N_ELEMENTS(ret->words); i++)
        ret->words[i] = (uint64_t)counter_get(value, i);
    return r == -ENOENT ? 0 : r;
}

static void add_member(Txn *txn, unsigned object, Set seen, unsigned member)
{
    uint8_t name[3];
    uint8_t value[sizeof seen];
    member_name(name, object, member);
    if (form_of(object) == FORM_COUNTERS) {
        txn_add(txn, key_of(object, name, 1), member / 64, (int64_t)(UINT64_C(1) << member % 64));
    } else if (form_of(object) == FORM_RANGE) {
        store_be64(value, member);
        txn_put(txn, key_of(object, name, sizeof name), slice_of(value, sizeof(uint64_t)));
    } else {
        set_add(&seen, member);
        for (size_t i = 0; i < G_N_ELEMENTS(seen.words); i++)
            store_be64(value + i * sizeof(uint64_t), seen.words[i]);
        txn_put(txn, key_of(object, name, 1), slice_of(value, sizeof value));
    }
}

static void take_member(Txn *txn, unsigned object, unsigned from, Effects *effects)
{
    for (unsigned i = 0; i < EVENTS_MAX && !effects->takes; i++) {
        unsigned member = (from + i * 101) % EVENTS_MAX;
        if (!set_has(&effects->seen[object], member))
            continue;
        uint8_t name[3];
        member_name(name, object, member);
        txn_delete(txn, key_of(object, name, sizeof name));
        effects->takes = true;
        effects->taken_object = object;
        effects->taken = member;
    }
}

/*
 * Transactions.
 */

static int run_plan(Txn *txn, void *context)
{
    const Plan *plan = context;
    Effects *effects = &plan->workload->history.events[plan->number].effects;
    *effects = (Effects){ 0 };
    int result = 0;
    for (const Step *step = plan->steps; step < plan->steps + plan->step_count; step++) {
        unsigned object = step->object;
        int r = step->reads ? read_set(txn, object, plan->page, &effects->seen[object]) : 0;
        /* Some stop at the first miss, and some go on. */
        if (r < 0 && plan->number % 2 == 0)
            return r;
        result = MIN(result, r);
        effects->read |= (uint32_t)step->reads << object;
        effects->added |= (uint32_t)step->adds << object;
        if (step->takes)
            take_member(txn, object, plan->number, effects);
        if (step->adds)
            add_member(txn, object, effects->seen[object], plan->number);
    }
    return result;
}

static void plan_done(Txn *txn G_GNUC_UNUSED, int result, void *context)
{
    Plan *plan = context;
    Workload *workload = plan->workload;
    Event *event = &workload->history.events[plan->number];
    g_assert_true(result == 0 || result == -EIO);
    if (plan->durable && rig_take_losses(plan->client))
        result = -EIO;
    event->end = result == 0 ? END_SUCCESS : END_UNKNOWN;
    event->ended = world_now(workload->rig->world);
    plan->client = NULL;
    if (!plan->durable)
        return;

    event->synced = result == 0;
    for (unsigned i = 0; i < workload->history.count; i++) {
        Event *earlier = &workload->history.events[i];
        Plan *its_plan = &workload->plans[i];
        if (its_plan->session != plan->session || earlier->end != END_SUCCESS)
            continue;
        if (result < 0)
            its_plan->session = 0; /* A loss is reported once, and this may have been it. */
        else if (earlier->ended < event->started)
            earlier->synced = true;
    }
}

static void choose_steps(Workload *workload, Plan *plan)
{
    World *world = workload->rig->world;
    bool writes = world_chance(world, 0.55);
    bool one_shard = world_chance(world, 0.4);
    unsigned base = (unsigned)world_between(world, 0, workload->objects - 1);
    uint32_t chosen = 0;
    for (int64_t left = world_between(world, 1, STEPS_MAX); left > 0; left--) {
        unsigned object = (unsigned)world_between(world, 0, workload->objects - 1);
        if (one_shard)
            object = base - base % OBJECTS_PER_SHARD + object % OBJECTS_PER_SHARD;
        if (chosen >> object & 1)
            continue;
        Step *step = &plan->steps[plan->step_count++];
        step->object = object;
        step->adds = writes && (chosen == 0 || world_chance(world, 0.6));
        step->reads = !step->adds || form_of(object) == FORM_VALUE || world_chance(world, 0.3);
        step->takes = writes && step->reads && form_of(object) == FORM_RANGE;
        chosen |= 1U << object;
    }
}

void workload_start(Workload *workload, RigClient *client)
{
    History *history = &workload->history;
    World *world = workload->rig->world;
    if (history->count == EVENTS_MAX)
        return;
    Plan *plan = &workload->plans[history->count];
    *plan = (Plan){ workload, client, client_id(client->client), .number = history->count++ };
    plan->page = (size_t)world_between(world, 1, 40);
    plan->durable = world_chance(world, 0.1);
    choose_steps(workload, plan);
    history->events[plan->number].started = world_now(world);

    Txn *txn = txn_new(client->client, run_plan, plan_done, plan);
    if (plan->durable)
        txn_set_durable(txn);
    txn_start(txn);
}

/*
 * Reservations.
 */

static Key reservable(unsigned name)
{
    static const uint8_t names[RESERVABLE] = { 200, 201 };
    return key_of(0, &names[name], 1);
}

static int ask_to_reserve(Txn *txn, void *context)
{
    txn_reserve(txn, reservable(((const Reserver *)context)->name));
    return 0;
}

static bool holds(const RigClient *client, Key key)
{
    return client->client && route_is_usable(client_route(client->client, key.shard)) &&
           client_has_reserved(client->client, key);
}

static void reserve_done(Txn *txn G_GNUC_UNUSED, int result, void *context)
{
    Reserver *reserver = context;
    Rig *rig = reserver->workload->rig;
    reserver->asking = false;
    g_assert_true(result == 0 || result == -EEXIST || result == -EIO);
    unsigned holders = 0;
    for (size_t i = 0; i < rig->shape.clients; i++)
        holders += holds(&rig->clients[i], reservable(reserver->name));
    g_assert_cmpuint(holders, <=, 1);
}

void workload_reserve(Workload *workload, RigClient *client)
{
    unsigned name = (unsigned)world_between(workload->rig->world, 0, RESERVABLE - 1);
    Reserver *reserver = &workload->reservers[client - workload->rig->clients][name];
    if (client_has_reserved(client->client, reservable(name))) {
        client_unreserve(client->client, reservable(name));
    } else if (!reserver->asking) {
        *reserver = (Reserver){ workload, client, name, .asking = true };
        txn_start(txn_new(client->client, ask_to_reserve, reserve_done, reserver));
    }
}

/*
 * The whole.
 */

Workload *workload_new(Rig *rig)
{
    Workload *workload = g_new0(Workload, 1);
    workload->rig = rig;
    workload->objects = (unsigned)rig->shape.shards * OBJECTS_PER_SHARD;
    g_assert_cmpuint(workload->objects, <=, OBJECTS_MAX);
    return workload;
}

void workload_free(Workload *workload)
{
    g_free(workload);
}

History *workload_history(Workload *workload)
{
    return &workload->history;
}

void workload_forget(Workload *workload, RigClient *client)
{
    for (unsigned i = 0; i < workload->history.count; i++)
        if (workload->plans[i].client == client)
            workload->plans[i].client = NULL;
    for (unsigned name = 0; name < RESERVABLE; name++)
        workload->reservers[client - workload->rig->clients][name].asking = false;
}

bool workload_is_idle(void *context)
{
    const Workload *workload = context;
    for (unsigned i = 0; i < workload->history.count; i++)
        if (workload->plans[i].client)
            return false;
    return true;
}

static int read_everything(Txn *txn, void *context)
{
    Workload *workload = context;
    workload->final = (Effects){ 0 };
    int result = 0;
    for (unsigned object = 0; object < workload->objects; object++) {
        int r = read_set(txn, object, EVENTS_MAX, &workload->final.seen[object]);
        result = MIN(result, r);
    }
    return result;
}

static void has_read_everything(Txn *txn G_GNUC_UNUSED, int result, void *context)
{
    ((Workload *)context)->has_final = result == 0;
}

static bool has_final(void *workload)
{
    return ((Workload *)workload)->has_final;
}

char *workload_check(Workload *workload)
{
    Rig *rig = workload->rig;
    Set first[OBJECTS_MAX];
    for (size_t i = 0; i < rig->shape.clients; i++) {
        workload->has_final = false;
        txn_start(txn_new(rig->clients[i].client, read_everything, has_read_everything, workload));
        if (!world_run_until(rig->world, has_final, workload, 10 * SECONDS))
            return g_strdup("the final read made no progress");
        if (i == 0)
            memcpy(first, workload->final.seen, sizeof first);
        else if (memcmp(first, workload->final.seen, sizeof first) != 0)
            return g_strdup("two clients disagree on the final state");
    }
    return history_check(&workload->history, workload->final.seen);
}

void workload_print(const Workload *workload)
{
    static const char *const ends[] = { "unknown", "success", "failure" };
    for (unsigned i = 0; i < workload->history.count; i++) {
        const Event *event = &workload->history.events[i];
        g_printerr("%u: session %" PRIu64 ", %" PRId64 " to %" PRId64
                   " us, %s%s, read %#x, added %#x",
                   i, workload->plans[i].session, event->started, event->ended, ends[event->end],
                   event->synced ? " and synced" : "", event->effects.read, event->effects.added);
        if (event->effects.takes)
            g_printerr(", took %u from %u", event->effects.taken, event->effects.taken_object);
        g_printerr("\n");
    }
}
