#include "fs/fuse/nodes.h"

/* Shorter than an entry is lent for, so that a move that has worked brings no second lookup. */
#define RETRY_WINDOW (200 * MILLISECONDS)
/* A retry may pass several directories that have moved, and must fail at none. */
#define NO_MOVES_FOR (1 * SECONDS)

struct Nodes {
    GHashTable *by_id;
    GHashTable *first_by_ino;
    fuse_ino_t last_id;
    Micros no_moves_until;
};

static void node_free(void *data)
{
    Node *node = data;
    g_free(node->private_name);
    g_free(node);
}

static void join_siblings(Nodes *nodes, Node *node)
{
    node->sibling = nodes_first_of(nodes, node->ino);
    g_hash_table_replace(nodes->first_by_ino, &node->ino, node);
}

static void leave_siblings(Nodes *nodes, Node *node)
{
    Node *before = nodes_first_of(nodes, node->ino);
    if (before != node) {
        while (before->sibling != node)
            before = before->sibling;
        before->sibling = node->sibling;
    } else if (node->sibling) {
        g_hash_table_replace(nodes->first_by_ino, &node->sibling->ino, node->sibling);
    } else {
        g_hash_table_remove(nodes->first_by_ino, &node->ino);
    }
}

static Node *node_new(Nodes *nodes, const Attr *attr)
{
    Node *node = g_new(Node, 1);
    *node = (Node){ .id = ++nodes->last_id,
                    .ino = attr->ino,
                    .generation = attr->generation,
                    .lookups = 1,
                    .mode = attr->mode };
    g_hash_table_insert(nodes->by_id, &node->id, node);
    join_siblings(nodes, node);
    return node;
}

Nodes *nodes_new(void)
{
    Nodes *nodes = g_new0(Nodes, 1);
    nodes->by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, node_free);
    nodes->first_by_ino = g_hash_table_new(g_int64_hash, g_int64_equal);
    nodes->last_id = FUSE_ROOT_ID - 1;
    node_new(nodes, &(Attr){ .ino = ROOT_INO, .mode = S_IFDIR });
    return nodes;
}

void nodes_free(Nodes *nodes)
{
    g_hash_table_unref(nodes->first_by_ino);
    g_hash_table_unref(nodes->by_id);
    g_free(nodes);
}

Node *nodes_by_id(Nodes *nodes, fuse_ino_t id)
{
    return g_hash_table_lookup(nodes->by_id, &id);
}

Node *nodes_first_of(Nodes *nodes, Ino ino)
{
    return g_hash_table_lookup(nodes->first_by_ino, &ino);
}

Node *nodes_remember(Nodes *nodes, const Attr *attr)
{
    for (Node *node = nodes_first_of(nodes, attr->ino); node; node = node->sibling) {
        if (node->generation == attr->generation && !node->private_name) {
            node->lookups++;
            return node;
        }
    }
    return node_new(nodes, attr);
}

static Node *find_under(Nodes *nodes, Ino ino, fuse_ino_t parent)
{
    Node *node = nodes_first_of(nodes, ino);
    while (node && node->parent != parent)
        node = node->sibling;
    return node;
}

Node *nodes_remember_directory(Nodes *nodes, const Attr *attr, fuse_ino_t parent, Micros now)
{
    Node *node = find_under(nodes, attr->ino, parent);
    if (node && node->moved_at && now - node->moved_at < RETRY_WINDOW) {
        nodes->no_moves_until = now + NO_MOVES_FOR;
        node->parent = 0;
        node = NULL;
    }
    if (!node && now >= nodes->no_moves_until && (node = nodes_first_of(nodes, attr->ino)))
        node->moved_at = now;

    if (node)
        node->lookups++;
    else
        node = node_new(nodes, attr);
    node->parent = parent;
    return node;
}

void nodes_moved(Nodes *nodes, Ino ino, fuse_ino_t from, fuse_ino_t to)
{
    Node *node = find_under(nodes, ino, from);
    if (node) {
        node->parent = to;
        node->moved_at = 0;
    }
}

Node *nodes_remember_privately(Nodes *nodes, const Attr *attr, const char *name)
{
    Node *node = node_new(nodes, attr);
    node->private_name = g_strdup(name);
    return node;
}

void nodes_forget(Nodes *nodes, fuse_ino_t id, uint64_t lookups)
{
    Node *node = nodes_by_id(nodes, id);
    if (!node || id == FUSE_ROOT_ID)
        return;
    node->lookups -= MIN(lookups, node->lookups);
    if (node->lookups == 0) {
        leave_siblings(nodes, node);
        g_hash_table_remove(nodes->by_id, &id);
    }
}

void nodes_reassign(Nodes *nodes, Node *node, Ino ino, uint64_t generation)
{
    node->generation = generation;
    if (node->ino == ino)
        return;
    leave_siblings(nodes, node);
    node->ino = ino;
    join_siblings(nodes, node);
}

FileRef node_ref(const Node *node)
{
    bool follow = node->updaters > 0 || (node->writers > 0 && node->readers == 0);
    return (FileRef){ node->ino, node->generation, follow };
}
