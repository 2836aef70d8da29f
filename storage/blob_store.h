/* storage/blob_store.h: a node's blobs, as its store and replicas manage them. Event loop only.
 *
 * The BlobStore answers the blob messages of every shard, and bounds their memory and disk work. */
#pragma once

#include "storage/disk.h"
#include "storage/store.h"

typedef struct BlobStore BlobStore;

/* Borrows the endpoint and the disk. Touches no file. */
BlobStore *blob_store_new(Endpoint *endpoint, Disk *disk, uint32_t node);

/* Frees every Blobs too, so call it before freeing their tables. Writes nothing and calls no
 * callback. Offloaded work must be over, or never run. */
void blob_store_free(BlobStore *store);

/* Blobs leave this much of a disk free, so that the journal and the tables can go on. */
uint64_t blob_store_reserve(uint64_t total_bytes);

/* The barrier: a log entry counts as synced here only after the blobs taken before it.
 *
 * Returns true, and never calls `done`, if every blob that this node has acknowledged is synced.
 * Otherwise syncs those at once and calls `done`. A blob that fails to sync is discarded and
 * fetched again, and `done` gets -EIO. */
bool blob_store_sync(BlobStore *store, BlobsDone done, void *context);

/* Keeps its files in `directory`/blobs; `directory` must exist. Copies `members`, this node among
 * them. Borrows `table`. Serves and takes blobs at once, but repairs and removes nothing before
 * blobs_load(). The store owns the result. */
Blobs *blobs_open(BlobStore *store, uint32_t shard, const char *directory, Table *table,
                  const Member *members, size_t count, GError **error);

/* The table was opened, replaced or rewound: call this before the machine's load(). Starts
 * comparing the catalogue with the files, in the background, and clears blobs_set_current(). */
void blobs_load(Blobs *blobs);

/* Whether the replica is in touch with a leader, not recovering, and has applied about all that is
 * committed. Only then are files without a catalogue row removed. Cheap to repeat. */
void blobs_set_current(Blobs *blobs, bool current);

/* Call this when table_write() has succeeded: the files of unlisted blobs can go. */
void blobs_checkpointed(Blobs *blobs);

/* A place in the catalogue. All zero at its start. */
typedef struct {
    bool begun;
    BlobId last;
} BlobCursor;

/* Reads the whole of the next listed blob, and starts a repair if it is damaged or missing. One
 * call at a time. Returns 0 and calls `done` later; or -ENOENT at the end, or -EUCLEAN. */
typedef void (*BlobChecked)(bool faulty, size_t bytes, void *context);
int blobs_check_next(Blobs *blobs, BlobCursor *cursor, BlobChecked done, void *context);

/* The blobs that blobs_missing() counts, by how their repairs are going. */
typedef struct {
    size_t under_way;
    size_t lost;    /* Every other member has said, again and again, that it has no good copy. */
    size_t blocked; /* By members that do not answer, or by... */
    int disk_error; /* ...this, with which our own disk keeps failing. */
} BlobRepairs;

BlobRepairs blobs_repairs(const Blobs *blobs);
/* Forgets which repairs have failed so far. */
void blobs_retry_repairs(Blobs *blobs);
