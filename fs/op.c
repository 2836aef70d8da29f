#include "fs/op.h"

#include "fs/file.h"

Op *op_new(Fs *fs, Caller caller, OpDone done, void *context)
{
    Op *op = g_new(Op, 1);
    *op = (Op){ .fs = fs,
                .caller = caller,
                .arena = arena_new(),
                .done = done,
                .context = context,
                .link.data = op,
                .queue_link.data = op };
    g_queue_push_tail_link(&fs->ops, &op->link);
    return op;
}

Op *op_new_background(Fs *fs)
{
    return op_new(fs, (Caller){ 0 }, NULL, NULL);
}

static void op_leave_queue(Op *op)
{
    if (op->queue)
        g_queue_unlink(g_steal_pointer(&op->queue), &op->queue_link);
}

void op_free(Op *op)
{
    op_leave_queue(op);
    if (op->free_state)
        op->free_state(op->state);
    g_clear_pointer(&op->outcome.data, g_bytes_unref);
    g_clear_pointer(&op->outcome.entries, g_array_unref);
    g_clear_pointer(&op->handle, handle_unref);
    g_clear_pointer(&op->file, file_unref);
    g_queue_unlink(&op->fs->ops, &op->link);
    arena_free(op->arena);
    g_free(op);
}

void op_finish(Op *op, int result)
{
    Fs *fs = op->fs;
    if (result == -EUCLEAN)
        g_warning("a stored record is malformed");
    op->outcome.error = MIN(result, 0);
    if (op->done)
        op->done(&op->outcome, op->context);
    op_free(op);

    if (fs->idle && g_queue_is_empty(&fs->ops)) {
        Callback idle = fs->idle;
        fs->idle = NULL;
        idle(fs->idle_context);
    }
}

void op_cancel(Op *op)
{
    if (op->persistent)
        return;
    op->cancelled = true;
    if (op->txn) {
        txn_cancel(op->txn);
    } else if (op->queue) {
        op_leave_queue(op);
        op_finish(op, op->effective ? 0 : -EINTR);
    }
}

static int run_body(Txn *txn, void *context)
{
    Op *op = context;
    op->touched_count = 0;
    return op->body(txn, op);
}

static void run_done(Txn *txn, int result, void *context)
{
    Op *op = context;
    op->txn = NULL;
    op->outcome.trusted_for = result >= 0 ? txn_trusted_for(txn) : 0;
    if (result >= 0 || result == -EIO)
        for (size_t i = 0; i < op->touched_count; i++)
            fs_report_change(op->fs, op->touched[i]);
    op->then(op, result);
}

static void run(Op *op, OpBody body, OpThen then, bool durable)
{
    if (op->cancelled && !op->persistent) {
        then(op, -EINTR);
        return;
    }
    op->body = body;
    op->then = then;
    op->txn = txn_new(op->fs->client, run_body, run_done, op);
    if (durable)
        txn_set_durable(op->txn);
    txn_start(op->txn);
}

void op_run(Op *op, OpBody body, OpThen then)
{
    run(op, body, then, false);
}

void op_run_durably(Op *op, OpBody body, OpThen then)
{
    run(op, body, then, true);
}

void op_touch(Op *op, Ino ino)
{
    for (size_t i = 0; i < op->touched_count; i++)
        if (op->touched[i] == ino)
            return;
    g_assert(op->touched_count < OP_TOUCHED_MAX);
    op->touched[op->touched_count++] = ino;
}

void op_wait(Op *op, GQueue *queue, OpStep resume)
{
    if (op->cancelled && !op->persistent) {
        op_finish(op, op->effective ? 0 : -EINTR);
        return;
    }
    op->queue = queue;
    op->resume = resume;
    g_queue_push_tail_link(queue, &op->queue_link);
}

void ops_wake(GQueue *queue)
{
    for (size_t left = queue->length; left > 0 && queue->head; left--) {
        Op *op = queue->head->data;
        op_leave_queue(op);
        op->resume(op);
    }
}

Place op_keep_place(Op *op, Place place)
{
    return (Place){ place.directory, arena_copy(op->arena, place.name) };
}
