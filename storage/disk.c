/* storage/disk.c: dispatch to the disk's driver. */
#include "storage/disk_driver.h"

int disk_open(Disk *disk, const char *path, DiskFlags flags, DiskFile **ret)
{
    return disk->ops->open(disk, path, flags, ret);
}

void disk_close(DiskFile *file)
{
    if (file)
        file->ops->close(file);
}

ssize_t disk_read(DiskFile *file, void *buffer, size_t length, uint64_t offset)
{
    return file->ops->read(file, buffer, length, offset);
}

int disk_write(DiskFile *file, Slice bytes, uint64_t offset)
{
    return disk_write_parts(file, &bytes, 1, offset);
}

int disk_write_parts(DiskFile *file, const Slice *parts, size_t count, uint64_t offset)
{
    g_assert(count <= DISK_PARTS_MAX);
    return file->ops->write(file, parts, count, offset);
}

int disk_size(DiskFile *file, uint64_t *ret)
{
    return file->ops->size(file, ret);
}

int disk_truncate(DiskFile *file, uint64_t size)
{
    return file->ops->truncate(file, size);
}

int disk_allocate(DiskFile *file, uint64_t size)
{
    return file->ops->allocate(file, size);
}

int disk_sync(DiskFile *file)
{
    return file->ops->sync(file);
}

bool disk_is_linked(DiskFile *file)
{
    return file->ops->is_linked(file);
}

int disk_rename(Disk *disk, const char *from, const char *to)
{
    return disk->ops->rename(disk, from, to);
}

int disk_remove(Disk *disk, const char *path)
{
    return disk->ops->remove(disk, path);
}

int disk_make_directory(Disk *disk, const char *path)
{
    return disk->ops->make_directory(disk, path);
}

int disk_sync_directory(Disk *disk, const char *path)
{
    return disk->ops->sync_directory(disk, path);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

int disk_list(Disk *disk, const char *path, GPtrArray **ret)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    int r = disk->ops->list(disk, path, names);
    if (r < 0)
        return r;
    g_ptr_array_sort(names, compare_names);
    *ret = g_steal_pointer(&names);
    return 0;
}

int disk_space(Disk *disk, DiskSpace *ret)
{
    return disk->ops->space(disk, ret);
}

uint64_t disk_boot_id(Disk *disk)
{
    return disk->boot_id;
}

const char *disk_name(Disk *disk)
{
    return disk->name;
}

int tree_open(Disk *disk, const char *path, DiskFlags flags, Tree **ret)
{
    return disk->ops->open_tree(disk, path, flags, ret);
}

void tree_close(Tree *tree)
{
    if (tree)
        tree->ops->close(tree);
}

int tree_check(Tree *tree)
{
    return tree->ops->check(tree);
}

bool tree_is_linked(Tree *tree)
{
    return tree->ops->is_linked(tree);
}

int tree_read(Tree *tree, TreeView **ret)
{
    return tree->ops->begin(tree, false, ret);
}

int tree_begin_batch(Tree *tree, TreeView **ret)
{
    return tree->ops->begin(tree, true, ret);
}

void tree_end(TreeView *view)
{
    if (view)
        view->ops->end(view);
}

int tree_commit(TreeView *batch)
{
    return batch->ops->commit(batch);
}

TreeSpace tree_space(TreeView *view)
{
    return view->ops->space(view);
}

int tree_seek(TreeView *view, Slice key, TreeRecord *ret)
{
    g_assert(key.len > 0 && key.len <= TREE_KEY_MAX);
    return view->ops->seek(view, key, ret);
}

int tree_next(TreeView *view, TreeRecord *record)
{
    return view->ops->step(view, true, record);
}

int tree_previous(TreeView *view, TreeRecord *record)
{
    return view->ops->step(view, false, record);
}

int tree_put(TreeView *batch, Slice key, Slice value)
{
    g_assert(key.len > 0 && key.len <= TREE_KEY_MAX);
    return batch->ops->put(batch, key, value);
}

int tree_delete(TreeView *batch, Slice key)
{
    g_assert(key.len > 0 && key.len <= TREE_KEY_MAX);
    return batch->ops->remove(batch, key);
}
