/* fs/types.h: how files are named and described. */
#pragma once

#include "net/slice.h"

#include <errno.h>
#include <sys/stat.h>

#define FILE_NAME_MAX 255
#define FILE_SIZE_MAX ((uint64_t)INT64_MAX)

/* An inode number names its shard, is the group of its keys, and is never used again. */
typedef uint64_t Ino;

#define INO_SHARD_BITS 12
#define INO(shard, serial) ((Ino)(serial) << INO_SHARD_BITS | (shard))
#define ROOT_INO INO(0, 1)
#define CONTROL_INO INO(0, 2) /* /.hacfs */
#define ABORTED_INO INO(0, 3) /* /.hacfs/aborted */
#define CONTROL_NAME ".hacfs"

static inline uint32_t ino_shard(Ino ino)
{
    return ino & ((1u << INO_SHARD_BITS) - 1);
}

/* A name in a directory. */
typedef struct {
    Ino directory;
    Slice name;
} Place;

/* One generation of an inode, which may be a draft. */
typedef struct {
    Ino ino;
    uint64_t generation; /* 0 for whichever is current. */
    bool follow;         /* Once that generation has been replaced, mean the current one. */
} FileRef;

typedef struct {
    uint32_t uid;
    uint32_t gid;
    uint32_t pid; /* Means nothing here: see FsHooks.is_family. */
} Caller;

/* Times are nanoseconds since 1970. */
typedef struct {
    Ino ino;
    uint64_t generation;
    uint64_t version; /* Differs once another mount has changed the contents. */
    bool draft;
    uint32_t mode;
    uint32_t links;
    uint32_t uid;
    uint32_t gid;
    uint64_t device;
    uint64_t size;
    uint64_t stored; /* The size less the holes. */
    int64_t atime;
    int64_t mtime;
    int64_t ctime;
} Attr;

typedef enum {
    SET_MODE = 1 << 0,
    SET_UID = 1 << 1,
    SET_GID = 1 << 2,
    SET_SIZE = 1 << 3,
    SET_ATIME = 1 << 4,
    SET_MTIME = 1 << 5,
} AttrField;

typedef struct {
    unsigned fields; /* AttrField bits. */
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint64_t size;
    int64_t atime;
    int64_t mtime;
} AttrChange;

typedef struct {
    uint32_t mode;
    uint64_t device;
    Slice target; /* Of a symbolic link. */
} NewInode;

typedef struct {
    Slice name;
    Ino ino;
    uint32_t type; /* The S_IFMT bits. */
} DirectoryEntry;

typedef enum {
    LOCK_KIND_NONE,
    LOCK_KIND_SHARED,
    LOCK_KIND_EXCLUSIVE,
} LockKind;

typedef struct {
    LockKind kind;
    bool flock; /* Locks of flock() and of fcntl() never meet. */
    uint64_t owner;
    uint32_t pid;
    uint64_t first;
    uint64_t last;
} Lock;
