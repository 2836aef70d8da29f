/* storage/blob_reader.c: serves reads of blobs, to mounts and to replicas that lack them. */
#include <errno.h>

#include "storage/blob_internal.h"

#define READ_BYTES_MAX (24u << 20)
#define WAITING_MAX 4096
#define REPLY_OVERHEAD 1024

static const Schema read_schema =
    SCHEMA(BlobRead, FIELD(BlobRead, shard), FIELD_STRUCT(BlobRead, id, blob_id_schema),
           FIELD(BlobRead, offset), FIELD(BlobRead, length));
static const Schema read_reply_schema = SCHEMA(BlobReadReply, FIELD(BlobReadReply, error));
const MessageType message_blob_read = { 36, "blob-read", &read_schema, &read_reply_schema };

struct BlobReader {
    BlobStore *store;
    GQueue waiting;
    GQueue running;
    size_t running_bytes;
};

typedef struct {
    GList link;
    Blobs *blobs;
    Message *message;
    BlobRead request;
    GBytes *data;
    int error;
} Read;

static void read_free(Read *read)
{
    message_unref(read->message);
    g_bytes_unref(read->data);
    g_free(read);
}

/* It takes in up to a block more at each end. */
static size_t read_cost(const Read *read)
{
    return (size_t)read->request.length + 2 * BLOB_BLOCK_BYTES;
}

static void reply(Message *message, int error, GBytes *data)
{
    if (data && peer_backlog(message->from) + g_bytes_get_size(data) + REPLY_OVERHEAD > BACKLOG_MAX)
        error = -EAGAIN;
    message_reply(message, &(BlobReadReply){ error }, error == 0 ? data : NULL);
}

static void read_work(void *context)
{
    Read *read = context;
    read->error = blob_file_read(&read->blobs->directory, read->request.id, read->request.offset,
                                 read->request.length, &read->data);
}

/* Starts a repair if one can help, and returns the error for the reply. */
static int handle_failure(Blobs *blobs, BlobId id, int error)
{
    if (error == -ERANGE)
        return error;
    if (error != -ENOENT && error != -EPROTONOSUPPORT)
        blobs_complain(blobs, id, "read", error);
    if (error == -ENOENT || error == -EUCLEAN || error == -EIO) {
        blobs_file_lost(blobs, id, error != -ENOENT);
        return error;
    }
    return error == -EMFILE || error == -ENFILE || error == -ENOMEM ? -EAGAIN : -EIO;
}

static void start_reads(BlobReader *reader);

static void read_done(void *context)
{
    Read *read = context;
    BlobReader *reader = read->blobs->store->reader;
    int error = read->error < 0 ? handle_failure(read->blobs, read->request.id, read->error) : 0;
    reply(read->message, error, read->data);

    reader->running_bytes -= read_cost(read);
    g_queue_unlink(&reader->running, &read->link);
    read_free(read);
    start_reads(reader);
}

static void start_reads(BlobReader *reader)
{
    for (Read *read; (read = g_queue_peek_head(&reader->waiting));) {
        if (reader->running_bytes + read_cost(read) > READ_BYTES_MAX)
            return;
        reader->running_bytes += read_cost(read);
        g_queue_push_tail_link(&reader->running, g_queue_pop_head_link(&reader->waiting));
        loop_offload(reader->store->loop, WORK_BULK, read_work, read_done, read);
    }
}

static void reply_from_memory(Message *message, GBytes *blob)
{
    const BlobRead *request = message->body;
    if ((uint64_t)request->offset + request->length > g_bytes_get_size(blob)) {
        reply(message, -ERANGE, NULL);
        return;
    }
    g_autoptr(GBytes) range = g_bytes_new_from_bytes(blob, request->offset, request->length);
    reply(message, 0, range);
}

static void handle_read(Message *message, void *context)
{
    BlobReader *reader = context;
    const BlobRead *request = message->body;
    Blobs *blobs = blob_store_find(reader->store, request->shard);
    GBytes *unwritten = blobs ? blob_being_written(blobs, request->id) : NULL;
    if (!blobs) {
        reply(message, -ENOENT, NULL);
    } else if (unwritten) {
        reply_from_memory(message, unwritten);
    } else if (request->length > BLOB_SIZE_MAX) {
        reply(message, -ERANGE, NULL);
    } else if (reader->waiting.length >= WAITING_MAX) {
        reply(message, -EAGAIN, NULL);
    } else {
        Read *read = g_new(Read, 1);
        *read = (Read){ { .data = read }, blobs, message_ref(message), *request, NULL, 0 };
        g_queue_push_tail_link(&reader->waiting, &read->link);
        start_reads(reader);
    }
}

BlobReader *blob_reader_new(BlobStore *store)
{
    BlobReader *reader = g_new0(BlobReader, 1);
    reader->store = store;
    endpoint_handle(store->endpoint, &message_blob_read, handle_read, reader);
    return reader;
}

void blob_reader_free(BlobReader *reader)
{
    endpoint_handle(reader->store->endpoint, &message_blob_read, NULL, NULL);
    while (reader->waiting.head)
        read_free(g_queue_pop_head_link(&reader->waiting)->data);
    while (reader->running.head)
        read_free(g_queue_pop_head_link(&reader->running)->data);
    g_free(reader);
}
