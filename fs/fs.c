#include "fs/block_cache.h"
#include "fs/draft.h"
#include "fs/holds.h"
#include "fs/lock_table.h"
#include "fs/numbering.h"
#include "fs/space.h"
#include "fs/spool.h"

Fs *fs_new(Client *client, const FsHooks *hooks, void *context)
{
    Fs *fs = g_new0(Fs, 1);
    fs->client = client;
    fs->loop = client_loop(client);
    fs->hooks = *hooks;
    fs->hooks_context = context;
    fs->files_by_ino = g_hash_table_new(g_int64_hash, g_int64_equal);
    fs->blocks = block_cache_new(client);
    fs->drafts = drafts_new();
    fs->holder = holder_new(fs);
    fs->locks = lock_table_new();
    fs->numbering = numbering_new(fs);
    fs->space = space_gauge_new();
    fs->spooler = spooler_new();
    return fs;
}

void fs_free(Fs *fs)
{
    fs->client = NULL;
    while (fs->ops.head)
        op_free(fs->ops.head->data);
    spooler_drop_uploads(fs->spooler);
    while (fs->files.head)
        file_destroy(fs->files.head->data);

    spooler_free(fs->spooler);
    space_gauge_free(fs->space);
    numbering_free(fs->numbering);
    lock_table_free(fs->locks);
    holder_free(fs->holder);
    drafts_free(fs->drafts);
    block_cache_free(fs->blocks);
    g_hash_table_unref(fs->files_by_ino);
    g_free(fs);
}

void fs_drain(Fs *fs, Callback idle, void *context)
{
    if (g_queue_is_empty(&fs->ops)) {
        idle(context);
        return;
    }
    fs->idle = idle;
    fs->idle_context = context;
}

uint64_t fs_new_id(Fs *fs)
{
    return loop_random(fs->loop) | 1ull << 63;
}

void fs_report_change(Fs *fs, Ino ino)
{
    fs->hooks.changed(ino, fs->hooks_context);
}

Change fs_explain_key(Key key)
{
    Change change = { 0 };
    if (key_name_is_attributes(key.name))
        change.attributes = key.group;
    else if (key_name_is_entry(key.name, &change.entry.name))
        change.entry.directory = key.group;
    return change;
}

static void put_directory(Txn *txn, Op *op, Ino ino, Place place, uint32_t mode, Caller owner)
{
    int64_t now = fs_now(op->fs);
    inode_put(txn, ino,
              &(Inode){ .mode = S_IFDIR | mode,
                        .uid = owner.uid,
                        .gid = owner.gid,
                        .atime = now,
                        .mtime = now,
                        .ctime = now,
                        .parent = place.directory });
    if (place.name.len > 0)
        value_put(txn, entry_key(txn_arena(txn), place), &entry_schema, &(Entry){ ino, S_IFDIR });
}

static int attach_body(Txn *txn, Op *op)
{
    Format format;
    int r = value_get(txn, format_key(), &format_schema, &format);
    if (r == 0) {
        op->outcome.format = format.version;
        return format.version == FORMAT_VERSION ? 0 : -EPROTONOSUPPORT;
    }
    if (r != -ENOENT)
        return r;

    value_put(txn, format_key(), &format_schema, &(Format){ FORMAT_VERSION });
    put_directory(txn, op, ROOT_INO, (Place){ .directory = ROOT_INO }, 0755, op->caller);
    put_directory(txn, op, CONTROL_INO, (Place){ ROOT_INO, slice_of_string(CONTROL_NAME) }, 0555,
                  op->caller);
    put_directory(txn, op, ABORTED_INO, (Place){ CONTROL_INO, slice_of_string("aborted") },
                  S_ISVTX | 0777, op->caller);
    txn_add(txn, counters_key(CONTROL_INO), DIRECTORY_SUBDIRECTORIES, 1);
    return 0;
}

void fs_attach(Op *op)
{
    op_run_durably(op, attach_body, op_finish);
}

int fs_take_losses(Fs *fs, uint64_t *reported)
{
    uint64_t before = *reported;
    *reported = fs->reported_losses = client_losses(fs->client);
    return *reported == before ? 0 : -EIO;
}

static void synced(int error, void *context)
{
    Op *op = context;
    op_finish(op, error < 0 ? error : fs_take_losses(op->fs, &op->fs->reported_losses));
}

void fs_sync(Op *op)
{
    client_sync(op->fs->client, synced, op);
}
