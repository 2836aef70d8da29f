#include "fs/flush.h"

#include "fs/draft.h"
#include "fs/publish.h"
#include "fs/spool.h"

/* How often an update starts its copy again when another mount changes the file under it. */
#define RESTARTS_MAX 3

struct Flush {
    Op *op;
    OpThen then;
    FlushGoal goal;
    bool op_was_persistent;
    bool running;
    bool began_shadow; /* So the layers still have all of the update. */
    unsigned restarts;

    /* From the last run of the body. */
    Inode found; /* The stored inode that an update starts from. */
    Shadow shadow;
    Ino published_as;
};

static int stored_inode_get(Txn *txn, Ino ino, Inode *ret)
{
    int r = inode_get(txn, ino, ret);
    return r == -ENOENT ? -ESTALE : r;
}

static void drop_contents(Txn *txn, Ino ino, const Inode *inode)
{
    if (inode->stored > 0)
        garbage_put(txn, (Garbage){ GARBAGE_DROPPED, ino, inode->contents.id, inode->contents });
}

static void put_updated(Txn *txn, Op *op, Inode *inode)
{
    file_stamp(op->file, inode);
    inode->version++;
    inode_put(txn, op->file->ino, inode);
    op_touch(op, op->file->ino);
}

/* Fails with -E2BIG if the update needs hidden contents. */
static int update_in_place(Txn *txn, Op *op)
{
    File *file = op->file;
    int r = stored_inode_get(txn, file->ino, &file->flush->found);
    if (r < 0)
        return r;
    if (file->flush->goal == FLUSH_STAGE)
        return -E2BIG;

    Inode inode = file->flush->found;
    if (inode.stored > 0 && layers_kept(file->layers, inode.size) == 0) {
        drop_contents(txn, file->ino, &inode);
        inode.contents = (Contents){ file->ino, fs_new_id(op->fs) };
        inode.size = inode.stored = 0;
    }
    Budget budget = TXN_BUDGET;
    r = layers_apply(file->layers, txn, &inode, &(LayersCursor){ 0 }, &budget);
    if (r != 0)
        return r == UNFINISHED ? -E2BIG : r;
    put_updated(txn, op, &inode);
    return 0;
}

static Garbage shadow_garbage(const Shadow *shadow)
{
    Contents contents = shadow->inode.contents;
    return (Garbage){ GARBAGE_HIDDEN, contents.group, contents.id, contents };
}

/* Adds a batch to the hidden contents. Returns 0 if they are now whole, and if `last`, ceases to
 * count them as garbage. */
static int shadow_advance(Txn *txn, const File *file, Shadow *shadow, bool last)
{
    Garbage garbage = shadow_garbage(shadow);
    Key side = side_key(txn_arena(txn), garbage.ino, garbage.id);
    int r = shadow->stored ? txn_get(txn, side, &(Slice){ 0 }) : 0;
    if (r < 0)
        return r == -ENOENT ? -ESTALE : r;

    Budget budget = TXN_BUDGET;
    r = extents_copy(txn, &shadow->inode, shadow->source, &shadow->copied, shadow->copy_end,
                     &budget);
    if (r == 0)
        r = layers_apply(file->layers, txn, &shadow->inode, &shadow->cursor, &budget);
    if (r < 0)
        return r;

    bool hidden = r == UNFINISHED || !last;
    if (hidden && !shadow->stored) {
        txn_put(txn, side, (Slice){ 0 });
        garbage_put(txn, garbage);
    } else if (!hidden && shadow->stored) {
        txn_delete(txn, side);
        txn_delete(txn, garbage_key(txn_arena(txn), &garbage));
    }
    shadow->stored = true;
    return r;
}

/* Fails with -EBUSY if another mount has changed the contents since the copy began. */
static int update_through_shadow(Txn *txn, Op *op)
{
    File *file = op->file;
    Flush *flush = file->flush;
    int r = stored_inode_get(txn, file->ino, &flush->found);
    if (r < 0)
        return r;
    if (flush->found.version != file->shadow->inode.version)
        return -EBUSY;

    flush->shadow = *file->shadow;
    r = shadow_advance(txn, file, &flush->shadow, flush->goal != FLUSH_STAGE);
    if (r != 0 || flush->goal == FLUSH_STAGE)
        return r;

    Inode inode = flush->found;
    drop_contents(txn, file->ino, &inode);
    inode.contents = flush->shadow.inode.contents;
    inode.size = flush->shadow.inode.size;
    inode.stored = flush->shadow.inode.stored;
    put_updated(txn, op, &inode);
    return 0;
}

