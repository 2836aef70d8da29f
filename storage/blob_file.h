/* storage/blob_file.h: one replica's blob files. These calls block. Any thread may make them, but
 * only one at a time may change a given blob.
 *
 *     blobs/incoming/ID    being written, or not yet synced
 *     blobs/XX/ID          whole and synced; XX is the blob's bucket
 *
 * A file is a header of 4096 bytes and then the blob, padded with zeros to a multiple of 4096. The
 * header is big-endian numbers of 8 bytes:
 *
 *     checksum of the rest, "hacfsblb", version, origin, serial, size, a checksum for each block
 *
 * I1. No byte is returned unless its block's checksum, which covers the id and position, holds.
 * I2. A file is synced before it leaves incoming/, so only those there can be torn. */
#pragma once

#include "storage/blobs.h"
#include "storage/disk.h"

#define BLOB_FORMAT 1
#define BLOB_BLOCK_BYTES (64u << 10)
#define BLOB_BUCKETS 256

typedef struct {
    Disk *disk;
    char *path;
    int durable_buckets[BLOB_BUCKETS]; /* Atomic flags: the directory is known to be synced. */
    int warned_of_format;              /* Atomic. */
} BlobDirectory;

/* Buckets keep directories small. A writer's consecutive blobs mostly share one. */
unsigned blob_bucket(BlobId id);

#define BLOB_ID_FORMAT "%016" G_GINT64_MODIFIER "x-%016" G_GINT64_MODIFIER "x"

/* Durably creates the directory and its incoming/, if they are missing. */
int blob_directory_create(const BlobDirectory *directory);

/* These append to an array of BlobId, and pass over foreign names. */
int blob_directory_list_incoming(const BlobDirectory *directory, GArray *ids);
int blob_directory_list_bucket(const BlobDirectory *directory, unsigned bucket, GArray *ids);
/* Sets the flags of the buckets that exist. */
int blob_directory_list_buckets(const BlobDirectory *directory, bool exists[BLOB_BUCKETS]);

/* Unless `durable`, the file stays in incoming/ until blob_file_settle(). */
int blob_file_write(BlobDirectory *directory, BlobId id, Slice data, bool durable);

/* Syncs an incoming file and moves it to its bucket, or removes it if the sync fails. Returns 0
 * also if there is none. */
int blob_file_settle(BlobDirectory *directory, BlobId id);

/* The same for a file that an earlier run left, which is checked first. */
int blob_file_adopt(BlobDirectory *directory, BlobId id);

/* Returns 0, -ENOENT, -ERANGE, -EUCLEAN, -EPROTONOSUPPORT or the disk's error. With a `length` of 0
 * it checks the header and the file's size. */
int blob_file_read(BlobDirectory *directory, BlobId id, uint32_t offset, uint32_t length,
                   GBytes **ret);

int blob_file_remove(const BlobDirectory *directory, BlobId id);
