#include "fs/numbering.h"

#define RANGE_SIZE 4096
/* After so many inodes, the next directory starts on another shard. */
#define SPREAD_AFTER 512

typedef struct {
    uint64_t next;
    uint64_t end;
    uint64_t spare; /* The start of the next range, or 0. */
    bool claiming;
    int error; /* Of the last claim. */
    GQueue waiting;
} Supply;

struct Numbering {
    Supply *supplies; /* By shard. */
    size_t shard_count;
    uint32_t last_shard;
    uint64_t since_spread;
};

Numbering *numbering_new(Fs *fs)
{
    Numbering *numbering = g_new0(Numbering, 1);
    numbering->shard_count = fs_shard_count(fs);
    numbering->supplies = g_new0(Supply, numbering->shard_count);
    numbering->last_shard = loop_random(fs->loop) % numbering->shard_count;
    return numbering;
}

void numbering_free(Numbering *numbering)
{
    g_free(numbering->supplies);
    g_free(numbering);
}

uint32_t numbering_place_directory(Numbering *numbering, Ino parent)
{
    if (parent != ROOT_INO && numbering->since_spread < SPREAD_AFTER)
        return ino_shard(parent);
    numbering->since_spread = 0;
    numbering->last_shard = (numbering->last_shard + 1) % numbering->shard_count;
    return numbering->last_shard;
}

/* Until it has its number, an operation's new_ino names only the shard. */
static Supply *supply_of(const Op *op)
{
    return &op->fs->numbering->supplies[ino_shard(op->new_ino)];
}

static int claim_body(Txn *txn, Op *op)
{
    Key key = numbers_key(ino_shard(op->new_ino));
    Numbers numbers = { FIRST_SERIAL };
    int r = value_get(txn, key, &numbers_schema, &numbers);
    if (r < 0 && r != -ENOENT)
        return r;
    op->offset = numbers.next_serial;
    numbers.next_serial += RANGE_SIZE;
    value_put(txn, key, &numbers_schema, &numbers);
    return 0;
}

static void claimed(Op *op, int result)
{
    Supply *supply = supply_of(op);
    supply->claiming = false;
    supply->error = result;
    if (result == 0)
        supply->spare = op->offset;
    ops_wake(&supply->waiting);
    op_finish(op, result);
}

static void claim_if_low(const Op *taker)
{
    Supply *supply = supply_of(taker);
    if (supply->claiming || supply->spare || supply->end - supply->next > RANGE_SIZE / 2)
        return;
    supply->claiming = true;
    Op *op = op_new_background(taker->fs);
    op->new_ino = taker->new_ino;
    op_run_durably(op, claim_body, claimed);
}

static void take(Op *op);

static void take_after_claim(Op *op)
{
    if (supply_of(op)->error < 0)
        op->then(op, supply_of(op)->error);
    else
        take(op);
}

static void take(Op *op)
{
    Supply *supply = supply_of(op);
    if (supply->next == supply->end && supply->spare) {
        supply->next = supply->spare;
        supply->end = supply->next + RANGE_SIZE;
        supply->spare = 0;
    }
    claim_if_low(op);
    if (supply->next == supply->end) {
        op_wait(op, &supply->waiting, take_after_claim);
        return;
    }
    op->new_ino = INO(ino_shard(op->new_ino), supply->next++);
    op->fs->numbering->since_spread++;
    op->then(op, 0);
}

void numbering_take(Op *op, uint32_t shard, OpThen then)
{
    op->new_ino = INO(shard, 0);
    op->then = then;
    take(op);
}
