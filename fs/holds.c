#include "fs/holds.h"

#include "fs/spool.h"

#define TICK (HOLD_WITHIN / 2)
#define IDS_PER_RECORD 8192

typedef struct {
    GArray *wanted;
    GArray *written; /* Or being written. */
    size_t records;  /* How many may be stored. */
    uint64_t beat;
    Micros written_at;
    bool writing;
    bool failed;
} ShardHolds;

struct Holder {
    Fs *fs;
    Timer *timer;
    ShardHolds *shards;
    size_t shard_count;
};

static void want(Holder *holder, uint64_t group, uint64_t id)
{
    if (id != 0)
        g_array_append_val(holder->shards[ino_shard(group)].wanted, id);
}

static void want_file(Holder *holder, const File *file)
{
    if (file->shadow && file->shadow->stored)
        want(holder, file->shadow->inode.contents.group, file->shadow->inode.contents.id);
    want(holder, file->ino, file->spool.pins);
    if (!file->handles.head || loop_now(holder->fs->loop) - file->opened_at < TICK)
        return;

    want(holder, file->ino, file->ino);
    uint64_t last = 0;
    for (const GList *link = file->handles.head; link; link = link->next) {
        const Handle *handle = link->data;
        if (handle->generation != last)
            want(holder, file->ino, last = handle->generation);
    }
}

static size_t records_for(const GArray *ids)
{
    return (ids->len + IDS_PER_RECORD - 1) / IDS_PER_RECORD;
}

static int write_body(Txn *txn, Op *op)
{
    const ShardHolds *holds = op->state;
    uint32_t shard = holds - op->fs->holder->shards;
    for (size_t part = 0; part < holds->records; part++) {
        Key key = holds_key(txn_arena(txn), shard, client_id(op->fs->client), part);
        size_t first = part * IDS_PER_RECORD;
        if (first >= holds->written->len) {
            txn_delete(txn, key);
            continue;
        }
        Holds record = { holds->beat,
                         { &g_array_index(holds->written, uint64_t, first),
                           MIN(holds->written->len - first, IDS_PER_RECORD) } };
        value_put(txn, key, &holds_schema, &record);
    }
    return 0;
}

static void written(Op *op, int result)
{
    ShardHolds *holds = op->state;
    holds->writing = false;
    holds->failed = result < 0;
    if (result == 0)
        holds->records = records_for(holds->written);
    op_finish(op, result);
}

static bool is_due(const ShardHolds *holds, Micros now)
{
    if (holds->failed || holds->wanted->len != holds->written->len)
        return true;
    return holds->wanted->len > 0 && (now - holds->written_at >= HOLD_BEAT ||
                                      memcmp(holds->wanted->data, holds->written->data,
                                             holds->wanted->len * sizeof(uint64_t)) != 0);
}

static void write_if_due(Fs *fs, ShardHolds *holds)
{
    Micros now = loop_now(fs->loop);
    /* A mount that is ending does not insist: the collector removes what it leaves. */
    if (holds->writing || !is_due(holds, now) || (fs->idle && holds->wanted->len == 0))
        return;
    GArray *spare = holds->written;
    holds->written = holds->wanted;
    holds->wanted = spare;
    holds->records = MAX(holds->records, records_for(holds->written));
    holds->beat++;
    holds->written_at = now;
    holds->writing = true;

    Op *op = op_new_background(fs);
    op->state = holds;
    op_run(op, write_body, written);
}

static void tick(void *context)
{
    Holder *holder = context;
    Fs *fs = holder->fs;
    for (size_t i = 0; i < holder->shard_count; i++)
        g_array_set_size(holder->shards[i].wanted, 0);
    for (GList *link = fs->files.head; link; link = link->next) {
        spool_pin_if_due(link->data);
        want_file(holder, link->data);
    }

    bool active = fs->files.head != NULL;
    for (size_t i = 0; i < holder->shard_count; i++) {
        write_if_due(fs, &holder->shards[i]);
        active |= holder->shards[i].records > 0;
    }
    if (active)
        holder_wake(holder);
}

void holder_wake(Holder *holder)
{
    if (!timer_is_started(holder->timer))
        timer_start(holder->timer, TICK);
}

Holder *holder_new(Fs *fs)
{
    Holder *holder = g_new0(Holder, 1);
    holder->fs = fs;
    holder->timer = timer_new(fs->loop, tick, holder);
    holder->shard_count = fs_shard_count(fs);
    holder->shards = g_new0(ShardHolds, holder->shard_count);
    for (size_t i = 0; i < holder->shard_count; i++) {
        holder->shards[i].wanted = g_array_new(false, false, sizeof(uint64_t));
        holder->shards[i].written = g_array_new(false, false, sizeof(uint64_t));
    }
    return holder;
}

void holder_free(Holder *holder)
{
    for (size_t i = 0; i < holder->shard_count; i++) {
        g_array_unref(holder->shards[i].wanted);
        g_array_unref(holder->shards[i].written);
    }
    g_free(holder->shards);
    timer_free(holder->timer);
    g_free(holder);
}
