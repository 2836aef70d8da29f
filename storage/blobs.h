/* storage/blobs.h: a replica's immutable, reference-counted blobs. Event loop only.
 *
 * A blob's bytes go straight to a file on each replica. Only its catalogue row, in the table,
 * passes through the log.
 *
 * I1. A majority holds a blob's file before the blob is listed in the catalogue.
 * I2. A replica that lacks a listed file, or finds it damaged, fetches it from a peer.
 * I3. A file is removed only after a checkpoint in which its blob is no longer listed. */
#pragma once

#include "net/rpc.h"
#include "storage/table.h"

#define BLOB_SIZE_MAX (4u << 20)

typedef struct Blobs Blobs;

/* Chosen by the writer, and never used for other bytes. */
typedef struct {
    uint64_t origin;
    uint64_t serial;
} BlobId;
extern const Schema blob_id_schema;
guint blob_id_hash(const void *id);
gboolean blob_id_equal(const void *a, const void *b);

typedef struct {
    uint32_t size;
    int64_t references;
    Timestamp listed_at;
    Timestamp released_at; /* When `references` last fell; 0 if it never has. */
} BlobInfo;

/* Leader only. Stores `data` here and on the other members, synced if `durable`. `done` gets 0
 * once a majority holds it, else -ENOSPC, -EIO, or -EAGAIN if it is worth trying again. It waits a
 * little for the rest, so that writers go at the pace of a healthy shard's slowest disk. Repeats
 * are harmless. `done` is never called inside this call, nor after the store is freed. */
typedef void (*BlobsDone)(int error, void *context);
void blobs_spread(Blobs *blobs, BlobId id, GBytes *data, bool durable, BlobsDone done,
                  void *context);

/* Returns 0, -ENOENT or -EUCLEAN. */
int blobs_lookup(Blobs *blobs, BlobId id, BlobInfo *ret);

/* These three change the catalogue, so call them only while applying a log entry. Listing a blob
 * twice, or changing one that is not listed, does nothing. Each returns 0 or -EUCLEAN. */
int blobs_list(Blobs *blobs, BlobId id, uint32_t size, Timestamp time);
int blobs_reference(Blobs *blobs, BlobId id, int64_t change, Timestamp time);
int blobs_unlist(Blobs *blobs, BlobId id);

/* Visits the listed blobs without references until `visit` returns false. Returns 0 or -EUCLEAN. */
typedef bool (*BlobVisitor)(BlobId id, const BlobInfo *info, void *context);
int blobs_scan_unreferenced(Blobs *blobs, BlobVisitor visit, void *context);

/* How many listed blobs this replica has yet to fetch. At least 1 while it is still finding out. */
size_t blobs_missing(const Blobs *blobs);

/* Any replica answers this, on LANE_BULK, with the checked bytes as the reply's payload. */
typedef struct {
    uint32_t shard;
    BlobId id;
    uint32_t offset;
    uint32_t length;
} BlobRead;

typedef struct {
    int32_t error; /* 0, -ENOENT, -ERANGE, -EUCLEAN, -EIO, or -EAGAIN when busy. */
} BlobReadReply;
extern const MessageType message_blob_read;
