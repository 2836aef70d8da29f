#include "net/frame.h"
#include "net/buffer.h"
#include "net/checksum.h"

#include <errno.h>

#define BATCH_SIZE ((size_t)64 << 10) /* Small frames are written and read this many at a time. */
/* Behind a large frame another is likely, and whatever is read of it early has to be copied. */
#define READ_AHEAD ((size_t)1 << 10)

typedef struct __attribute__((packed)) {
    uint8_t version;
    uint8_t kind;
    uint8_t type_id;
    uint8_t has_payload;
    uint32_t body_size;
    uint32_t payload_size;
    uint64_t call_id;
    uint64_t content_check;
    uint32_t header_check;
} Header;
G_STATIC_ASSERT(sizeof(Header) == FRAME_HEADER_SIZE);

static uint32_t header_check(const Header *header)
{
    return GUINT32_TO_BE((uint32_t)checksum(slice_of(header, offsetof(Header, header_check)), 0));
}

static uint64_t content_check(const Frame *frame)
{
    return GUINT64_TO_BE(checksum(slice_of_bytes(frame->payload), checksum(frame->body, 0)));
}

/* Writing */

/* The stream is the pieces and then the batch, less the first `written` bytes. */
struct FrameWriter {
    GQueue pieces; /* GBytes */
    GByteArray *batch;
    size_t written;
    size_t backlog;
};

FrameWriter *frame_writer_new(void)
{
    FrameWriter *writer = g_new0(FrameWriter, 1);
    writer->batch = g_byte_array_new();
    return writer;
}

void frame_writer_free(FrameWriter *writer)
{
    if (!writer)
        return;
    g_queue_clear_full(&writer->pieces, (GDestroyNotify)g_bytes_unref);
    g_byte_array_unref(writer->batch);
    g_free(writer);
}

static void seal_batch(FrameWriter *writer)
{
    g_queue_push_tail(&writer->pieces, g_byte_array_free_to_bytes(writer->batch));
    writer->batch = g_byte_array_new();
}

void frame_writer_add(FrameWriter *writer, const Frame *frame)
{
    Slice payload = slice_of_bytes(frame->payload);
    Header header = {
        .version = FRAME_VERSION,
        .kind = frame->kind,
        .type_id = frame->type_id,
        .has_payload = frame->payload != NULL,
        .body_size = GUINT32_TO_BE((uint32_t)frame->body.len),
        .payload_size = GUINT32_TO_BE((uint32_t)payload.len),
        .call_id = GUINT64_TO_BE(frame->call_id),
        .content_check = content_check(frame),
    };
    header.header_check = header_check(&header);
    writer->backlog += sizeof header + frame_content_size(frame);

    g_byte_array_append(writer->batch, (const uint8_t *)&header, sizeof header);
    g_byte_array_append(writer->batch, frame->body.data, (guint)frame->body.len);
    if (payload.len >= BUFFER_LARGE) {
        seal_batch(writer);
        g_queue_push_tail(&writer->pieces, g_bytes_ref(frame->payload));
        return;
    }
    g_byte_array_append(writer->batch, payload.data, (guint)payload.len);
    if (writer->batch->len >= BATCH_SIZE)
        seal_batch(writer);
}

size_t frame_writer_backlog(const FrameWriter *writer)
{
    return writer->backlog;
}

int frame_writer_peek(const FrameWriter *writer, struct iovec *vectors, int capacity, size_t limit)
{
    const GList *node = writer->pieces.head;
    size_t skip = writer->written;
    size_t left = MIN(limit, writer->backlog);
    int count = 0;
    while (left > 0 && count < capacity) {
        Slice piece = node ? slice_of_bytes(node->data) : slice_of_array(writer->batch);
        size_t size = MIN(piece.len - skip, left);
        vectors[count++] = (struct iovec){ (void *)(piece.data + skip), size };
        left -= size;
        skip = 0;
        node = node ? node->next : NULL;
    }
    return count;
}

void frame_writer_consume(FrameWriter *writer, size_t size)
{
    writer->backlog -= size;
    writer->written += size;
    while (writer->pieces.head && writer->written >= g_bytes_get_size(writer->pieces.head->data)) {
        g_autoptr(GBytes) piece = g_queue_pop_head(&writer->pieces);
        writer->written -= g_bytes_get_size(piece);
    }
    if (writer->backlog == 0) {
        g_byte_array_set_size(writer->batch, 0);
        writer->written = 0;
    }
}

/* Reading */

struct FrameReader {
    /* Once a header is accepted, the rest of its frame is on its way to `missing`. */
    bool has_header;
    Header header;
    Frame frame;
    uint8_t *large_body;
    struct iovec missing[2];

    char problem[96];
    size_t start, end; /* What is unread in `batch`. */
    uint8_t batch[BATCH_SIZE];
};

