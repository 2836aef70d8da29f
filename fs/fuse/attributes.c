#include "fs/fuse/handlers.h"

#define NANOSECONDS_PER_SECOND 1000000000
#define SECTOR_SIZE 512
#define SPACE_UNIT 4096
#define PREFERRED_IO_SIZE (128 << 10)

static struct timespec to_timespec(int64_t time)
{
    struct timespec split = { time / NANOSECONDS_PER_SECOND, time % NANOSECONDS_PER_SECOND };
    if (split.tv_nsec < 0) {
        split.tv_sec--;
        split.tv_nsec += NANOSECONDS_PER_SECOND;
    }
    return split;
}

/* Times outside the years 1678 to 2262 are clamped, as each filesystem does with its own range. */
static int64_t from_timespec(struct timespec time)
{
    const int64_t limit = INT64_MAX / NANOSECONDS_PER_SECOND - 1;
    return CLAMP(time.tv_sec, -limit, limit) * NANOSECONDS_PER_SECOND + time.tv_nsec;
}

struct stat attr_to_stat(const Attr *attr)
{
    return (struct stat){ .st_ino = attr->ino,
                          .st_mode = attr->mode,
                          .st_nlink = attr->links,
                          .st_uid = attr->uid,
                          .st_gid = attr->gid,
                          .st_rdev = attr->device,
                          .st_size = (off_t)attr->size,
                          .st_blksize = PREFERRED_IO_SIZE,
                          .st_blocks = (blkcnt_t)((attr->stored + SECTOR_SIZE - 1) / SECTOR_SIZE),
                          .st_atim = to_timespec(attr->atime),
                          .st_mtim = to_timespec(attr->mtime),
                          .st_ctim = to_timespec(attr->ctime) };
}

struct fuse_entry_param entry_for(Mount *mount, Node *node, const Attr *attr)
{
    kernel_cache_lend_attributes(mount->cache, node, attr, 0);
    return (struct fuse_entry_param){ .ino = node->id,
                                      .generation = mount->tag,
                                      .attr = attr_to_stat(attr) };
}

static void send_attr(Request *request, const Attr *attr, Micros trusted_for)
{
    struct stat stat = attr_to_stat(attr);
    fuse_reply_attr(
        request->req, &stat,
        kernel_cache_lend_attributes(request->mount->cache, request->node, attr, trusted_for));
    request_free(request);
}

static void pages_dropped(void *context)
{
    Request *request = context;
    if (!request_is_gone(request))
        send_attr(request, &request->attr, 0);
}

static void reply_getattr(Request *request, const Outcome *outcome)
{
    Mount *mount = request->mount;
    Node *node = request->node;
    if (outcome->error == -ESTALE && !S_ISREG(node->mode)) {
        Attr removed = { .ino = node->ino, .mode = node->mode, .uid = node->uid, .gid = node->gid };
        send_attr(request, &removed, 0);
        return;
    }
    if (request_failed(request, outcome))
        return;
    request->attr = outcome->attr;
    nodes_reassign(mount->nodes, node, outcome->attr.ino, outcome->attr.generation);
    /* On a change of size the kernel drops the pages by itself, and must not discard this reply. */
    if (outcome->attr.size != node->size ||
        kernel_cache_check_pages(mount->cache, node, &outcome->attr, pages_dropped, request))
        send_attr(request, &outcome->attr, outcome->trusted_for);
}

static void on_getattr(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (request)
        fs_getattr(request_op(request, reply_getattr), node_ref(request->node));
}

/* Some kernels apply this reply even after a later invalidation, so it is not theirs to keep. */
static void reply_setattr(Request *request, const Outcome *outcome)
{
    if (!request_failed(request, outcome))
        send_attr(request, &outcome->attr, 0);
}

static AttrChange change_from(const struct stat *stat, int to_set, int64_t now)
{
    static const struct {
        int bit;
        AttrField field;
    } fields[] = {
        { FUSE_SET_ATTR_MODE, SET_MODE },   { FUSE_SET_ATTR_UID, SET_UID },
        { FUSE_SET_ATTR_GID, SET_GID },     { FUSE_SET_ATTR_SIZE, SET_SIZE },
        { FUSE_SET_ATTR_ATIME, SET_ATIME }, { FUSE_SET_ATTR_MTIME, SET_MTIME },
    };
    AttrChange change = {
        .mode = stat->st_mode,
        .uid = stat->st_uid,
        .gid = stat->st_gid,
        .size = stat->st_size,
        .atime = to_set & FUSE_SET_ATTR_ATIME_NOW ? now : from_timespec(stat->st_atim),
        .mtime = to_set & FUSE_SET_ATTR_MTIME_NOW ? now : from_timespec(stat->st_mtim),
    };
    for (size_t i = 0; i < G_N_ELEMENTS(fields); i++)
        if (to_set & fields[i].bit)
            change.fields |= fields[i].field;
    /* A truncation brings its own time, when it is committed. */
    if ((to_set & FUSE_SET_ATTR_SIZE) && (to_set & FUSE_SET_ATTR_MTIME_NOW))
        change.fields &= ~SET_MTIME;
    return change;
}

static void on_setattr(fuse_req_t req, fuse_ino_t id, struct stat *stat, int to_set,
                       struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (!request)
        return;
    AttrChange change = change_from(stat, to_set, loop_wall_ns(request->mount->loop));
    OpenFile *file = change.fields & SET_SIZE ? request_file(request) : NULL;
    if (file)
        open_file_note_change(file, request->caller.pid);
    fs_setattr(request_op(request, reply_setattr), node_ref(request->node),
               file ? file->handle : NULL, &change);
}

static void reply_readlink(Request *request, const Outcome *outcome)
{
    if (request_failed(request, outcome))
        return;
    Slice target = slice_of_bytes(outcome->data);
    fuse_reply_buf(request->req, (const char *)target.data, target.len);
    request_free(request);
}

static void on_readlink(fuse_req_t req, fuse_ino_t id)
{
    Request *request = request_new(req, id, NULL);
    if (request)
        fs_readlink(request_op(request, reply_readlink), request->node->ino);
}

/* Inodes take space like anything else, and have no limit of their own. */
static void reply_statfs(Request *request, const Outcome *outcome)
{
    if (request_failed(request, outcome))
        return;
    uint64_t total = outcome->space.total_bytes / SPACE_UNIT;
    uint64_t free = outcome->space.free_bytes / SPACE_UNIT;
    fuse_reply_statfs(request->req, &(struct statvfs){ .f_bsize = SPACE_UNIT,
                                                       .f_frsize = SPACE_UNIT,
                                                       .f_blocks = total,
                                                       .f_bfree = free,
                                                       .f_bavail = free,
                                                       .f_files = total,
                                                       .f_ffree = free,
                                                       .f_namemax = FILE_NAME_MAX });
    request_free(request);
}

static void on_statfs(fuse_req_t req, G_GNUC_UNUSED fuse_ino_t id)
{
    Request *request = request_new(req, FUSE_ROOT_ID, NULL);
    if (request)
        fs_statfs(request_op(request, reply_statfs));
}

void attributes_register(struct fuse_lowlevel_ops *ops)
{
    ops->getattr = on_getattr;
    ops->setattr = on_setattr;
    ops->readlink = on_readlink;
    ops->statfs = on_statfs;
}