static int commit_draft(Txn *txn, Op *op)
{
    File *file = op->file;
    Flush *flush = file->flush;
    Shadow *shadow = &flush->shadow;
    *shadow = *file->shadow;

    Destination destination = { .ino = file->ino, .is_new = file->draft->is_new };
    if (flush->goal == FLUSH_SALVAGE) {
        destination = destination_for_salvage(txn, file, op->new_ino);
    } else if (flush->goal != FLUSH_STAGE) {
        int r = destination_find(txn, file, &destination);
        if (r < 0)
            return r;
    }
    if (!shadow->stored) {
        shadow->inode.contents.group = destination.ino;
        if (destination.is_new)
            txn_create_group(txn, ino_shard(destination.ino), destination.ino);
    }

    int r = shadow_advance(txn, file, shadow, flush->goal != FLUSH_STAGE);
    if (r != 0 || flush->goal == FLUSH_STAGE)
        return r;
    flush->published_as = destination.ino;
    return publish(txn, op, &destination, &shadow->inode);
}

static void lose_updates(File *file, int error)
{
    g_warning("could not commit changes to inode %" G_GUINT64_FORMAT ": %s", file->ino,
              g_strerror(-error));
    for (GList *link = file->handles.head; link; link = link->next) {
        Handle *handle = link->data;
        if (handle->writes)
            handle->commit_error = handle->write_error = error;
    }
    if (error == -ENOSPC)
        spool_disown(file);
    file_reset(file);
    fs_report_change(file->fs, file->ino);
}

static void succeed(File *file, const Flush *flush)
{
    if (flush->goal == FLUSH_STAGE) {
        layers_clear(file->layers);
        spool_reset(file);
        file->shadow->cursor = (LayersCursor){ 0 };
    } else if (file->draft) {
        draft_dissolve(file, flush->published_as);
    } else {
        if (flush->found.version != file->own_version)
            file->foreign_version = flush->found.version;
        file->own_version = flush->found.version + 1;
        file_reset(file);
    }
}

static void flush_end(File *flushed, int result)
{
    g_autoptr(File) file = file_ref(flushed);
    g_autofree Flush *flush = g_steal_pointer(&file->flush);
    if (result == 0)
        succeed(file, flush);
    else if (!file->draft)
        lose_updates(file, result);
    else if (!file->error)
        file->error = result;

    flush->op->persistent = flush->op_was_persistent;
    flush->then(flush->op, result);
    ops_wake(&file->waiting);
}

static void begin_shadow(File *file)
{
    const Inode *found = &file->flush->found;
    file->flush->began_shadow = true;
    file->shadow = g_new(Shadow, 1);
    *file->shadow = (Shadow){ .inode = { .size = found->size,
                                         .version = found->version,
                                         .contents = { file->ino, fs_new_id(file->fs) } },
                              .source = found->contents,
                              .copy_end = layers_kept(file->layers, found->size) };
}

static void run_batch(File *file);

static void batch_done(Op *op, int result)
{
    File *file = op->file;
    Flush *flush = file->flush;
    if (result >= 0 && file->shadow)
        *file->shadow = flush->shadow;

    if (result == -E2BIG && !file->shadow) {
        begin_shadow(file);
    } else if (result == -EBUSY && flush->began_shadow && flush->restarts++ < RESTARTS_MAX) {
        g_free(file->shadow);
        begin_shadow(file);
    } else if (result != UNFINISHED) {
        flush_end(file, result);
        return;
    }
    run_batch(file);
}

static void run_batch(File *file)
{
    OpBody body = update_in_place;
    if (file->shadow)
        body = file->draft ? commit_draft : update_through_shadow;
    (file->flush->goal == FLUSH_DURABLY ? op_run_durably : op_run)(file->flush->op, body,
                                                                   batch_done);
}

void flush_proceed(File *file)
{
    Flush *flush = file->flush;
    if (!flush || flush->running || file->sharers > 0)
        return;
    if (!file->error)
        spool_finish(file);
    if (file->spool.uploading > 0)
        return;

    flush->running = true;
    if (file->error && flush->goal != FLUSH_SALVAGE)
        flush_end(file, file->error);
    else
        run_batch(file);
}

void flush_start(Op *op, FlushGoal goal, OpThen then)
{
    File *file = op->file;
    g_assert(file->dirty && !file->flush);
    file->flush = g_new(Flush, 1);
    *file->flush =
        (Flush){ .op = op, .then = then, .goal = goal, .op_was_persistent = op->persistent };
    op->persistent = true;
    flush_proceed(file);
}
