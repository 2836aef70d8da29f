/* fs/fs.h: the file model: what one mount does, as operations on the volume. Event loop only.
 *
 * I1. An operation on names or attributes is one transaction.
 * I2. A draft is hidden from all but its opener's family until it is committed, whole.
 * I3. Updates are seen here at once, and elsewhere all together when they are committed.
 * I4. Permissions are the caller's to check, except under /.hacfs.
 *
 * Each fs_*() that takes an Op starts it and takes it over. Its `done` is called once, maybe before
 * that function returns. Arguments are borrowed only until the function returns. */
#pragma once

#include "commit/client.h"
#include "fs/types.h"

typedef struct Fs Fs;
typedef struct Op Op;
typedef struct Handle Handle;

/* A hook must not start an operation. */
typedef struct {
    /* Whether the caller `pid` may see the drafts that `opener` has opened. */
    bool (*is_family)(uint32_t pid, uint32_t opener, void *context);
    /* This mount has changed the inode's attributes or contents. */
    void (*changed)(Ino ino, void *context);
    /* A draft was committed under another number than it had: it met a file of the same name. */
    void (*renumbered)(FileRef draft, Ino ino, void *context);
} FsHooks;

Fs *fs_new(Client *client, const FsHooks *hooks, void *context);
/* Call right after client_free(). Drops operations and handles without calling back. */
void fs_free(Fs *fs);
/* Calls `idle` once no operation is under way, maybe before it returns. */
void fs_drain(Fs *fs, Callback idle, void *context);

typedef struct {
    uint64_t total_bytes;
    uint64_t free_bytes;
} Capacity;

/* Each operation says which parts it fills. They are valid until `done` returns. */
typedef struct {
    int error; /* 0 or a negative errno. */
    Attr attr;
    Micros trusted_for; /* How long `attr`, and the name that led to it, may be cached. */
    Handle *handle;
    GBytes *data;
    GArray *entries; /* Of DirectoryEntry. */
    bool more;
    Ino parent;
    Ino moved[2];
    Lock lock;
    Capacity space;
    uint32_t format;
} Outcome;

typedef void (*OpDone)(const Outcome *outcome, void *context);

Op *op_new(Fs *fs, Caller caller, OpDone done, void *context);
/* Ends it with -EINTR, maybe before this returns, if it can still be sure to have no effect. */
void op_cancel(Op *op);

/* The volume */

/* Comes first. Makes the root, for the caller, on a fresh volume. Fails with -EPROTONOSUPPORT, and
 * gives `format`, if the volume's is unknown. */
void fs_attach(Op *op);
/* Gives `space`, after replication. */
void fs_statfs(Op *op);
/* Waits until this mount's commits are on disk. */
void fs_sync(Op *op);

/* Names. Those that find or make an inode give `attr`. */

void fs_lookup(Op *op, Place place);
/* Makes anything that is not opened at once: a directory, a symbolic link, a node. */
void fs_make(Op *op, Place place, const NewInode *inode);
void fs_link(Op *op, FileRef file, Place place);
void fs_unlink(Op *op, Place place);
void fs_rmdir(Op *op, Place place);

typedef enum {
    RENAME_KIND_REPLACE,
    RENAME_KIND_NO_REPLACE,
    RENAME_KIND_EXCHANGE,
} RenameKind;

/* Gives the inodes that have `moved`: from `from`, and in an exchange from `to`. */
void fs_rename(Op *op, Place from, Place to, RenameKind kind);

/* Gives `parent`, and a batch of the `entries` that follow `after`, in order and from one instant.
 * If `more`, go on after the name in `data`. */
void fs_list(Op *op, Ino directory, Slice after);

/* Attributes. A file or generation that has been collected gives -ESTALE. */

void fs_getattr(Op *op, FileRef file);
/* A new size is an update if it comes through a `handle`, and is otherwise committed at once. */
void fs_setattr(Op *op, FileRef file, Handle *handle, const AttrChange *change);
/* Gives `data`. */
void fs_readlink(Op *op, Ino ino);

/* Contents */

typedef enum {
    OPEN_WRITE = 1 << 0,
    OPEN_TRUNCATE = 1 << 1,
    OPEN_EXCLUSIVE = 1 << 2, /* For fs_create(). */
    OPEN_DRAFT = 1 << 3,     /* For fs_create(): start a draft, whose opener is the caller. */
} OpenFlag;

/* These give `handle` and `attr`. If the name is taken, fs_create() fails with -EEXIST, and unless
 * it is OPEN_EXCLUSIVE gives the `attr` of what has it. */
void fs_open(Op *op, FileRef file, unsigned flags);
void fs_create(Op *op, Place place, uint32_t mode, unsigned flags);
/* Starts an empty draft of an existing file. `name` is what to call it if it is abandoned. */
void fs_replace(Op *op, FileRef file, Slice name);

/* A handle that was opened to replace the file does not count, even after its commit. */
bool fs_is_open_for_update(Fs *fs, Ino ino);

/* Gives `data`, which is short only at the end of the file. */
void fs_read(Op *op, Handle *handle, FileRef file, uint64_t offset, size_t length);

#define FS_WRITE_MAX (1u << 20)
#define FS_APPEND UINT64_MAX
/* `offset` may be FS_APPEND. Waits while too much is buffered. */
void fs_write(Op *op, Handle *handle, uint64_t offset, Slice data);

/* Commits the file's draft or its updates. Also reports an earlier loss of what was written through
 * `handle`, until a durable commit has done so. */
void fs_commit(Op *op, Handle *handle, bool durable);
/* Dooms the draft that `handle` is replacing with: its commit fails with `reason`, and it goes to
 * /.hacfs/aborted instead. */
void handle_spoil(Handle *handle, int reason);
/* Commits what is left, gives up the locks taken through `handle`, and frees it. */
void fs_release(Op *op, Handle *handle);

/* Whether it opened a draft that is still to be committed or abandoned. */
bool handle_is_replacing(const Handle *handle);
/* How many bytes that draft has. */
uint64_t handle_draft_size(const Handle *handle);
/* Whether it may write, other than to a draft: then each close is to commit. */
bool handle_is_updating(const Handle *handle);

/* Locks, among the users of this mount. */

/* Takes a lock, after committing a draft, or gives one up, after committing updates. Fails with
 * -EAGAIN if it may not `wait`, and with -EDEADLK if it would for ever. */
void fs_lock(Op *op, Handle *handle, const Lock *lock, bool wait);
/* Gives a `lock` that stands in the way, or one of LOCK_KIND_NONE. */
void fs_test_lock(Op *op, Handle *handle, const Lock *lock);
/* For close(): gives up the owner's fcntl() locks on the file. */
void fs_drop_locks(Handle *handle, uint64_t owner);

/* Caching */

typedef struct {
    Ino attributes; /* The inode whose attributes or contents change, or 0. */
    Place entry;    /* The name that changes, or zeros. It points into the key. */
} Change;

/* What a write of `key`, as a RevokeHook reports it, means for those who cache files. */
Change fs_explain_key(Key key);
