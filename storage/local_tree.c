#include "storage/local_tree.h"

#include <errno.h>
#include <fcntl.h>
#include <lmdb.h>
#include <sys/statvfs.h>
#include <unistd.h>

/* Address space only, and the most that one file holds. Several hundred fit in a process. */
#define MAP_BYTES ((size_t)128 << 30)
#define LOCK_FILE_BYTES 8192
#define NEARLY_FULL_BYTES (1u << 20)

typedef struct {
    Tree tree;
    MDB_env *env;
} LocalTree;

typedef struct {
    TreeView view;
    LocalTree *tree;
    MDB_txn *txn;
    MDB_cursor *cursor;
    const void *position; /* The key under the cursor, or NULL if unknown. */
} LocalView;

static bool is_disk_full(MDB_env *env)
{
    int fd = -1;
    struct statvfs status;
    return mdb_env_get_fd(env, &fd) == 0 && fstatvfs(fd, &status) == 0 &&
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
        return is_disk_full(tree->env) ? -ENOSPC : -EIO;
    default:
        return code >= 0 ? -code : -EUCLEAN;
    }
}

static MDB_val value_of(Slice slice)
{
    return (MDB_val){ slice.len, (void *)slice.data };
}

static void tree_clear(void *data)
{
    LocalTree *tree = data;
    if (tree->env)
        mdb_env_close(tree->env);
}

static void local_close(Tree *tree)
{
    g_atomic_rc_box_release_full(tree, tree_clear);
}

static void local_end(TreeView *base)
{
    LocalView *view = (LocalView *)base;
    if (view->cursor)
        mdb_cursor_close(view->cursor);
    if (view->txn)
        mdb_txn_abort(view->txn);
    local_close(&view->tree->tree);
    g_free(view);
}

static int local_begin(Tree *tree, bool batch, TreeView **ret)
{
    LocalView *view = g_new0(LocalView, 1);
    view->view.ops = tree->ops;
    view->tree = g_atomic_rc_box_acquire((LocalTree *)tree);

    MDB_dbi records = 0;
    int code = mdb_txn_begin(view->tree->env, NULL, batch ? 0 : MDB_RDONLY, &view->txn);
    if (code == 0)
        code = mdb_dbi_open(view->txn, NULL, 0, &records);
    if (code == 0)
        code = mdb_cursor_open(view->txn, records, &view->cursor);
    if (code != 0) {
        int r = translate(view->tree, code);
        local_end(&view->view);
        return r;
    }
    *ret = &view->view;
    return 0;
}

static int local_commit(TreeView *batch)
{
    LocalView *view = (LocalView *)batch;
    mdb_cursor_close(g_steal_pointer(&view->cursor));
    int r = translate(view->tree, mdb_txn_commit(g_steal_pointer(&view->txn)));
    local_end(batch);
    return r;
}

static int move_cursor(LocalView *view, MDB_cursor_op op, Slice sought, TreeRecord *ret)
{
    MDB_val key = value_of(sought);
    MDB_val value = { 0 };
    view->position = NULL;
    int r = translate(view->tree, mdb_cursor_get(view->cursor, &key, &value, op));
    if (r < 0)
        return r;
    view->position = key.mv_data;
    ret->key = slice_of(key.mv_data, key.mv_size);
    ret->value = slice_of(value.mv_data, value.mv_size);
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
    return move_cursor(view, forward ? MDB_NEXT : MDB_PREV, (Slice){ 0 }, record);
}

static int local_put(TreeView *batch, Slice key, Slice value)
{
    LocalView *view = (LocalView *)batch;
    MDB_val stored_key = value_of(key);
    MDB_val stored_value = value_of(value);
    view->position = NULL;
    return translate(view->tree, mdb_cursor_put(view->cursor, &stored_key, &stored_value, 0));
}

static int local_remove(TreeView *batch, Slice key)
{
    LocalView *view = (LocalView *)batch;
    MDB_val stored_key = value_of(key);
    view->position = NULL;
    int code = mdb_del(view->txn, mdb_cursor_dbi(view->cursor), &stored_key, NULL);
    return code == MDB_NOTFOUND ? 0 : translate(view->tree, code);
}

static const TreeOps tree_ops = {
    .close = local_close,
    .begin = local_begin,
    .end = local_end,
    .commit = local_commit,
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

static int open_environment(LocalTree *tree, const char *path)
{
    int code = mdb_env_create(&tree->env);
    if (code == 0)
        code = mdb_env_set_mapsize(tree->env, MAP_BYTES);
    if (code == 0)
        code = mdb_env_open(tree->env, path, MDB_NOSUBDIR | MDB_NOTLS, 0600);
    return code;
}

int local_tree_open(const char *path, DiskFlags flags, Tree **ret)
{
    if (!(flags & DISK_CREATE) && access(path, F_OK) < 0)
        return -errno;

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
        return code > 0 ? -code : -EUCLEAN;
    }
    *ret = &tree->tree;
    return 0;
}
