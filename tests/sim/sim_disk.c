/* tests/sim/sim_disk.c: the simulated disk's names, space and faults.
 *
 * There are no hard links, so each node simply remembers the places where it has been since its
 * name was last synced. A power cut leaves it at any one of them. */
#include <errno.h>

#include "tests/sim/sim_disk_internal.h"

#define DEFAULT_CAPACITY ((uint64_t)1 << 40)

typedef struct {
    char *path;     /* NULL for nowhere. */
    uint64_t move;  /* Of two nodes that end up with one path, the later to get it wins. */
    bool displaced; /* By a rename, which decides whether this happened. */
} Place;

static void place_clear(void *data)
{
    g_free(((Place *)data)->path);
}

static Place *place_at(const SimNode *node, guint i)
{
    return &g_array_index(node->places, Place, i);
}

static void node_clear(void *data)
{
    SimNode *node = data;
    sim_file_clear(node);
    g_clear_pointer(&node->records, g_tree_unref);
    g_array_unref(node->places);
}

static void node_unref(void *node)
{
    g_rc_box_release_full(node, node_clear);
}

SimNode *sim_node_open(SimNode *node)
{
    node->sim->open_count++;
    return g_rc_box_acquire(node);
}

void sim_node_close(SimNode *node)
{
    node->sim->open_count--;
    node_unref(node);
}

int sim_node_resize(SimNode *node, uint64_t size)
{
    SimDisk *sim = node->sim;
    if (node->path) {
        uint64_t used = sim->used - node->size + size;
        if (size > node->size && used > sim->capacity)
            return -ENOSPC;
        sim->used = used;
    }
    node->size = size;
    return 0;
}

static int fault(const char *pattern, const char *path)
{
    return pattern && strstr(path ? path : "", pattern) ? -EIO : 0;
}

int sim_node_check_read(const SimNode *node)
{
    return fault(node->sim->failing_reads, node->path);
}

int sim_node_check_write(const SimNode *node)
{
    return fault(node->sim->failing_writes, node->path);
}

int sim_node_count_sync(const SimNode *node)
{
    node->sim->syncs++;
    if (node->is_directory && node->sim->failing_directory_syncs)
        return -EIO;
    return fault(node->sim->failing_syncs, node->path);
}

/* Paths are kept absolute, with "/" for the node's directory. */
static char *absolute_path(const char *path)
{
    return g_canonicalize_filename(path, "/");
}

static bool is_child(const char *path, const char *directory)
{
    if (!path)
        return false;
    size_t length = MAX(strrchr(path, '/') - path, 1);
    return path[1] && strlen(directory) == length && memcmp(path, directory, length) == 0;
}

static SimNode *find_node(SimDisk *sim, const char *path)
{
    g_autofree char *absolute = absolute_path(path);
    return g_tree_lookup(sim->nodes, absolute);
}

static bool has_parent(SimDisk *sim, const char *path)
{
    g_autofree char *name = g_path_get_dirname(path);
    const SimNode *parent = find_node(sim, name);
    return parent && parent->is_directory;
}

static void link_node(SimNode *node, char *path)
{
    node->path = path;
    node->sim->used += node->size;
    g_tree_insert(node->sim->nodes, path, g_rc_box_acquire(node));
}

static void unlink_node(SimNode *node)
{
    node->sim->used -= node->size;
    g_tree_remove(node->sim->nodes, g_steal_pointer(&node->path));
}

/* `path` is NULL to remove the node. */
static void move_node(SimNode *node, const char *path, bool displaced)
{
    SimDisk *sim = node->sim;
    if (node->places->len == 1)
        g_ptr_array_add(sim->moved, g_rc_box_acquire(node));
    Place place = { path ? absolute_path(path) : NULL, ++sim->moves, displaced };
    g_array_append_val(node->places, place);
    if (node->path)
        unlink_node(node);
    if (place.path)
        link_node(node, place.path);
}

static SimNode *create_node(SimDisk *sim, const char *path)
{
    SimNode *node = g_rc_box_new0(SimNode);
    node->sim = sim;
    node->places = g_array_new(false, true, sizeof(Place));
    g_array_set_clear_func(node->places, place_clear);
    g_array_set_size(node->places, 1);
    sim_file_init(node);
    move_node(node, path, false);
    node_unref(node);
    return node;
}

static int find_or_create(SimDisk *sim, const char *path, DiskFlags flags, SimNode **ret)
{
    SimNode *node = find_node(sim, path);
    if (node && (flags & DISK_EXCLUSIVE))
        return -EEXIST;
    if (node && node->is_directory)
        return -EISDIR;
    if (!node && (!(flags & DISK_CREATE) || !has_parent(sim, path)))
        return -ENOENT;
    *ret = node ? node : create_node(sim, path);
    return 0;
}

