/* fs/op.h: an operation under way, and the state that all those of one mount share.
 *
 * An operation is a chain of steps. Each ends by running a transaction, waiting in a queue, or
 * finishing, and touches the operation no more after that. */
#pragma once

#include "fs/fs.h"
#include "fs/records.h"

typedef struct File File;

struct Fs {
    Client *client;
    Loop *loop;
    FsHooks hooks;
    void *hooks_context;

    uint64_t reported_losses; /* See fs_take_losses(). */

    GQueue ops;
    Callback idle;
    void *idle_context;

    GQueue files;             /* Drafts too. */
    GHashTable *files_by_ino; /* Without drafts. */

    struct BlockCache *blocks;
    struct Drafts *drafts;
    struct Holder *holder;
    struct LockTable *locks;
    struct Numbering *numbering;
    struct SpaceGauge *space;
    struct Spooler *spooler;
};

typedef void (*OpStep)(Op *op);
typedef void (*OpThen)(Op *op, int result);
typedef int (*OpBody)(Txn *txn, Op *op);

#define OP_TOUCHED_MAX 4

struct Op {
    Fs *fs;
    Caller caller;
    Outcome outcome;
    Arena *arena;

    /* Arguments; each operation uses a few. */
    Place place;
    Place destination;
    FileRef ref;
    Handle *handle; /* Referenced. */
    unsigned flags;
    uint64_t offset;
    Slice data;
    AttrChange change;
    NewInode new_inode;
    Lock lock;

    /* Passed from step to step. */
    File *file; /* Referenced. */
    Ino new_ino;
    void *state;
    GDestroyNotify free_state;
    OpThen after_sharing;
    OpThen after_commit;
    Place committed_place;
    int failure;

    /* For op.c. */
    OpDone done;
    void *context;
    GList link;
    bool cancelled;
    bool persistent; /* It must run its course, whatever op_cancel() asks. */
    bool effective;  /* It has had its effect, so cutting a wait short is no failure. */
    GQueue *queue;
    GList queue_link;
    OpStep resume;
    Txn *txn;
    OpBody body;
    OpThen then;
    Ino touched[OP_TOUCHED_MAX];
    size_t touched_count;
};

/* For work that the model starts by itself. */
Op *op_new_background(Fs *fs);
void op_free(Op *op);

/* Sets outcome.trusted_for before `then`, which may still use the slices of the last run. */
void op_run(Op *op, OpBody body, OpThen then);
void op_run_durably(Op *op, OpBody body, OpThen then);
/* In a body: FsHooks.changed is to hear of `ino` if this run commits. */
void op_touch(Op *op, Ino ino);

void op_wait(Op *op, GQueue *queue, OpStep resume);
/* Resumes, in order, those that wait now. The queue must outlive the call. */
void ops_wake(GQueue *queue);

void op_finish(Op *op, int result);

/* Copies the name into the operation. */
Place op_keep_place(Op *op, Place place);

static inline int64_t fs_now(const Fs *fs)
{
    return loop_wall_ns(fs->loop);
}

static inline size_t fs_shard_count(const Fs *fs)
{
    return client_cluster(fs->client)->shard_count;
}

/* After a sync: -EIO if a power cut has taken commits since *reported, which it then advances. As
 * in Linux, each open file hears of a loss once, and so does the first sync after it. */
int fs_take_losses(Fs *fs, uint64_t *reported);

/* For a generation or for contents. */
uint64_t fs_new_id(Fs *fs);
void fs_report_change(Fs *fs, Ino ino);
