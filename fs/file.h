/* fs/file.h: an inode that is in use on this mount, or a draft, and the handles that are open on
 * it.
 *
 * I1. All the updates to one inode are in one File, whichever handle they came through.
 * I2. While a flush is asked for or under way, other operations on the file wait. The flush in turn
 *     waits for the transactions that read the file. So none of them sees a change both in the
 *     layers and in the stored contents. */
#pragma once

#include "fs/layers.h"
#include "fs/op.h"

typedef struct Draft Draft;
typedef struct Flush Flush;

/* Hidden contents that lie under the layers in place of the inode's own, and that one small
 * transaction will put in their place. A draft has them, and so does an update that has outgrown a
 * transaction. */
typedef struct {
    Inode inode;
    bool stored;         /* Part is committed, with a side record and a garbage record. */
    LayersCursor cursor; /* How much of the layers that part has. */
    Contents source;     /* For an update: what is copied first... */
    uint64_t copied;
    uint64_t copy_end;
} Shadow;

/* What spool.c keeps for each file. */
typedef struct {
    Chunk *open;
    GList open_link;
    unsigned uploading;
    uint64_t uploads;
    Micros unpinned_since; /* When the oldest upload without a reference began, or 0. */
    uint64_t pins;         /* The id of the contents that hold such references, or 0. */
    uint64_t pin_count;
} Spool;

struct File {
    Fs *fs;
    Ino ino;
    unsigned references;
    GList link;
    GQueue handles;
    Micros opened_at;

    Draft *draft;
    Shadow *shadow;

    /* What is not committed. */
    bool dirty;
    Layers *layers;
    Spool spool;
    int64_t mtime;
    int64_t ctime;
    bool drops_privileges; /* It was written by other than root. */
    int error;             /* Part of it is lost, so none of it may be committed. */
    Timer *append_timer;

    /* Versions after the first of these, up to the second, were committed from here. */
    uint64_t foreign_version;
    uint64_t own_version;

    unsigned sharers;
    Flush *flush;
    GQueue waiting;
};

struct Handle {
    File *file; /* Referenced. It changes when a draft is committed. */
    unsigned references;
    GList link;
    uint64_t generation; /* The last that it read. */
    bool writes;
    bool replacing;
    bool has_replaced; /* Its draft is committed. It may be on its way to being released. */
    int commit_error;  /* What was written through it has been lost... */
    int write_error;   /* ...and no write has said so yet. */
    uint64_t reported_losses;

    uint64_t read_end; /* Where the last read ended... */
    uint64_t streak;   /* ...and how many bytes have been read in sequence. */
    uint64_t read_ahead_end;
};

/* These two return a reference. */
File *file_new(Fs *fs, Ino ino);
File *file_get(Fs *fs, Ino ino);
/* The inode's File if it is in use, or NULL. */
File *file_find(Fs *fs, Ino ino);
File *file_ref(File *file);
void file_unref(File *file);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(File, file_unref)
/* Frees it with its handles, whoever refers to it. For fs_free(). */
void file_destroy(File *file);

Handle *handle_new(File *file, uint64_t generation, bool writes);
Handle *handle_ref(Handle *handle);
void handle_unref(Handle *handle);
void handle_move(Handle *handle, File *to);

/* Sets op->file. Returns true if the operation may go on. Otherwise `again` is called after the
 * flush, and must find the file anew. */
bool file_enter(Op *op, File *file, OpStep again);
/* The same for the file or draft that op->ref means. */
bool file_enter_ref(Op *op, OpStep again);
/* As op_run(), for an operation that has entered. No flush runs until `then` has returned. */
void file_run(Op *op, OpBody body, OpThen then);

/* One generation of a file, as this mount sees it. */
typedef struct {
    Inode inode;          /* The size and the contents are those under the layers. */
    const Layers *layers; /* NULL for a generation that has been replaced. */
    Attr attr;
} View;

int file_view(Txn *txn, const File *file, FileRef ref, View *ret);

/* Notes a write or a truncation by the caller. */
void file_modified(File *file, Caller caller);
void file_truncate(File *file, uint64_t size, Caller caller);
/* Gives the inode the times and the mode that follow from what is not committed. */
void file_stamp(const File *file, Inode *inode);
/* Forgets all that is not committed. */
void file_reset(File *file);