static int sim_open(Disk *disk, const char *path, DiskFlags flags, DiskFile **ret)
{
    SimNode *node = NULL;
    int r = find_or_create((SimDisk *)disk, path, flags, &node);
    if (r < 0)
        return r;
    if (node->records)
        return -EINVAL;
    g_autoptr(DiskFile) file = sim_file_open(node, flags);
    if ((flags & DISK_TRUNCATE) && node->size > 0)
        r = disk_truncate(file, 0);
    if (r == 0)
        *ret = g_steal_pointer(&file);
    return r;
}

static int sim_open_tree(Disk *disk, const char *path, DiskFlags flags, Tree **ret)
{
    SimNode *node = NULL;
    int r = find_or_create((SimDisk *)disk, path, flags, &node);
    if (r < 0)
        return r;
    if (!node->records && node->size > 0)
        return -EUCLEAN;
    if (!node->records)
        sim_tree_init(node);
    *ret = sim_tree_open(node);
    return 0;
}

static int sim_rename(Disk *disk, const char *from, const char *to)
{
    SimDisk *sim = (SimDisk *)disk;
    SimNode *node = find_node(sim, from);
    SimNode *replaced = find_node(sim, to);
    if (!node || !has_parent(sim, to))
        return -ENOENT;
    if (node->is_directory || (replaced && replaced->is_directory))
        return -EISDIR;
    if (replaced && replaced != node)
        move_node(replaced, NULL, true);
    move_node(node, to, false);
    return 0;
}

static int sim_list(Disk *disk, const char *path, GPtrArray *names)
{
    SimDisk *sim = (SimDisk *)disk;
    const SimNode *directory = find_node(sim, path);
    if (!directory || !directory->is_directory)
        return directory ? -ENOTDIR : -ENOENT;
    GTreeNode *entry = g_tree_upper_bound(sim->nodes, directory->path);
    for (; entry; entry = g_tree_node_next(entry)) {
        const char *child = g_tree_node_key(entry);
        if (!g_str_has_prefix(child, directory->path))
            break;
        if (is_child(child, directory->path))
            g_ptr_array_add(names, g_path_get_basename(child));
    }
    return 0;
}

static int sim_remove(Disk *disk, const char *path)
{
    SimNode *node = find_node((SimDisk *)disk, path);
    if (!node)
        return -ENOENT;
    g_autoptr(GPtrArray) children = g_ptr_array_new_with_free_func(g_free);
    if (node->is_directory && sim_list(disk, path, children) == 0 && children->len > 0)
        return -ENOTEMPTY;
    move_node(node, NULL, false);
    return 0;
}

static int sim_make_directory(Disk *disk, const char *path)
{
    SimDisk *sim = (SimDisk *)disk;
    if (find_node(sim, path))
        return 0;
    if (!has_parent(sim, path))
        return -ENOENT;
    create_node(sim, path)->is_directory = true;
    return 0;
}

/* Forgets the places before the node's last move into or out of `directory`. NULL is any. */
static void settle_places(SimNode *node, const char *directory)
{
    for (guint i = node->places->len - 1; i > 0; i--) {
        if (!directory || is_child(place_at(node, i)->path, directory) ||
            is_child(place_at(node, i - 1)->path, directory)) {
            g_array_remove_range(node->places, 0, i);
            return;
        }
    }
}

static int sim_sync_directory(Disk *disk, const char *path)
{
    SimDisk *sim = (SimDisk *)disk;
    const SimNode *directory = find_node(sim, path);
    if (!directory)
        return -ENOENT;
    int r = sim_node_count_sync(directory);
    for (guint i = sim->moved->len; r == 0 && i-- > 0;) {
        SimNode *node = sim->moved->pdata[i];
        settle_places(node, directory->path);
        if (node->places->len == 1)
            g_ptr_array_remove_index_fast(sim->moved, i);
    }
    return r;
}

static int sim_space(Disk *disk, DiskSpace *ret)
{
    const SimDisk *sim = (SimDisk *)disk;
    *ret = (DiskSpace){ sim->capacity, sim->capacity - MIN(sim->used, sim->capacity) };
    return 0;
}

static const DiskOps disk_ops = {
    .open = sim_open,
    .open_tree = sim_open_tree,
    .rename = sim_rename,
    .remove = sim_remove,
    .make_directory = sim_make_directory,
    .sync_directory = sim_sync_directory,
    .list = sim_list,
    .space = sim_space,
};

static int compare_paths(const void *a, const void *b, G_GNUC_UNUSED void *context)
{
    return strcmp(a, b);
}

