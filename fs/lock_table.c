#include "fs/lock_table.h"

#include "fs/file.h"

#define DEADLOCK_CHAIN_MAX 16

typedef struct {
    Lock lock;
    const Handle *through;
} Held;

typedef struct {
    Ino ino;
    GArray *held; /* One owner's never overlap. */
    GQueue waiting;
    unsigned waking;
} FileLocks;

struct LockTable {
    GHashTable *files;
};

static void file_locks_free(void *data)
{
    FileLocks *locks = data;
    g_array_unref(locks->held);
    g_free(locks);
}

LockTable *lock_table_new(void)
{
    LockTable *table = g_new0(LockTable, 1);
    table->files = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, file_locks_free);
    return table;
}

void lock_table_free(LockTable *table)
{
    g_hash_table_unref(table->files);
    g_free(table);
}

static Held *held_at(const FileLocks *locks, size_t index)
{
    return &g_array_index(locks->held, Held, index);
}

static bool overlap(const Lock *a, const Lock *b)
{
    return a->first <= b->last && b->first <= a->last;
}

static bool same_owner(const Lock *a, const Lock *b)
{
    return a->flock == b->flock && a->owner == b->owner;
}

const Lock *lock_table_conflict(LockTable *table, Ino ino, const Lock *lock)
{
    const FileLocks *locks = g_hash_table_lookup(table->files, &ino);
    for (size_t i = 0; locks && i < locks->held->len; i++) {
        const Lock *other = &held_at(locks, i)->lock;
        if (other->flock == lock->flock && other->owner != lock->owner && overlap(other, lock) &&
            (other->kind == LOCK_KIND_EXCLUSIVE || lock->kind == LOCK_KIND_EXCLUSIVE))
            return other;
    }
    return NULL;
}

static void changed(LockTable *table, FileLocks *locks)
{
    locks->waking++;
    ops_wake(&locks->waiting);
    if (--locks->waking == 0 && locks->held->len == 0 && !locks->waiting.head)
        g_hash_table_remove(table->files, &locks->ino);
}

/* Takes the range out of its owner's locks, and widens it over those of its kind that it meets. */
static void carve(FileLocks *locks, Lock *lock)
{
    const Lock range = *lock;
    for (size_t i = locks->held->len; i-- > 0;) {
        Held old = *held_at(locks, i);
        bool adjoins = old.lock.last + 1 == range.first || range.last + 1 == old.lock.first;
        bool merges = old.lock.kind == range.kind;
        if (!same_owner(&old.lock, &range) || !(overlap(&old.lock, &range) || (merges && adjoins)))
            continue;

        g_array_remove_index_fast(locks->held, i);
        if (merges) {
            lock->first = MIN(lock->first, old.lock.first);
            lock->last = MAX(lock->last, old.lock.last);
            continue;
        }
        Held head = old, tail = old;
        head.lock.last = range.first - 1;
        tail.lock.first = range.last + 1;
        if (old.lock.first < range.first)
            g_array_append_val(locks->held, head);
        if (old.lock.last > range.last)
            g_array_append_val(locks->held, tail);
    }
}

int lock_table_set(LockTable *table, Ino ino, const Lock *lock, const Handle *through)
{
    FileLocks *locks = g_hash_table_lookup(table->files, &ino);
    if (!locks && lock->kind == LOCK_KIND_NONE)
        return 0;
    if (!locks) {
        locks = g_new(FileLocks, 1);
        *locks = (FileLocks){ .ino = ino, .held = g_array_new(false, false, sizeof(Held)) };
        g_hash_table_insert(table->files, &locks->ino, locks);
    }
    if (lock->kind != LOCK_KIND_NONE && locks->held->len >= LOCKS_PER_FILE_MAX)
        return -ENOLCK;

    Held held = { *lock, through };
    carve(locks, &held.lock);
    if (lock->kind != LOCK_KIND_NONE)
        g_array_append_val(locks->held, held);
    changed(table, locks);
    return 0;
}

void lock_table_drop_handle(LockTable *table, Ino ino, const Handle *handle)
{
    FileLocks *locks = g_hash_table_lookup(table->files, &ino);
    if (!locks)
        return;
    for (size_t i = locks->held->len; i-- > 0;)
        if (held_at(locks, i)->through == handle)
            g_array_remove_index_fast(locks->held, i);
    changed(table, locks);
}

/* The lock that the owner of `lock` is waiting for, or NULL. */
static const Lock *blocker_of(LockTable *table, const Lock *lock)
{
    GHashTableIter iter;
    g_hash_table_iter_init(&iter, table->files);
    for (void *value; g_hash_table_iter_next(&iter, NULL, &value);) {
        const FileLocks *locks = value;
        for (const GList *link = locks->waiting.head; link; link = link->next) {
            const Op *waiter = link->data;
            if (same_owner(&waiter->lock, lock))
                return lock_table_conflict(table, locks->ino, &waiter->lock);
        }
    }
    return NULL;
}

bool lock_table_would_deadlock(LockTable *table, const Lock *lock, const Lock *blocker)
{
    for (unsigned i = 0; blocker && i < DEADLOCK_CHAIN_MAX; i++) {
        if (same_owner(blocker, lock))
            return true;
        blocker = blocker_of(table, blocker);
    }
    return false;
}

void lock_table_wait(LockTable *table, Op *op, OpStep again)
{
    FileLocks *locks = g_hash_table_lookup(table->files, &op->file->ino);
    op_wait(op, &locks->waiting, again);
}
