/* storage/disk_driver.h: what an implementation of storage/disk.h and storage/disk_tree.h supplies.
 *
 * Each of its objects begins with the matching struct below. */
#pragma once

#include "storage/disk_tree.h"

typedef struct {
    int (*open)(Disk *disk, const char *path, DiskFlags flags, DiskFile **ret);
    int (*open_tree)(Disk *disk, const char *path, DiskFlags flags, Tree **ret);
    int (*rename)(Disk *disk, const char *from, const char *to);
    int (*remove)(Disk *disk, const char *path);
    int (*make_directory)(Disk *disk, const char *path);
    int (*sync_directory)(Disk *disk, const char *path);
    int (*list)(Disk *disk, const char *path, GPtrArray *names); /* In any order. */
    int (*space)(Disk *disk, DiskSpace *ret);
} DiskOps;

typedef struct {
    void (*close)(DiskFile *file);
    ssize_t (*read)(DiskFile *file, void *buffer, size_t length, uint64_t offset);
    int (*write)(DiskFile *file, const Slice *parts, size_t count, uint64_t offset);
    int (*size)(DiskFile *file, uint64_t *ret);
    int (*truncate)(DiskFile *file, uint64_t size);
    int (*allocate)(DiskFile *file, uint64_t size);
    int (*sync)(DiskFile *file);
    bool (*is_linked)(DiskFile *file);
} DiskFileOps;

typedef struct {
    void (*close)(Tree *tree);
    int (*check)(Tree *tree);
    bool (*is_linked)(Tree *tree);
    int (*begin)(Tree *tree, bool batch, TreeView **ret);
    void (*end)(TreeView *view);
    int (*commit)(TreeView *batch);
    TreeSpace (*space)(TreeView *view);
    int (*seek)(TreeView *view, Slice key, TreeRecord *ret);
    int (*step)(TreeView *view, bool forward, TreeRecord *record);
    int (*put)(TreeView *batch, Slice key, Slice value);
    int (*remove)(TreeView *batch, Slice key);
} TreeOps;

struct Disk {
    const DiskOps *ops;
    const char *name;
    uint64_t boot_id;
};

struct DiskFile {
    const DiskFileOps *ops;
};

struct Tree {
    const TreeOps *ops;
};

struct TreeView {
    const TreeOps *ops;
};
