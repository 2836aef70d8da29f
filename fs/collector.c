/* Each shard goes round a cycle: note which garbage there is, watch the holds while it ripens, and
 * then remove what is not held.
 *
 * Ages are counted in looks at the holds, which are at least LOOK_INTERVAL apart. So time in which
 * the shard did not serve, and mounts could not write their holds, does not count. */
#include "fs/collector.h"

#include "fs/holds.h"
#include "fs/sweep.h"

#define LOOK_INTERVAL (5 * SECONDS)
#define LOOKS_TO_RIPEN (5 * HOLD_WITHIN / LOOK_INTERVAL)
#define LOOKS_TO_PRESUME_DEAD (7 * HOLD_BEAT / LOOK_INTERVAL)

#define SCAN_BATCH 2048
#define CANDIDATES_MAX 65536
/* Many candidates at once with a few extents each, and then the large ones one by one. */
#define SWEEP_CANDIDATES 64
#define SWEEP_EXTENTS_EACH 4
#define SWEEP_EXTENTS_ALONE 1024
#define SWEEP_PAUSE (2 * MILLISECONDS) /* Leaves most of the time to others. */

#define ABORTED_KEPT_NS (1000 * SECONDS * 3600 * 24)
#define EXPIRY_INTERVAL (600 * SECONDS)

typedef struct Worker Worker;
typedef void (*Step)(Worker *worker);

/* What has been seen of one holds record. */
typedef struct {
    uint64_t beat;
    unsigned looks; /* Since the beat changed. */
} Pulse;

struct Worker {
    Collector *collector;
    uint32_t shard;
    Timer *timer;
    Step next;
    Step done;
    uint32_t format;

    GArray *candidates;     /* Of Garbage. */
    GByteArray *scan_start; /* The garbage key at which the next scan starts. */
    unsigned looks;         /* Since the candidates were noted. */
    GHashTable *pulses;     /* By the name of the record. */
    size_t swept;
    bool alone; /* The next candidate is a large one. */

    GByteArray *expiry_after;
    Micros expiry_due;

    /* From the last run of a body. */
    Listing listing;
    Slice last_name;
    GHashTable *new_pulses;
    size_t finished;
    bool unfinished;
};

struct Collector {
    Client *client;
    Loop *loop;
    CollectorDuty duty;
    void *context;
    Worker *workers;
    size_t worker_count;
};

static void begin_cycle(Worker *worker);

static void after(Worker *worker, Micros delay, Step step)
{
    worker->next = step;
    timer_start(worker->timer, delay);
}

static void start_over(Worker *worker)
{
    g_hash_table_remove_all(worker->pulses);
    after(worker, LOOK_INTERVAL, begin_cycle);
}

static void fired(void *context)
{
    Worker *worker = context;
    if (worker->collector->duty(worker->shard, worker->collector->context))
        worker->next(worker);
    else
        start_over(worker);
}

static void finished(G_GNUC_UNUSED Txn *txn, int result, void *context)
{
    Worker *worker = context;
    if (result >= 0) {
        worker->done(worker);
        return;
    }
    g_message("shard %u: could not collect garbage: %s", worker->shard, g_strerror(-result));
    start_over(worker);
}

static void run(Worker *worker, TxnBody body, Step done)
{
    worker->done = done;
    txn_start(txn_new(worker->collector->client, body, finished, worker));
}

static void set_name(GByteArray *array, Slice name)
{
    g_byte_array_set_size(array, 0);
    g_byte_array_append(array, name.data, name.len);
}

/* The holds */

typedef int (*HoldsVisitor)(Txn *txn, const Item *item, const Holds *holds, void *context);

static int visit_holds(Txn *txn, const Worker *worker, HoldsVisitor visit, void *context)
{
    KeyRange range = group_range(INO(worker->shard, GROUP_HOLDS));
    for (Listing listing = { .more = true }; listing.more;) {
        int r = txn_scan(txn, range, SCAN_BATCH, &listing);
        for (size_t i = 0; r == 0 && i < listing.count; i++) {
            Holds holds;
            r = value_decode(txn, &holds_schema, listing.items[i].value, &holds);
            if (r == 0)
                r = visit(txn, &listing.items[i], &holds, context);
        }
        if (r < 0)
            return r;
        if (listing.more)
            range.start = name_successor(txn_arena(txn), listing.items[listing.count - 1].name);
    }
    return 0;
}

