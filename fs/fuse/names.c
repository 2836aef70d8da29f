#include "fs/fuse/handlers.h"

#include <stdio.h>

static void send_entry(Request *request, Node *node, const Outcome *outcome,
                       Micros attributes_trusted_for)
{
    Mount *mount = request->mount;
    struct fuse_entry_param entry = entry_for(mount, node, &outcome->attr);
    entry.attr_timeout =
        kernel_cache_lend_attributes(mount->cache, node, &outcome->attr, attributes_trusted_for);
    if (S_ISDIR(outcome->attr.mode))
        entry.entry_timeout =
            kernel_cache_lend_entry(mount->cache, request->place, outcome->trusted_for);
    if (fuse_reply_entry(request->req, &entry) < 0)
        nodes_forget(mount->nodes, node->id, 1);
    request_free(request);
}

static Node *remember(const Request *request, const Attr *attr)
{
    Mount *mount = request->mount;
    if (S_ISDIR(attr->mode))
        return nodes_remember_directory(mount->nodes, attr, request->node->id,
                                        loop_now(mount->loop));
    return nodes_remember(mount->nodes, attr);
}

static void reply_lookup(Request *request, const Outcome *outcome)
{
    if (request_failed(request, outcome))
        return;
    Mount *mount = request->mount;
    const Attr *attr = &outcome->attr;
    Node *node = S_ISREG(attr->mode) && open_awaits_private_node(mount, request->caller.pid)
                     ? nodes_remember_privately(mount->nodes, attr, request->names[0])
                     : remember(request, attr);
    send_entry(request, node, outcome, outcome->trusted_for);
}

static void on_lookup(fuse_req_t req, fuse_ino_t directory, const char *name)
{
    Request *request = request_new_at(req, directory, name);
    if (request)
        fs_lookup(request_op(request, reply_lookup), request->place);
}

static void on_forget(fuse_req_t req, fuse_ino_t id, uint64_t lookups)
{
    Mount *mount = fuse_req_userdata(req);
    nodes_forget(mount->nodes, id, lookups);
    fuse_reply_none(req);
}

static void on_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    Mount *mount = fuse_req_userdata(req);
    for (size_t i = 0; i < count; i++)
        nodes_forget(mount->nodes, forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(req);
}

/* The kernel would apply these attributes even after a later invalidation. */
static void reply_made(Request *request, const Outcome *outcome)
{
    if (!request_failed(request, outcome))
        send_entry(request, remember(request, &outcome->attr), outcome, 0);
}

static void make(fuse_req_t req, fuse_ino_t directory, const char *name, NewInode inode)
{
    Request *request = request_new_at(req, directory, name);
    if (request)
        fs_make(request_op(request, reply_made), request->place, &inode);
}

static void on_mknod(fuse_req_t req, fuse_ino_t directory, const char *name, mode_t mode,
                     dev_t device)
{
    make(req, directory, name, (NewInode){ .mode = mode, .device = device });
}

static void on_mkdir(fuse_req_t req, fuse_ino_t directory, const char *name, mode_t mode)
{
    make(req, directory, name, (NewInode){ .mode = S_IFDIR | (mode & ~S_IFMT) });
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t directory, const char *name)
{
    make(req, directory, name,
         (NewInode){ .mode = S_IFLNK | 0777, .target = slice_of_string(target) });
}

static void on_link(fuse_req_t req, fuse_ino_t id, fuse_ino_t directory, const char *name)
{
    Request *request = request_new(req, id, NULL);
    if (request && request_set_destination(request, directory, name))
        fs_link(request_op(request, reply_made), node_ref(request->node), request->destination);
}

static void on_unlink(fuse_req_t req, fuse_ino_t directory, const char *name)
{
    Request *request = request_new_at(req, directory, name);
    if (request)
        fs_unlink(request_op(request, reply_status), request->place);
}

static void on_rmdir(fuse_req_t req, fuse_ino_t directory, const char *name)
{
    Request *request = request_new_at(req, directory, name);
    if (request)
        fs_rmdir(request_op(request, reply_status), request->place);
}

static void reply_rename(Request *request, const Outcome *outcome)
{
    Mount *mount = request->mount;
    if (outcome->error == 0) {
        kernel_cache_entry_moved(mount->cache, request->place, request->destination);
        kernel_cache_entry_moved(mount->cache, request->destination, request->place);
        nodes_moved(mount->nodes, outcome->moved[0], request->node->id, request->destination_node);
        nodes_moved(mount->nodes, outcome->moved[1], request->destination_node, request->node->id);
    }
    reply_status(request, outcome);
}

static void on_rename(fuse_req_t req, fuse_ino_t directory, const char *name,
                      fuse_ino_t new_directory, const char *new_name, unsigned flags)
{
    RenameKind kind = RENAME_KIND_REPLACE;
    if (flags == RENAME_NOREPLACE) {
        kind = RENAME_KIND_NO_REPLACE;
    } else if (flags == RENAME_EXCHANGE) {
        kind = RENAME_KIND_EXCHANGE;
    } else if (flags != 0) {
        fuse_reply_err(req, EINVAL);
        return;
    }
    Request *request = request_new_at(req, directory, name);
    if (request && request_set_destination(request, new_directory, new_name))
        fs_rename(request_op(request, reply_rename), request->place, request->destination, kind);
}

void names_register(struct fuse_lowlevel_ops *ops)
{
    ops->lookup = on_lookup;
    ops->forget = on_forget;
    ops->forget_multi = on_forget_multi;
    ops->mknod = on_mknod;
    ops->mkdir = on_mkdir;
    ops->symlink = on_symlink;
    ops->link = on_link;
    ops->unlink = on_unlink;
    ops->rmdir = on_rmdir;
    ops->rename = on_rename;
}