SimDisk *sim_disk_new(uint64_t seed)
{
    SimDisk *sim = g_new0(SimDisk, 1);
    const guint32 seeds[] = { (guint32)seed, (guint32)(seed >> 32) };
    sim->disk = (Disk){ &disk_ops, "disk", 1 };
    sim->random = g_rand_new_with_seed_array(seeds, G_N_ELEMENTS(seeds));
    sim->nodes = g_tree_new_full(compare_paths, NULL, NULL, node_unref);
    sim->moved = g_ptr_array_new_with_free_func(node_unref);
    sim->capacity = DEFAULT_CAPACITY;

    SimNode *root = create_node(sim, "/");
    root->is_directory = true;
    settle_places(root, NULL);
    g_ptr_array_set_size(sim->moved, 0);
    return sim;
}

void sim_disk_free(SimDisk *sim)
{
    if (!sim)
        return;
    g_assert(sim->open_count == 0);
    g_tree_unref(sim->nodes);
    g_ptr_array_unref(sim->moved);
    g_rand_free(sim->random);
    g_free(sim->failing_syncs);
    g_free(sim->failing_writes);
    g_free(sim->failing_reads);
    g_free(sim);
}

Disk *sim_disk_as_disk(SimDisk *sim)
{
    return &sim->disk;
}

/* Leaves the node with one place, and takes it there unless a later arrival has the name. */
static void land_node(SimNode *node, PowerCut cut)
{
    SimDisk *sim = node->sim;
    guint count = node->places->len;
    guint chosen = cut == POWER_CUT_KEEP_ALL ? count - 1 : 0;
    if (cut == POWER_CUT_RANDOM) {
        guint choices = count - place_at(node, count - 1)->displaced;
        chosen = (guint)g_rand_int_range(sim->random, 0, (gint32)choices);
    }
    g_array_set_size(node->places, chosen + 1);
    settle_places(node, NULL);

    const Place *place = place_at(node, 0);
    SimNode *rival = place->path ? g_tree_lookup(sim->nodes, place->path) : NULL;
    if (!place->path || (rival && place_at(rival, 0)->move > place->move))
        return;
    if (rival)
        unlink_node(rival);
    link_node(node, place->path);
}

void sim_disk_cut_power(SimDisk *sim, PowerCut cut)
{
    g_assert(sim->open_count == 0);
    sim->disk.boot_id++;

    for (guint i = 0; i < sim->moved->len; i++) {
        SimNode *node = sim->moved->pdata[i];
        if (node->path)
            unlink_node(node);
    }
    for (guint i = 0; i < sim->moved->len; i++)
        land_node(sim->moved->pdata[i], cut);
    g_ptr_array_set_size(sim->moved, 0);

    /* A parent sorts before its children, so a lost directory takes all beneath it along. */
    for (GTreeNode *entry = g_tree_node_first(sim->nodes); entry;) {
        SimNode *node = g_tree_node_value(entry);
        g_autofree char *path = g_strdup(node->path);
        if (!has_parent(sim, path))
            unlink_node(node);
        else if (!node->records)
            sim_file_cut_power(node, cut);
        entry = g_tree_upper_bound(sim->nodes, path);
    }
}

void sim_disk_set_capacity(SimDisk *sim, uint64_t bytes)
{
    sim->capacity = bytes;
}

uint64_t sim_disk_used(const SimDisk *sim)
{
    return sim->used;
}

void sim_disk_fail_syncs(SimDisk *sim, const char *pattern)
{
    g_free(sim->failing_syncs);
    sim->failing_syncs = g_strdup(pattern);
}

void sim_disk_fail_writes(SimDisk *sim, const char *pattern)
{
    g_free(sim->failing_writes);
    sim->failing_writes = g_strdup(pattern);
}

void sim_disk_fail_reads(SimDisk *sim, const char *pattern)
{
    g_free(sim->failing_reads);
    sim->failing_reads = g_strdup(pattern);
}

void sim_disk_fail_directory_syncs(SimDisk *sim, bool fail)
{
    sim->failing_directory_syncs = fail;
}

uint64_t sim_disk_syncs(const SimDisk *sim)
{
    return sim->syncs;
}

GPtrArray *sim_disk_find(SimDisk *sim, const char *pattern)
{
    GPtrArray *paths = g_ptr_array_new_with_free_func(g_free);
    for (GTreeNode *entry = g_tree_node_first(sim->nodes); entry; entry = g_tree_node_next(entry)) {
        const SimNode *node = g_tree_node_value(entry);
        if (!node->is_directory && strstr(node->path, pattern))
            g_ptr_array_add(paths, g_strdup(node->path + 1));
    }
    return paths;
}

void sim_disk_flip(SimDisk *sim, const char *path, uint64_t offset)
{
    SimNode *node = find_node(sim, path);
    g_assert(node && node->size > 0);
    if (node->records)
        sim_tree_flip(node, offset);
    else
        sim_file_flip(node, offset % node->size);
}

void sim_disk_delete(SimDisk *sim, const char *path)
{
    SimNode *node = find_node(sim, path);
    g_assert(node && !node->is_directory);
    move_node(node, NULL, false);
    settle_places(node, NULL);
    g_ptr_array_remove(sim->moved, node);
}