static GHashTable *pulses_new(void)
{
    return g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref,
                                 g_free);
}

static int take_pulse(Txn *txn, const Item *item, const Holds *holds, void *context)
{
    Worker *worker = context;
    GBytes *name = g_bytes_new(item->name.data, item->name.len);
    const Pulse *last = g_hash_table_lookup(worker->pulses, name);
    Pulse pulse = { holds->beat, last && last->beat == holds->beat ? last->looks + 1 : 0 };
    g_hash_table_insert(worker->new_pulses, name, g_memdup2(&pulse, sizeof pulse));
    if (pulse.looks >= LOOKS_TO_PRESUME_DEAD)
        txn_delete(txn, (Key){ worker->shard, INO(worker->shard, GROUP_HOLDS), item->name });
    return 0;
}

static int look_body(Txn *txn, void *context)
{
    Worker *worker = context;
    g_hash_table_remove_all(worker->new_pulses);
    return visit_holds(txn, worker, take_pulse, worker);
}

static int note_held(G_GNUC_UNUSED Txn *txn, G_GNUC_UNUSED const Item *item, const Holds *holds,
                     void *context)
{
    for (size_t i = 0; i < holds->ids.count; i++)
        g_hash_table_add(context, &holds->ids.items[i]);
    return 0;
}

/* Sweeping */

static int sweep_body(Txn *txn, void *context)
{
    Worker *worker = context;
    g_autoptr(GHashTable) held = g_hash_table_new(g_int64_hash, g_int64_equal);
    int r = visit_holds(txn, worker, note_held, held);
    if (r < 0)
        return r;

    size_t count = MIN(worker->candidates->len - worker->swept, SWEEP_CANDIDATES);
    size_t extents = SWEEP_EXTENTS_EACH;
    if (worker->alone) {
        count = 1;
        extents = SWEEP_EXTENTS_ALONE;
    }
    worker->finished = count;
    for (size_t i = 0; i < count; i++) {
        const Garbage *garbage = &g_array_index(worker->candidates, Garbage, worker->swept + i);
        int swept =
            g_hash_table_contains(held, &garbage->id) ? 0 : sweep_garbage(txn, garbage, extents);
        if (swept == UNFINISHED)
            worker->finished = MIN(worker->finished, i);
        /* A damaged record stays for fsck, and must not stop the rest. */
        r = first_failure(r, swept == -EUCLEAN ? 0 : swept);
    }
    worker->unfinished = worker->finished < count;
    return r;
}

static void sweep(Worker *worker);

static void swept(Worker *worker)
{
    worker->swept += worker->finished;
    worker->alone = worker->unfinished;
    after(worker, SWEEP_PAUSE, worker->swept < worker->candidates->len ? sweep : begin_cycle);
}

static void sweep(Worker *worker)
{
    run(worker, sweep_body, swept);
}

/* Ripening */

static void look(Worker *worker);

static void looked(Worker *worker)
{
    GHashTable *old = worker->pulses;
    worker->pulses = worker->new_pulses;
    worker->new_pulses = old;
    if (++worker->looks < LOOKS_TO_RIPEN)
        after(worker, LOOK_INTERVAL, look);
    else
        after(worker, 0, worker->candidates->len > 0 ? sweep : begin_cycle);
}

static void look(Worker *worker)
{
    run(worker, look_body, looked);
}

/* Scanning */

static int scan_body(Txn *txn, void *context)
{
    Worker *worker = context;
    KeyRange range = group_range(INO(worker->shard, GROUP_GARBAGE));
    range.start = slice_of_array(worker->scan_start);
    int r = txn_peek_range(txn, range, SCAN_BATCH, &worker->listing);
    if (r < 0)
        return r;
    worker->last_name = (Slice){ 0 };
    if (worker->listing.more)
        worker->last_name =
            name_successor(txn_arena(txn), worker->listing.items[worker->listing.count - 1].name);
    return 0;
}

