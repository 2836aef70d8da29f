#include "fs/commit.h"
#include "fs/lock_table.h"

static void take_lock(Op *op)
{
    LockTable *table = op->fs->locks;
    Ino ino = op->file->ino;
    bool wait = op->flags;
    const Lock *blocker = lock_table_conflict(table, ino, &op->lock);
    if (!blocker)
        op_finish(op, lock_table_set(table, ino, &op->lock, op->handle));
    else if (!wait)
        op_finish(op, -EAGAIN);
    else if (!op->lock.flock && lock_table_would_deadlock(table, &op->lock, blocker))
        op_finish(op, -EDEADLK);
    else
        lock_table_wait(table, op, take_lock);
}

static void clear_range(Op *op)
{
    Lock range = op->lock;
    range.kind = LOCK_KIND_NONE;
    lock_table_set(op->fs->locks, op->file->ino, &range, op->handle);
}

static void lock_after_commit(Op *op, int result)
{
    if (result < 0) {
        op_finish(op, result);
        return;
    }
    /* As on Linux, flock() converts by letting go first. Otherwise two sharers that both want the
     * file to themselves would wait for ever. */
    if (op->lock.flock && lock_table_conflict(op->fs->locks, op->file->ino, &op->lock))
        clear_range(op);
    take_lock(op);
}

static void unlock_after_commit(Op *op, int result)
{
    clear_range(op);
    op_finish(op, result);
}

static void change_lock(Op *op)
{
    File *file = op->handle->file;
    if (!file_enter(op, file, change_lock))
        return;
    bool unlocks = op->lock.kind == LOCK_KIND_NONE;
    OpThen then = unlocks ? unlock_after_commit : lock_after_commit;
    if (unlocks == !file->draft)
        commit_entered(op, false, then);
    else
        then(op, 0);
}

void fs_lock(Op *op, Handle *handle, const Lock *lock, bool wait)
{
    op->handle = handle_ref(handle);
    op->lock = *lock;
    op->flags = wait;
    op->persistent = lock->kind == LOCK_KIND_NONE;
    change_lock(op);
}

void fs_test_lock(Op *op, Handle *handle, const Lock *lock)
{
    const Lock *blocker = lock_table_conflict(op->fs->locks, handle->file->ino, lock);
    if (blocker)
        op->outcome.lock = *blocker;
    op_finish(op, 0);
}

void fs_drop_locks(Handle *handle, uint64_t owner)
{
    Lock all = { .kind = LOCK_KIND_NONE, .owner = owner, .last = FILE_SIZE_MAX };
    lock_table_set(handle->file->fs->locks, handle->file->ino, &all, handle);
}
