#include "fs/commit.h"
#include "fs/flush.h"
#include "fs/spool.h"

#define APPEND_DELAY (250 * MILLISECONDS)
/* Past these, the layers are moved out of memory. For an update that means copying its extents. */
#define DRAFT_PIECES_MAX 4096
#define UPDATE_PIECES_MAX 65536
/* Every second layer is of appends, and an append may be committed at any time. */
#define LAYERS_MAX 64

static void commit_appends(Op *op)
{
    if (file_enter(op, op->file, commit_appends))
        commit_entered(op, false, op_finish);
}

static void append_timer_fired(void *context)
{
    File *file = context;
    Op *op = op_new_background(file->fs);
    op->file = file_ref(file);
    commit_appends(op);
}

static void schedule_append(File *file)
{
    if (!file->append_timer)
        file->append_timer = timer_new(file->fs->loop, append_timer_fired, file);
    if (!timer_is_started(file->append_timer))
        timer_start(file->append_timer, APPEND_DELAY);
}

static int take_error(Handle *handle)
{
    int error = handle->file->error ? handle->file->error : handle->write_error;
    handle->write_error = 0;
    return error;
}

static void throttle(Op *op)
{
    if (spool_has_room(op, throttle))
        op_finish(op, take_error(op->handle));
}

static void relieved(Op *op, G_GNUC_UNUSED int result)
{
    throttle(op);
}

static void relieve(Op *op)
{
    File *file = op->file;
    bool too_deep = layers_depth(file->layers) > LAYERS_MAX;
    size_t pieces_max = file->draft ? DRAFT_PIECES_MAX : UPDATE_PIECES_MAX;
    if (too_deep && !file->draft)
        flush_start(op, FLUSH_COMMIT, relieved);
    else if (too_deep || layers_pieces(file->layers) > pieces_max)
        flush_start(op, FLUSH_STAGE, relieved);
    else
        throttle(op);
}

static void write_data(Op *op)
{
    File *file = op->handle->file;
    if (!file_enter(op, file, write_data))
        return;

    int r = take_error(op->handle);
    if (r == 0 && op->offset != FS_APPEND && op->offset > FILE_SIZE_MAX - op->data.len) {
        r = -EFBIG;
        if (file->draft)
            file->error = r;
    }
    if (r < 0 || op->data.len == 0) {
        op_finish(op, r);
        return;
    }

    spool_write(file, op->offset == FS_APPEND ? AT_END : op->offset, op->data);
    file_modified(file, op->caller);
    if (op->offset == FS_APPEND && !file->draft)
        schedule_append(file);
    op->effective = true;
    relieve(op);
}

void fs_write(Op *op, Handle *handle, uint64_t offset, Slice data)
{
    g_assert(data.len <= FS_WRITE_MAX);
    if (!handle->writes) {
        op_finish(op, -EBADF);
        return;
    }
    op->handle = handle_ref(handle);
    op->offset = offset;
    op->data = handle->file->flush ? arena_copy(op->arena, data) : data;
    write_data(op);
}
