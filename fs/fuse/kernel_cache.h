/* fs/fuse/kernel_cache.h: what the kernel may cache, and taking it back.
 *
 * I1. The kernel keeps attributes and entries no longer than the client's lease on them.
 * I2. Another mount's write waits until the kernel has dropped what it makes stale, or until that
 *     has timed out. So two mounts that each wait for the other are delayed, and never stuck.
 * I3. Only the entries of directories are cached. Every other name is looked up at each use.
 * I4. Before it reads from its pages the kernel checks the attributes, and it is not given them to
 *     keep while those pages are stale. */
#pragma once

#include "fs/fs.h"
#include "fs/fuse/nodes.h"

typedef struct KernelCache KernelCache;

/* Borrows all, and takes the client's revoke hook. */
KernelCache *kernel_cache_new(Client *client, struct fuse_session *session, Nodes *nodes,
                              GError **error);
/* Call after client_free(), once the kernel's connection has ended. */
void kernel_cache_free(KernelCache *cache);

/* From now on nothing is lent or taken back. Returns true if no thread is inside the kernel. */
bool kernel_cache_stop(KernelCache *cache);

/* These two return the timeout for a reply, in seconds. */
double kernel_cache_lend_attributes(KernelCache *cache, Node *node, const Attr *attr,
                                    Micros trusted_for);
double kernel_cache_lend_entry(KernelCache *cache, Place place, Micros trusted_for);

/* The kernel has moved an entry, with its timeout, to another name. */
void kernel_cache_entry_moved(KernelCache *cache, Place from, Place to);
/* This mount has changed the inode. */
void kernel_cache_changed(KernelCache *cache, Ino ino);

/* Returns false, and calls `done` later, if the node has pages older than `attr` to drop first. */
bool kernel_cache_check_pages(KernelCache *cache, Node *node, const Attr *attr, Callback done,
                              void *context);
