/* fs/fuse/handlers.h: the handlers of the kernel's requests, a file for each family. */
#pragma once

#include "fs/fuse/request.h"

void names_register(struct fuse_lowlevel_ops *ops);
void attributes_register(struct fuse_lowlevel_ops *ops);
void listing_register(struct fuse_lowlevel_ops *ops);
void open_register(struct fuse_lowlevel_ops *ops);
void io_register(struct fuse_lowlevel_ops *ops);

/* From attributes.c */

struct stat attr_to_stat(const Attr *attr);
/* For a node whose lookup has been counted. The timeouts are 0. */
struct fuse_entry_param entry_for(Mount *mount, Node *node, const Attr *attr);

/* From open.c */

/* Whether the thread is in the middle of an open that needs a node of its own. */
bool open_awaits_private_node(Mount *mount, uint32_t thread);
/* The thread has written to the file, or truncated it. */
void open_file_note_change(OpenFile *file, uint32_t thread);
/* For the end of the mount: commits the updates and abandons the drafts that are still open. */
void open_files_discard(Mount *mount);

/* From listing.c */

void open_directories_free(Mount *mount);
