/* storage/blob_internal.h: the parts of the blob store, and how they call each other.
 *
 * Each part owns its unfinished jobs and calls, so that freeing it is a clean crash. */
#pragma once

#include "storage/blob_file.h"
#include "storage/blob_store.h"

typedef struct BlobWriter BlobWriter;
typedef struct BlobReader BlobReader;
typedef struct BlobSpreader BlobSpreader;
typedef struct BlobRepairer BlobRepairer;
typedef struct BlobSweeper BlobSweeper;
typedef struct BlobReaper BlobReaper;

struct BlobStore {
    Loop *loop;
    Endpoint *endpoint;
    Disk *disk;
    uint32_t node;
    GHashTable *shards; /* Blobs, by shard. */
    Micros quiet_until; /* For blobs_complain(). */

    BlobWriter *writer;
    BlobReader *reader;
    BlobSpreader *spreader;
    BlobRepairer *repairer;
};

/* For blob_checker.c. */
typedef struct {
    bool found;
    BlobId id;
    uint32_t size;
    int error;
    BlobChecked done;
    void *context;
} BlobCheck;

struct Blobs {
    BlobStore *store;
    uint32_t shard;
    Table *table;
    BlobDirectory directory;
    Peer *peers[REPLICAS_MAX - 1]; /* The other members, on LANE_BULK. */
    size_t peer_count;
    bool loaded;

    GHashTable *jobs;  /* The writer's, by id. */
    GHashTable *wants; /* The repairer's, by id. */
    size_t source;     /* The peer that repairs ask first. */
    BlobSweeper *sweeper;
    BlobReaper *reaper;
    BlobCheck check;
};

/* blob_store.c */

/* NULL if this node has no replica of `shard`. */
Blobs *blob_store_find(BlobStore *store, uint32_t shard);
/* Logs a fault, but at most one every few seconds. */
void blobs_complain(Blobs *blobs, BlobId id, const char *action, int error);
/* Stores a copy that a leader spreads. Returns as blob_write() does. */
int blobs_take(Blobs *blobs, BlobId id, GBytes *data, bool durable, BlobsDone done, void *context);
void blobs_file_arrived(Blobs *blobs, BlobId id);
/* `damaged` if a file may be there that looks sound and is not. */
void blobs_file_lost(Blobs *blobs, BlobId id, bool damaged);

/* blob_catalogue.c: the rows. */

/* Returns 0 or -EUCLEAN. */
int catalogue_scan_bucket(Blobs *blobs, unsigned bucket, BlobVisitor visit, void *context);
/* The same for all blobs that come after one, or for all if that is NULL. */
int catalogue_scan_after(Blobs *blobs, const BlobId *after, BlobVisitor visit, void *context);
/* Whether the table's file has the blob's row, or its absence, as it is now. */
bool catalogue_is_checkpointed(Blobs *blobs, BlobId id);

/* blob_writer.c: every change to a file. Those of one blob run in order. */

BlobWriter *blob_writer_new(Loop *loop);
void blob_writer_free(BlobWriter *writer);
/* Returns 0 and calls `done` later with 0, -ENOSPC or -EIO; or returns -EAGAIN or -EMSGSIZE. */
int blob_write(Blobs *blobs, BlobId id, GBytes *data, bool durable, BlobsDone done, void *context);
void blob_adopt(Blobs *blobs, BlobId id);
void blob_remove(Blobs *blobs, BlobId id, BlobsDone done, void *context);
/* While this holds, what the disk shows of the blob proves nothing. */
bool blob_is_changing(Blobs *blobs, BlobId id);
/* The bytes of a write that has not finished, or NULL. */
GBytes *blob_being_written(Blobs *blobs, BlobId id);

/* blob_reader.c: answers message_blob_read. */

BlobReader *blob_reader_new(BlobStore *store);
void blob_reader_free(BlobReader *reader);

/* blob_spreader.c: blobs_spread(), at both ends. */

BlobSpreader *blob_spreader_new(BlobStore *store);
void blob_spreader_free(BlobSpreader *spreader);

/* blob_repairer.c: fetches the listed blobs that are missing or damaged. */

BlobRepairer *blob_repairer_new(Loop *loop);
void blob_repairer_free(BlobRepairer *repairer);
/* Unless `damaged`, it first looks whether the file is there after all. */
void repair_want(Blobs *blobs, BlobId id, uint32_t size, bool damaged);
/* Whether a sweep is worth while. Wants that do not fit are left to the next one. */
bool repair_has_room(const Blobs *blobs);
void repair_forget(Blobs *blobs, BlobId id);
/* For a new catalogue. The others stay, because no sweep would find a damaged file again. */
void repair_forget_unlisted(Blobs *blobs);

/* blob_sweeper.c: compares the files with the catalogue, after a load and then hourly. */

BlobSweeper *blob_sweeper_new(Blobs *blobs);
void blob_sweeper_free(BlobSweeper *sweeper);
void sweeper_restart(BlobSweeper *sweeper);
/* A missing blob went unrecorded: sweep again once repairs have made room. */
void sweeper_owe(BlobSweeper *sweeper);
/* Whether blobs may be missing that nobody has recorded. */
bool sweeper_is_owed(const BlobSweeper *sweeper);

/* blob_reaper.c: removes the files that have no row. */

BlobReaper *blob_reaper_new(Blobs *blobs);
void blob_reaper_free(BlobReaper *reaper);
/* Keeps the file for a full grace from now, unless the blob is listed first. */
void reaper_hold(BlobReaper *reaper, BlobId id);
/* Holds a file without a row, if it is news. */
void reaper_notice(BlobReaper *reaper, BlobId id);
void reaper_set_present(BlobReaper *reaper, BlobId id, bool present);
/* Returns whether the file is known to be here. */
bool reaper_listed(BlobReaper *reaper, BlobId id);
void reaper_unlisted(BlobReaper *reaper, BlobId id);
/* The catalogue was replaced, so that an absent row no longer means what it did. */
void reaper_distrust(BlobReaper *reaper);
