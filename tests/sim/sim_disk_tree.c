/* tests/sim/sim_disk_tree.c: the simulated disk's trees. A batch works on a copy of the index, and
 * shares the records themselves with earlier views. */
#include <errno.h>

#include "tests/sim/sim_disk_internal.h"

typedef struct {
    Tree tree;
    SimNode *node;
} SimTree;

typedef struct {
    TreeView view;
    SimNode *node;
    GTree *records; /* Each key is a TreeRecord, followed by its bytes. */
    uint64_t size;
} SimView;

static int compare_records(const void *a, const void *b, G_GNUC_UNUSED void *context)
{
    return slice_compare(((const TreeRecord *)a)->key, ((const TreeRecord *)b)->key);
}

static GTree *records_new(void)
{
    return g_tree_new_full(compare_records, NULL, g_rc_box_release, NULL);
}

static GTree *records_copy(GTree *records)
{
    GTree *copy = records_new();
    for (GTreeNode *entry = g_tree_node_first(records); entry; entry = g_tree_node_next(entry))
        g_tree_insert(copy, g_rc_box_acquire(g_tree_node_key(entry)), NULL);
    return copy;
}

static TreeRecord *record_new(Slice key, Slice value)
{
    TreeRecord *record = g_rc_box_alloc(sizeof *record + key.len + value.len);
    uint8_t *bytes = (uint8_t *)(record + 1);
    memcpy(bytes, key.data, key.len);
    if (value.len > 0)
        memcpy(bytes + key.len, value.data, value.len);
    *record = (TreeRecord){ slice_of(bytes, key.len), slice_of(bytes + key.len, value.len) };
    return record;
}

static void sim_close(Tree *tree)
{
    sim_node_close(((SimTree *)tree)->node);
    g_free(tree);
}

static int sim_check(G_GNUC_UNUSED Tree *tree)
{
    return 0;
}

static bool sim_is_linked(Tree *tree)
{
    return ((SimTree *)tree)->node->path != NULL;
}

/* A simulated tree gives its space back at once. */
static TreeSpace sim_space(TreeView *view)
{
    return (TreeSpace){ .used_bytes = ((SimView *)view)->size };
}

static int sim_begin(Tree *tree, bool batch, TreeView **ret)
{
    SimNode *node = ((SimTree *)tree)->node;
    if (node->views >= TREE_VIEWS_MAX)
        return -EAGAIN;
    node->views++;
    SimView *view = g_new(SimView, 1);
    *view = (SimView){
        .view = { tree->ops },
        .node = sim_node_open(node),
        .records = batch ? records_copy(node->records) : g_tree_ref(node->records),
        .size = node->size,
    };
    *ret = &view->view;
    return 0;
}

static void sim_end(TreeView *base)
{
    SimView *view = (SimView *)base;
    view->node->views--;
    g_tree_unref(view->records);
    sim_node_close(view->node);
    g_free(view);
}

static int sim_commit(TreeView *batch)
{
    SimView *view = (SimView *)batch;
    SimNode *node = view->node;
    int r = sim_node_check_write(node);
    if (r == 0)
        r = sim_node_count_sync(node);
    if (r == 0)
        r = sim_node_resize(node, view->size);
    if (r == 0) {
        g_tree_unref(node->records);
        node->records = g_tree_ref(view->records);
    }
    sim_end(batch);
    return r;
}

static int read_entry(GTreeNode *entry, TreeRecord *ret)
{
    if (!entry)
        return -ENOENT;
    *ret = *(const TreeRecord *)g_tree_node_key(entry);
    return 0;
}

static GTreeNode *find_entry(const TreeView *view, Slice key)
{
    return g_tree_lookup_node(((const SimView *)view)->records, &(TreeRecord){ .key = key });
}

static int sim_seek(TreeView *view, Slice key, TreeRecord *ret)
{
    GTree *records = ((SimView *)view)->records;
    return read_entry(g_tree_lower_bound(records, &(TreeRecord){ .key = key }), ret);
}

static int sim_step(TreeView *view, bool forward, TreeRecord *record)
{
    GTreeNode *entry = find_entry(view, record->key);
    g_assert(entry);
    return read_entry(forward ? g_tree_node_next(entry) : g_tree_node_previous(entry), record);
}

static int sim_remove(TreeView *batch, Slice key)
{
    SimView *view = (SimView *)batch;
    TreeRecord record;
    if (read_entry(find_entry(batch, key), &record) == 0) {
        view->size -= record.key.len + record.value.len;
        g_tree_remove(view->records, &record);
    }
    return 0;
}

static int sim_put(TreeView *batch, Slice key, Slice value)
{
    SimView *view = (SimView *)batch;
    sim_remove(batch, key);
    g_tree_insert(view->records, record_new(key, value), NULL);
    view->size += key.len + value.len;
    return 0;
}

static const TreeOps tree_ops = {
    .close = sim_close,
    .check = sim_check,
    .is_linked = sim_is_linked,
    .space = sim_space,
    .begin = sim_begin,
    .end = sim_end,
    .commit = sim_commit,
    .seek = sim_seek,
    .step = sim_step,
    .put = sim_put,
    .remove = sim_remove,
};

void sim_tree_init(SimNode *node)
{
    node->records = records_new();
}

Tree *sim_tree_open(SimNode *node)
{
    SimTree *tree = g_new(SimTree, 1);
    *tree = (SimTree){ { &tree_ops }, sim_node_open(node) };
    return &tree->tree;
}

void sim_tree_flip(SimNode *node, uint64_t offset)
{
    GTree *records = records_copy(node->records);
    uint64_t count = (uint64_t)g_tree_nnodes(records);
    GTreeNode *entry = g_tree_node_first(records);
    for (uint64_t i = 0; i < offset % count; i++)
        entry = g_tree_node_next(entry);

    const TreeRecord *sound = g_tree_node_key(entry);
    TreeRecord *damaged = record_new(sound->key, sound->value);
    g_assert(damaged->value.len > 0);
    ((uint8_t *)damaged->value.data)[offset / count % damaged->value.len] ^= 0xff;
    g_tree_replace(records, damaged, NULL);

    g_tree_unref(node->records);
    node->records = records;
}
