/* An open directory has one batch of its entries in memory, and the name at which each earlier one
 * began. An offset is a batch and an index into it. A reply never spans two batches, because the
 * kernel comes back for whatever part of a reply did not fit the caller's buffer. */
#include "fs/fuse/handlers.h"

#define INDEX_BITS 20

typedef struct {
    const char *name;
    Ino ino;
    uint32_t type;
} Dirent;

typedef struct {
    GList link;
    GPtrArray *starts; /* For each batch, the GBytes of the name that it follows. */
    size_t batch;
    bool more;
    GArray *rows;
    GStringChunk *names;
} OpenDirectory;

static void open_directory_free(Mount *mount, OpenDirectory *directory)
{
    g_queue_unlink(&mount->open_directories, &directory->link);
    g_ptr_array_unref(directory->starts);
    g_array_unref(directory->rows);
    g_string_chunk_free(directory->names);
    g_free(directory);
}

void open_directories_free(Mount *mount)
{
    while (mount->open_directories.head)
        open_directory_free(mount, mount->open_directories.head->data);
}

static void on_opendir(fuse_req_t req, G_GNUC_UNUSED fuse_ino_t id, struct fuse_file_info *info)
{
    Mount *mount = fuse_req_userdata(req);
    OpenDirectory *directory = g_new(OpenDirectory, 1);
    *directory = (OpenDirectory){
        .link.data = directory,
        .starts = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
        .batch = SIZE_MAX,
        .rows = g_array_new(false, false, sizeof(Dirent)),
        .names = g_string_chunk_new(1024),
    };
    g_ptr_array_add(directory->starts, g_bytes_new(NULL, 0));
    g_queue_push_tail_link(&mount->open_directories, &directory->link);
    info->fh = (uintptr_t)directory;
    if (fuse_reply_open(req, info) < 0)
        open_directory_free(mount, directory);
}

static void on_releasedir(fuse_req_t req, G_GNUC_UNUSED fuse_ino_t id, struct fuse_file_info *info)
{
    Request *request = request_new(req, FUSE_ROOT_ID, info);
    open_directory_free(request->mount, request_file(request));
    request_finish(request, 0);
}

static void add_row(OpenDirectory *directory, Slice name, Ino ino, uint32_t type)
{
    Dirent row = { g_string_chunk_insert_len(directory->names, (const char *)name.data,
                                             (gssize)name.len),
                   ino, type };
    g_array_append_val(directory->rows, row);
}

static void send_rows(Request *request)
{
    const OpenDirectory *directory = request_file(request);
    g_autofree char *buffer = g_malloc(request->size);
    size_t used = 0;
    uint64_t base = (uint64_t)directory->batch << INDEX_BITS;
    for (size_t i = request->offset - base; i < directory->rows->len; i++) {
        const Dirent *row = &g_array_index(directory->rows, Dirent, i);
        struct stat stat = { .st_ino = row->ino, .st_mode = row->type };
        size_t needed = fuse_add_direntry(request->req, buffer + used, request->size - used,
                                          row->name, &stat, (off_t)(base + i + 1));
        if (needed > request->size - used)
            break;
        used += needed;
    }
    fuse_reply_buf(request->req, buffer, used);
    request_free(request);
}

static void load_batch(Request *request);

static void serve_batch(Request *request)
{
    const OpenDirectory *directory = request_file(request);
    size_t index = request->offset & ((1u << INDEX_BITS) - 1);
    if (index < directory->rows->len || !directory->more) {
        send_rows(request);
        return;
    }
    request->offset = (uint64_t)(directory->batch + 1) << INDEX_BITS;
    load_batch(request);
}

static void batch_loaded(Request *request, const Outcome *outcome)
{
    if (request_failed(request, outcome))
        return;
    OpenDirectory *directory = request_file(request);
    directory->batch = request->offset >> INDEX_BITS;
    directory->more = outcome->more;
    if (outcome->more) {
        if (directory->batch + 1 < directory->starts->len)
            g_ptr_array_remove_index(directory->starts, directory->batch + 1);
        g_ptr_array_insert(directory->starts, (int)directory->batch + 1,
                           g_bytes_ref(outcome->data));
    }

    g_array_set_size(directory->rows, 0);
    g_string_chunk_clear(directory->names);
    if (directory->batch == 0) {
        add_row(directory, slice_of_string("."), request->node->ino, S_IFDIR);
        add_row(directory, slice_of_string(".."), outcome->parent, S_IFDIR);
    }
    for (size_t i = 0; i < outcome->entries->len; i++) {
        const DirectoryEntry *entry = &g_array_index(outcome->entries, DirectoryEntry, i);
        add_row(directory, entry->name, entry->ino, entry->type);
    }
    serve_batch(request);
}

static void load_batch(Request *request)
{
    const OpenDirectory *directory = request_file(request);
    size_t batch = request->offset >> INDEX_BITS;
    if (batch < directory->starts->len)
        fs_list(request_op(request, batch_loaded), request->node->ino,
                slice_of_bytes(directory->starts->pdata[batch]));
    else
        request_finish(request, 0);
}

static void on_readdir(fuse_req_t req, fuse_ino_t id, size_t size, off_t offset,
                       struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (!request)
        return;
    const OpenDirectory *directory = request_file(request);
    request->size = size;
    request->offset = offset;
    if (offset > 0 && request->offset >> INDEX_BITS == directory->batch)
        serve_batch(request);
    else
        load_batch(request);
}

static void on_fsyncdir(fuse_req_t req, fuse_ino_t id, G_GNUC_UNUSED int data_only,
                        struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (request)
        fs_sync(request_op(request, reply_status));
}

void listing_register(struct fuse_lowlevel_ops *ops)
{
    ops->opendir = on_opendir;
    ops->readdir = on_readdir;
    ops->releasedir = on_releasedir;
    ops->fsyncdir = on_fsyncdir;
}
