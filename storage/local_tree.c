/* Each call into LMDB first has its pages checked, and then runs under the fault guard. */
#include "storage/local_tree.h"

#include <errno.h>
#include <fcntl.h>
#include <lmdb.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "storage/fault_guard.h"
#include "storage/lmdb_pages.h"

/* Address space only, and the most that one file holds. Several hundred fit in a process. */
#define MAP_BYTES ((size_t)128 << 30)
#define LOCK_FILE_BYTES 8192
#define NEARLY_FULL_BYTES (1u << 20)

typedef struct {
    Tree tree;
    MDB_env *env;
    int fd;
    size_t page_bytes;
    int wedged; /* Atomic. A fault may have left the writers' lock held. */
} LocalTree;

typedef struct {
    TreeView view;
    LocalTree *tree;
    bool is_batch;
    bool faulted; /* It can only be ended. */
    MDB_txn *txn;
    MDB_cursor *cursor;
    LmdbPages *pages;
    const void *position; /* The key under the cursor, or NULL if unknown. */
} LocalView;

/* The arguments and the result of a guarded call. */
typedef struct {
    LocalView *view;
    MDB_cursor_op op;
    MDB_val key;
    MDB_val value;
    int code;
} LmdbCall;

static bool is_disk_full(const LocalTree *tree)
{
    struct statvfs status;
    return fstatvfs(tree->fd, &status) == 0 &&
           (uint64_t)status.f_bavail * status.f_frsize < NEARLY_FULL_BYTES;
}

static int translate(const LocalTree *tree, int code)
{
    switch (code) {
    case MDB_NOTFOUND:
        return -ENOENT;
    case MDB_READERS_FULL:
        return -EAGAIN;
    case MDB_MAP_FULL:
    case MDB_TXN_FULL:
    case EDQUOT:
        return -ENOSPC;
    case EIO: /* Also LMDB's word for a short write. */
        return is_disk_full(tree) ? -ENOSPC : -EIO;
    default:
        return code >= 0 ? -code : -EUCLEAN;
    }
}

static int call_lmdb(void (*work)(void *call), LmdbCall *call)
{
    LocalView *view = call->view;
    view->position = NULL;
    view->faulted = view->faulted || !guard_run(work, call);
    return view->faulted ? -EUCLEAN : translate(view->tree, call->code);
}

static MDB_val value_of(Slice slice)
{
    return (MDB_val){ slice.len, (void *)slice.data };
}

static void tree_clear(void *data)
{
    LocalTree *tree = data;
    /* The kernel keeps a list of the locks that a thread holds, so a held one must stay mapped. */
    if (tree->env && !tree->wedged)
        mdb_env_close(tree->env);
}

static void local_close(Tree *tree)
{
    g_atomic_rc_box_release_full(tree, tree_clear);
}

static int local_check(Tree *base)
{
    const LocalTree *tree = (LocalTree *)base;
    return lmdb_metas_are_sound(tree->fd, MAP_BYTES) ? 0 : -EUCLEAN;
}

static bool local_is_linked(Tree *tree)
{
    struct stat status;
    return fstat(((LocalTree *)tree)->fd, &status) < 0 || status.st_nlink > 0;
}

static void abort_work(void *context)
{
    LocalView *view = context;
    if (view->cursor)
        mdb_cursor_close(view->cursor);
    mdb_txn_abort(view->txn);
}

static void local_end(TreeView *base)
{
    LocalView *view = (LocalView *)base;
    bool ended = view->txn ? guard_run(abort_work, view) : !view->faulted;
    if (!ended && view->is_batch)
        g_atomic_int_set(&view->tree->wedged, true);
    lmdb_pages_free(view->pages);
    local_close(&view->tree->tree);
    g_free(view);
}

static void begin_work(void *context)
{
    LmdbCall *call = context;
    LocalView *view = call->view;
    MDB_dbi records = 0;
    call->code = mdb_txn_begin(view->tree->env, NULL, view->is_batch ? 0 : MDB_RDONLY, &view->txn);
    if (call->code == 0)
        call->code = mdb_dbi_open(view->txn, NULL, 0, &records);
    if (call->code == 0)
        call->code = mdb_cursor_open(view->txn, records, &view->cursor);
}

