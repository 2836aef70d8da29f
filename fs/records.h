/* fs/records.h: the keys and values that the file model stores. fs/README.md has the layout. */
#pragma once

#include "commit/txn.h"
#include "fs/types.h"

#define FORMAT_VERSION 1

/* Each shard has these groups, numbered like inodes that are never handed out. */
typedef enum {
    GROUP_VOLUME = 4,
    GROUP_GARBAGE,
    GROUP_HOLDS,
    GROUP_PINS,
    FIRST_SERIAL = 16,
} SystemGroup;

/* Where a set of extents lives. The group is nearly always its inode's. */
typedef struct {
    uint64_t group;
    uint64_t id;
} Contents;

typedef struct {
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint32_t links; /* Of a directory, see DIRECTORY_SUBDIRECTORIES. */
    int64_t atime;
    int64_t mtime;
    int64_t ctime;
    uint64_t size;
    uint64_t stored;     /* Bytes in extents: the size less the holes. */
    uint64_t generation; /* Changes with each replacement. */
    uint64_t version;    /* Rises with each commit of contents. */
    Contents contents;
    uint64_t device;
    Ino parent;              /* Directories only... */
    int64_t mtime_holds_for; /* ...`mtime` counts while DIRECTORY_CHANGES has this value. */
    Slice target;            /* Symbolic links only. */
} Inode;

typedef struct {
    Ino ino;
    uint32_t type; /* The S_IFMT bits. */
} Entry;

/* A directory's counters, which change without conflict. */
enum {
    DIRECTORY_SUBDIRECTORIES,
    DIRECTORY_CHANGES,
    DIRECTORY_CHANGED_AT,
};

typedef enum {
    GARBAGE_UNLINKED, /* An inode without a name. `id` is its number. */
    GARBAGE_RETIRED,  /* A generation that was replaced. `id` is the generation. */
    GARBAGE_HIDDEN,   /* Contents that are still being written. `id` is theirs. */
    GARBAGE_DROPPED,  /* Contents that an update has superseded. `id` is theirs. */
} GarbageKind;

/* Something to collect, once no mount holds `id`. */
typedef struct {
    GarbageKind kind;
    Ino ino;
    uint64_t id;
    Contents contents;
} Garbage;

typedef struct {
    uint64_t beat; /* Rises for as long as the mount lives. */
    LIST(uint64_t) ids;
} Holds;

typedef struct {
    uint32_t version;
} Format;

typedef struct {
    uint64_t next_serial;
} Numbers;

extern const Schema inode_schema, entry_schema, garbage_schema, holds_schema, format_schema,
    numbers_schema;

/* The names in keys and ranges live in `arena`. */

Key format_key(void);
Key numbers_key(uint32_t shard);
Key inode_key(Ino ino);
Key counters_key(Ino directory);
Key entry_key(Arena *arena, Place place);
Key extent_key(Arena *arena, Contents contents, uint64_t end);
/* Counts the split extents that lie in the blob: see fs/extents.h. */
Key pieces_key(Arena *arena, Contents contents, BlobId blob);
/* The record of a retired generation or of hidden contents. It is there only while they are whole:
 * the collector removes it first. */
Key side_key(Arena *arena, Ino ino, uint64_t id);
Key garbage_key(Arena *arena, const Garbage *garbage);
Key holds_key(Arena *arena, uint32_t shard, uint64_t client, uint64_t part);

KeyRange group_range(uint64_t group);
/* The entries whose names sort after `after`. */
KeyRange entry_range(Arena *arena, Ino directory, Slice after);
/* The extents that end in (after, last]. */
KeyRange extent_range(Arena *arena, Contents contents, uint64_t after, uint64_t last);

/* Whether the key of that name is a directory's entry. If so, sets *ret to the file's name. */
bool key_name_is_entry(Slice key_name, Slice *ret);
bool key_name_is_attributes(Slice key_name);
uint64_t extent_key_end(Slice key_name);

/* These return 0 or -EUCLEAN, and those that read also -ENOENT or -EAGAIN. */
int value_decode(Txn *txn, const Schema *schema, Slice value, void *ret);
int value_get(Txn *txn, Key key, const Schema *schema, void *ret);
int inode_get(Txn *txn, Ino ino, Inode *ret);
int entry_get(Txn *txn, Place place, Entry *ret);

void value_put(Txn *txn, Key key, const Schema *schema, const void *value);
void inode_put(Txn *txn, Ino ino, const Inode *inode);
void garbage_put(Txn *txn, Garbage garbage);

/* Lets a body go on past a miss: the first failure of the two, but a miss before any other. */
static inline int first_failure(int a, int b)
{
    if (a == -EAGAIN || b == -EAGAIN)
        return -EAGAIN;
    return a < 0 ? a : MIN(b, 0);
}
