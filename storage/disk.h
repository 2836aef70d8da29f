/* storage/disk.h: the seam for everything that a node stores.
 *
 * Programs supply a directory (storage/local_disk.h); the simulator supplies memory that loses
 * power. Calls are synchronous and thread-safe, so make the slow ones from loop_offload() jobs.
 * Paths are relative to the node's directory, which is ".". Errors are negative errno.
 *
 * I1. What a call has written survives a killed process.
 * I2. A power cut keeps a file's bytes and size only as of disk_sync(), and a name's creation,
 *     renaming or removal only as of disk_sync_directory(). Later changes may be kept in any part.
 * I3. After a failed sync the unsynced bytes may be gone for good, whatever a later sync says. */
#pragma once

#include <sys/types.h>

#include "net/slice.h"

#define DISK_ALIGNMENT 4096
#define DISK_PARTS_MAX 16

typedef struct Disk Disk;
typedef struct DiskFile DiskFile;

/* Files are always open for both reading and writing. */
typedef enum {
    DISK_EXISTING = 0,
    DISK_CREATE = 1 << 0,
    DISK_EXCLUSIVE = 1 << 1, /* With DISK_CREATE: -EEXIST if the name is taken. */
    DISK_TRUNCATE = 1 << 2,
    /* Bypass the page cache where the filesystem can. Addresses, lengths and offsets must then be
     * multiples of DISK_ALIGNMENT. It does not replace disk_sync(). */
    DISK_DIRECT = 1 << 3,
} DiskFlags;

int disk_open(Disk *disk, const char *path, DiskFlags flags, DiskFile **ret);
void disk_close(DiskFile *file); /* Accepts NULL. */
G_DEFINE_AUTOPTR_CLEANUP_FUNC(DiskFile, disk_close)

/* Returns how many bytes were read, which is less than `length` only at the end of the file. */
ssize_t disk_read(DiskFile *file, void *buffer, size_t length, uint64_t offset);

/* Return 0 once everything is written. After an error, any prefix may have been. */
int disk_write(DiskFile *file, Slice bytes, uint64_t offset);
int disk_write_parts(DiskFile *file, const Slice *parts, size_t count, uint64_t offset);

int disk_size(DiskFile *file, uint64_t *ret);
int disk_truncate(DiskFile *file, uint64_t size);
/* Grows the file with zeros to at least `size`, and reserves the space for writes below it. */
int disk_allocate(DiskFile *file, uint64_t size);
int disk_sync(DiskFile *file);
/* False once the file has been removed or replaced, by whomever. Does not block. */
bool disk_is_linked(DiskFile *file);

/* Moves a file, and replaces `to` if there is one. A power cut leaves it under one of its names. */
int disk_rename(Disk *disk, const char *from, const char *to);
/* Removes a file, which stays usable while it is open, or an empty directory. */
int disk_remove(Disk *disk, const char *path);
/* Returns 0, also if it exists. The parent must exist. */
int disk_make_directory(Disk *disk, const char *path);
int disk_sync_directory(Disk *disk, const char *path);
/* The names in a directory, sorted, as strings that the array owns. */
int disk_list(Disk *disk, const char *path, GPtrArray **ret);

typedef struct {
    uint64_t total_bytes;
    uint64_t free_bytes;
} DiskSpace;

int disk_space(Disk *disk, DiskSpace *ret);

/* Never 0. While it stays the same, no unsynced write has been lost. */
uint64_t disk_boot_id(Disk *disk);

/* What to call the node's directory in a message for a person. */
const char *disk_name(Disk *disk);