static void scan(Worker *worker);

static void scanned(Worker *worker)
{
    for (size_t i = 0; i < worker->listing.count; i++) {
        Garbage garbage;
        if (codec_decode(&garbage_schema, worker->listing.items[i].value, NULL, &garbage) == 0)
            g_array_append_val(worker->candidates, garbage);
    }
    set_name(worker->scan_start, worker->last_name);
    if (worker->listing.more && worker->candidates->len < CANDIDATES_MAX) {
        after(worker, SWEEP_PAUSE, scan);
        return;
    }
    /* With nothing to ripen, one look keeps track of dead mounts, and the next scan comes soon. */
    worker->looks = worker->candidates->len > 0 ? 0 : LOOKS_TO_RIPEN;
    after(worker, LOOK_INTERVAL, look);
}

static void scan(Worker *worker)
{
    run(worker, scan_body, scanned);
}

/* Aborted drafts. Their day is measured by the wall clock, since it must outlast restarts. */

static int expiry_body(Txn *txn, void *context)
{
    Worker *worker = context;
    return sweep_aborted(txn, slice_of_array(worker->expiry_after),
                         loop_wall_ns(worker->collector->loop) - ABORTED_KEPT_NS,
                         &worker->last_name);
}

static void expired(Worker *worker)
{
    set_name(worker->expiry_after, worker->last_name);
    if (worker->last_name.len > 0)
        worker->expiry_due = 0;
    after(worker, SWEEP_PAUSE, begin_cycle);
}

/* A volume that has not been mounted yet has no format, and nothing to collect. */
static int format_body(Txn *txn, void *context)
{
    Worker *worker = context;
    Format format;
    int r = value_get(txn, format_key(), &format_schema, &format);
    worker->format = r == 0 ? format.version : 0;
    return r == -ENOENT ? 0 : r;
}

static void format_read(Worker *worker)
{
    if (worker->format > FORMAT_VERSION) {
        g_warning("shard %u: garbage is not collected: the volume has format %u, and not %u",
                  worker->shard, worker->format, FORMAT_VERSION);
        return;
    }
    after(worker, worker->format == FORMAT_VERSION ? 0 : LOOK_INTERVAL, begin_cycle);
}

static void begin_cycle(Worker *worker)
{
    Micros now = loop_now(worker->collector->loop);
    g_array_unref(worker->candidates);
    worker->candidates = g_array_new(false, false, sizeof(Garbage));
    worker->swept = 0;
    worker->alone = false;
    if (worker->format != FORMAT_VERSION) {
        run(worker, format_body, format_read);
    } else if (worker->shard == ino_shard(ABORTED_INO) && now >= worker->expiry_due) {
        worker->expiry_due = now + EXPIRY_INTERVAL;
        run(worker, expiry_body, expired);
    } else {
        scan(worker);
    }
}

Collector *collector_new(Client *client, CollectorDuty duty, void *context)
{
    Collector *collector = g_new(Collector, 1);
    size_t count = client_cluster(client)->shard_count;
    *collector =
        (Collector){ client, client_loop(client), duty, context, g_new(Worker, count), count };
    for (uint32_t shard = 0; shard < count; shard++) {
        Worker *worker = &collector->workers[shard];
        *worker = (Worker){ .collector = collector,
                            .shard = shard,
                            .timer = timer_new(collector->loop, fired, worker),
                            .candidates = g_array_new(false, false, sizeof(Garbage)),
                            .scan_start = g_byte_array_new(),
                            .pulses = pulses_new(),
                            .new_pulses = pulses_new(),
                            .expiry_after = g_byte_array_new() };
        start_over(worker);
    }
    return collector;
}

void collector_free(Collector *collector)
{
    for (size_t i = 0; i < collector->worker_count; i++) {
        Worker *worker = &collector->workers[i];
        timer_free(worker->timer);
        g_array_unref(worker->candidates);
        g_byte_array_unref(worker->scan_start);
        g_hash_table_unref(worker->pulses);
        g_hash_table_unref(worker->new_pulses);
        g_byte_array_unref(worker->expiry_after);
    }
    g_free(collector->workers);
    g_free(collector);
}