/* Beginning reads the meta pages, and a fault there leaves nothing to end the transaction by. */
static bool may_begin(LocalTree *tree, bool batch)
{
    struct stat status;
    if (batch)
        return !g_atomic_int_get(&tree->wedged) && local_check(&tree->tree) == 0;
    return fstat(tree->fd, &status) == 0 && (size_t)status.st_size >= 2 * tree->page_bytes;
}

static int local_begin(Tree *base, bool batch, TreeView **ret)
{
    LocalTree *tree = (LocalTree *)base;
    if (!may_begin(tree, batch))
        return -EUCLEAN;

    LocalView *view = g_new(LocalView, 1);
    *view = (LocalView){ { base->ops }, g_atomic_rc_box_acquire(tree), .is_batch = batch };
    int r = call_lmdb(begin_work, &(LmdbCall){ .view = view });
    if (r == 0) {
        /* A batch has the number after that of the pages which it starts from. */
        view->pages = lmdb_pages_new(tree->fd, tree->page_bytes, mdb_txn_id(view->txn) - batch);
        r = view->pages ? 0 : -EUCLEAN;
    }
    if (r < 0) {
        local_end(&view->view);
        return r;
    }
    *ret = &view->view;
    return 0;
}

static void commit_work(void *context)
{
    LmdbCall *call = context;
    mdb_cursor_close(g_steal_pointer(&call->view->cursor));
    call->code = mdb_txn_commit(call->view->txn);
    call->view->txn = NULL;
}

static int local_commit(TreeView *batch)
{
    LocalView *view = (LocalView *)batch;
    int r = call_lmdb(commit_work, &(LmdbCall){ .view = view });
    /* The pages that it did write would keep the disk full for everyone else. */
    uint64_t size = lmdb_pages_used_bytes(view->pages) + lmdb_pages_free_bytes(view->pages);
    if (r == -ENOSPC && local_check(&view->tree->tree) == 0 &&
        ftruncate(view->tree->fd, (off_t)size) < 0)
        r = -EIO;
    local_end(batch);
    return r;
}

static TreeSpace local_space(TreeView *base)
{
    const LmdbPages *pages = ((LocalView *)base)->pages;
    return (TreeSpace){ lmdb_pages_used_bytes(pages), lmdb_pages_free_bytes(pages) };
}

/* Faults here, under the guard, if it would fault in the caller's hands. */
static void touch(MDB_val bytes, size_t stride)
{
    const volatile uint8_t *data = bytes.mv_data;
    for (size_t at = 0; at < bytes.mv_size; at += stride)
        (void)data[at];
    if (bytes.mv_size > 0)
        (void)data[bytes.mv_size - 1];
}

static void move_work(void *context)
{
    LmdbCall *call = context;
    LocalView *view = call->view;
    bool seeks = call->op == MDB_SET_RANGE || call->op == MDB_SET_KEY;
    call->code = MDB_CORRUPTED;

    /* A step's key lies in the map, and so is read under the guard too. */
    if (!lmdb_pages_check(view->pages, slice_of(call->key.mv_data, call->key.mv_size),
                          LMDB_READ_OR_PUT))
        return;
    if (!seeks)
        call->key = (MDB_val){ 0 };
    call->code = mdb_cursor_get(view->cursor, &call->key, &call->value, call->op);
    if (call->code == 0) {
        touch(call->key, view->tree->page_bytes);
        touch(call->value, view->tree->page_bytes);
    }
}

static int move_cursor(LocalView *view, MDB_cursor_op op, Slice from, TreeRecord *ret)
{
    LmdbCall call = { .view = view, .op = op, .key = value_of(from) };
    int r = call_lmdb(move_work, &call);
    if (r < 0)
        return r;
    view->position = call.key.mv_data;
    ret->key = slice_of(call.key.mv_data, call.key.mv_size);
    ret->value = slice_of(call.value.mv_data, call.value.mv_size);
    return 0;
}

static int local_seek(TreeView *view, Slice key, TreeRecord *ret)
{
    return move_cursor((LocalView *)view, MDB_SET_RANGE, key, ret);
}

