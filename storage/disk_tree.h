/* storage/disk_tree.h: the other half of the disk seam: a file of ordered records.
 *
 * It is LMDB on a real disk. Rename and remove it like any other file, even while it is open.
 *
 * I1. A view sees the batches that were committed before it began, and no others.
 * I2. A commit is atomic and synced. A failed one changes nothing.
 * I3. Damage that breaks the structure is -EUCLEAN. Other damage is the caller's to detect. */
#pragma once

#include "storage/disk.h"

#define TREE_KEY_MAX 511
#define TREE_VIEWS_MAX 32

typedef struct Tree Tree;
typedef struct TreeView TreeView; /* For one thread at a time. */

/* Valid until its view changes or ends. */
typedef struct {
    Slice key;
    Slice value;
} TreeRecord;

/* `flags` is DISK_EXISTING or DISK_CREATE. Open a file only once at a time. */
int tree_open(Disk *disk, const char *path, DiskFlags flags, Tree **ret);
/* Views keep the file open until they end. Accepts NULL. */
void tree_close(Tree *tree);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Tree, tree_close)

/* Whether the file could be opened again: 0 or -EUCLEAN. No batch may be under way. */
int tree_check(Tree *tree);
/* As disk_is_linked(). */
bool tree_is_linked(Tree *tree);

/* Returns 0, -EUCLEAN, or -EAGAIN if there are too many views. */
int tree_read(Tree *tree, TreeView **ret);
/* A batch is a view that takes changes. There is one at a time, and it stays on its thread. */
int tree_begin_batch(Tree *tree, TreeView **ret);
/* Drops a batch's changes. Accepts NULL. */
void tree_end(TreeView *view);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(TreeView, tree_end)
/* Ends the batch, whatever the result. */
int tree_commit(TreeView *batch);

/* The file never shrinks. What is spare in it, later batches use before it grows. */
typedef struct {
    uint64_t used_bytes;
    uint64_t spare_bytes;
} TreeSpace;

/* As of when the view began. */
TreeSpace tree_space(TreeView *view);

/* Finds the first record at or after `key`. Returns -ENOENT if there is none. */
int tree_seek(TreeView *view, Slice key, TreeRecord *ret);
/* Replace a record of this view by its neighbour, or return -ENOENT. */
int tree_next(TreeView *view, TreeRecord *record);
int tree_previous(TreeView *view, TreeRecord *record);

/* Their slices must not point into the batch. Deleting an absent key succeeds. */
int tree_put(TreeView *batch, Slice key, Slice value);
int tree_delete(TreeView *batch, Slice key);