FrameReader *frame_reader_new(void)
{
    FrameReader *reader = g_malloc(sizeof *reader);
    memset(reader, 0, offsetof(FrameReader, batch));
    return reader;
}

static void release_frame(FrameReader *reader)
{
    g_bytes_unref(g_steal_pointer(&reader->frame.payload));
    g_free(g_steal_pointer(&reader->large_body));
}

void frame_reader_free(FrameReader *reader)
{
    if (!reader)
        return;
    release_frame(reader);
    g_free(reader);
}

static int reject(FrameReader *reader, const char *problem)
{
    g_strlcpy(reader->problem, problem, sizeof reader->problem);
    return -EBADMSG;
}

static int check_header(FrameReader *reader, const Header *header)
{
    if (header->header_check != header_check(header))
        return reject(reader, "received a frame with a damaged header");
    if (header->version != FRAME_VERSION) {
        g_snprintf(reader->problem, sizeof reader->problem,
                   "received a frame of version %u, but this program knows only version %u",
                   header->version, FRAME_VERSION);
        return -EPROTONOSUPPORT;
    }
    if (header->kind >= FRAME_KINDS || (header->payload_size && !header->has_payload))
        return reject(reader, "received a malformed frame");
    if ((uint64_t)GUINT32_FROM_BE(header->body_size) + GUINT32_FROM_BE(header->payload_size) >
        MESSAGE_MAX)
        return reject(reader, "received a frame that is too large");
    return 0;
}

static size_t advance(struct iovec *vector, size_t available)
{
    size_t size = MIN(available, vector->iov_len);
    if (size > 0)
        *vector = (struct iovec){ (uint8_t *)vector->iov_base + size, vector->iov_len - size };
    return size;
}

/* Moves what the batch has of the next `size` bytes to `to`, and returns the place for the rest. */
static struct iovec take_from_batch(FrameReader *reader, uint8_t *to, size_t size)
{
    struct iovec rest = { to, size };
    size_t taken = advance(&rest, reader->end - reader->start);
    if (taken > 0)
        memcpy(to, reader->batch + reader->start, taken);
    reader->start += taken;
    return rest;
}

/* A small frame begins only when it is whole in the batch, where its body stays. */
static int begin_frame(FrameReader *reader)
{
    Header *header = &reader->header;
    size_t available = reader->end - reader->start;
    if (available < sizeof *header)
        return 0;
    memcpy(header, reader->batch + reader->start, sizeof *header);
    int r = check_header(reader, header);
    if (r < 0)
        return r;

    size_t body_size = GUINT32_FROM_BE(header->body_size);
    size_t payload_size = GUINT32_FROM_BE(header->payload_size);
    bool is_large = body_size + payload_size >= BUFFER_LARGE;
    if (!is_large && available < sizeof *header + body_size + payload_size)
        return 0;
    reader->start += sizeof *header;
    reader->frame = (Frame){ header->kind, header->type_id, GUINT64_FROM_BE(header->call_id),
                             .body = slice_of(reader->batch + reader->start, body_size) };
    if (is_large) {
        reader->frame.body.data = reader->large_body = g_malloc(body_size);
        reader->missing[0] = take_from_batch(reader, reader->large_body, body_size);
    } else {
        reader->start += body_size;
    }
    if (header->has_payload) {
        uint8_t *data = NULL;
        reader->frame.payload = buffer_new(payload_size, &data);
        reader->missing[1] = take_from_batch(reader, data, payload_size);
    }
    reader->has_header = true;
    return 1;
}

int frame_reader_next(FrameReader *reader, Frame *ret)
{
    if (!reader->has_header) {
        release_frame(reader);
        int r = begin_frame(reader);
        if (r <= 0)
            return r;
    }
    if (reader->missing[0].iov_len || reader->missing[1].iov_len)
        return 0;

    reader->has_header = false;
    if (reader->header.content_check != content_check(&reader->frame))
        return reject(reader, "received a frame with damaged content");
    *ret = reader->frame;
    return 1;
}

const char *frame_reader_problem(const FrameReader *reader)
{
    return reader->problem;
}

int frame_reader_space(FrameReader *reader, struct iovec vectors[FRAME_READER_VECTORS])
{
    reader->end -= reader->start;
    memmove(reader->batch, reader->batch + reader->start, reader->end);
    reader->start = 0;

    int count = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(reader->missing); i++)
        if (reader->missing[i].iov_len)
            vectors[count++] = reader->missing[i];
    size_t room = count > 0 ? READ_AHEAD : BATCH_SIZE - reader->end;
    vectors[count] = (struct iovec){ reader->batch + reader->end, room };
    return count + 1;
}

void frame_reader_filled(FrameReader *reader, size_t size)
{
    for (size_t i = 0; i < G_N_ELEMENTS(reader->missing); i++)
        size -= advance(&reader->missing[i], size);
    reader->end += size;
}