static int local_step(TreeView *base, bool forward, TreeRecord *record)
{
    LocalView *view = (LocalView *)base;
    if (view->position != record->key.data) {
        int r = move_cursor(view, MDB_SET_KEY, record->key, record);
        if (r < 0)
            return r == -ENOENT ? -EUCLEAN : r;
    }
    return move_cursor(view, forward ? MDB_NEXT : MDB_PREV, record->key, record);
}

static void put_work(void *context)
{
    LmdbCall *call = context;
    call->code = mdb_cursor_put(call->view->cursor, &call->key, &call->value, 0);
}

static int local_put(TreeView *batch, Slice key, Slice value)
{
    LmdbCall call = { .view = (LocalView *)batch, .key = value_of(key), .value = value_of(value) };
    return lmdb_pages_check(call.view->pages, key, LMDB_READ_OR_PUT) ? call_lmdb(put_work, &call)
                                                                     : -EUCLEAN;
}

static void remove_work(void *context)
{
    LmdbCall *call = context;
    call->code = mdb_del(call->view->txn, mdb_cursor_dbi(call->view->cursor), &call->key, NULL);
}

static int local_remove(TreeView *batch, Slice key)
{
    LmdbCall call = { .view = (LocalView *)batch, .key = value_of(key) };
    int r = lmdb_pages_check(call.view->pages, key, LMDB_DELETE) ? call_lmdb(remove_work, &call)
                                                                 : -EUCLEAN;
    return r == -ENOENT ? 0 : r;
}

static const TreeOps tree_ops = {
    .close = local_close,
    .check = local_check,
    .is_linked = local_is_linked,
    .begin = local_begin,
    .end = local_end,
    .commit = local_commit,
    .space = local_space,
    .seek = local_seek,
    .step = local_step,
    .put = local_put,
    .remove = local_remove,
};

/* LMDB maps this file. Left sparse, it would raise SIGBUS on a full disk. */
static int create_lock_file(const char *path)
{
    int fd = open(path, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno;
    int code = posix_fallocate(fd, 0, LOCK_FILE_BYTES);
    close(fd);
    return code;
}

static void assertion_failed(G_GNUC_UNUSED MDB_env *env, G_GNUC_UNUSED const char *message)
{
    guard_abandon();
}

static int open_environment(LocalTree *tree, const char *path)
{
    MDB_stat status = { 0 };
    int code = mdb_env_create(&tree->env);
    if (code == 0)
        code = mdb_env_set_assert(tree->env, assertion_failed);
    if (code == 0)
        code = mdb_env_set_mapsize(tree->env, MAP_BYTES);
    if (code == 0)
        code = mdb_env_open(tree->env, path, MDB_NOSUBDIR | MDB_NOTLS, 0600);
    if (code == 0)
        code = mdb_env_get_fd(tree->env, &tree->fd);
    if (code == 0)
        code = mdb_env_stat(tree->env, &status);
    tree->page_bytes = status.ms_psize;
    return code;
}

static int check_existing_file(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    bool sound = lmdb_metas_are_sound(fd, MAP_BYTES);
    close(fd);
    return sound ? 0 : -EUCLEAN;
}

int local_tree_open(const char *path, DiskFlags flags, Tree **ret)
{
    int r = check_existing_file(path);
    if (r < 0 && !(r == -ENOENT && (flags & DISK_CREATE)))
        return r;

    LocalTree *tree = g_atomic_rc_box_new0(LocalTree);
    tree->tree.ops = &tree_ops;

    /* Only our own threads share the lock file. Without a name it cannot be mistaken for that of
     * another file, once this one has been renamed or replaced. */
    g_autofree char *lock_path = g_strconcat(path, "-lock", NULL);
    int code = create_lock_file(lock_path);
    if (code == 0)
        code = open_environment(tree, path);
    unlink(lock_path);

    if (code != 0) {
        local_close(&tree->tree);
        return code == EDQUOT ? -ENOSPC : code > 0 ? -code : -EUCLEAN;
    }
    *ret = &tree->tree;
    return 0;
}
