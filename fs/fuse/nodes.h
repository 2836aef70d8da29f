/* fs/fuse/nodes.h: the files that the kernel knows of.
 *
 * The kernel keeps one size and one page cache for each node. So each generation of a file has a
 * node of its own, and a reader keeps the old one while a draft or a new generation gets another.
 *
 * A directory has one node, and the kernel allows it one place. When it turns up under another
 * parent, the kernel moves it there if it can have the locks at once. If not, as always during a
 * rename, it retries the call once and then fails with ESTALE. So a directory that is asked for
 * again just after a move gets a second node. The first goes on serving those who are inside it. */
#pragma once

#include "fs/fuse/libfuse.h"
#include "fs/types.h"
#include "net/loop.h"

typedef struct Nodes Nodes;
typedef struct Node Node;

struct Node {
    fuse_ino_t id; /* Never used again. */
    Ino ino;
    uint64_t generation;
    uint64_t lookups;
    Node *sibling; /* The next of the same inode. */

    fuse_ino_t parent; /* Of a directory: where the kernel has it... */
    Micros moved_at;   /* ...and when it was told to move it there, or 0. */

    /* Set if it was given to one thread alone, to become a draft. */
    char *private_name;

    unsigned readers; /* Open O_RDONLY, O_WRONLY and O_RDWR. */
    unsigned writers;
    unsigned updaters;

    Micros attributes_cached_until;
    uint64_t size; /* As the kernel was last told. */
    bool has_pages;
    uint64_t pages_generation;
    uint64_t pages_version;

    /* For a working directory, say, that outlives its inode. */
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
};

/* The root is there from the start. */
Nodes *nodes_new(void);
void nodes_free(Nodes *nodes);

/* These two return NULL if there is none. */
Node *nodes_by_id(Nodes *nodes, fuse_ino_t id);
Node *nodes_first_of(Nodes *nodes, Ino ino);

/* These three count a lookup. */
Node *nodes_remember(Nodes *nodes, const Attr *attr);
Node *nodes_remember_directory(Nodes *nodes, const Attr *attr, fuse_ino_t parent, Micros now);
Node *nodes_remember_privately(Nodes *nodes, const Attr *attr, const char *name);
void nodes_forget(Nodes *nodes, fuse_ino_t id, uint64_t lookups);

/* The kernel itself has moved that inode. */
void nodes_moved(Nodes *nodes, Ino ino, fuse_ino_t from, fuse_ino_t to);

/* Makes the node stand for another generation, perhaps of another inode. */
void nodes_reassign(Nodes *nodes, Node *node, Ino ino, uint64_t generation);

/* A node that is open for update moves on to each new generation, as the file would on a local
 * disk. Only one that is written blindly can spare its readers that. */
FileRef node_ref(const Node *node);
