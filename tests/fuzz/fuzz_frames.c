/* Any stream, cut anywhere, gives the frames that it holds or a named problem. */
#include "net/checksum.h"
#include "net/frame.h"
#include "tests/fuzz/fuzz.h"

/* As in net/frame.h. */
enum {
    AT_BODY_SIZE = 4,
    AT_PAYLOAD_SIZE = 8,
    AT_CONTENT_CHECK = 20,
    AT_HEADER_CHECK = 28,
};

static uint32_t load_be32(const uint8_t *from)
{
    return (uint32_t)(load_be64(from) >> 32);
}

/* Puts the checksums right, or no input would get past the first. */
static void seal(uint8_t *stream, size_t size)
{
    while (size >= FRAME_HEADER_SIZE) {
        Slice rest = slice_of(stream + FRAME_HEADER_SIZE, size - FRAME_HEADER_SIZE);
        Slice body = take(&rest, load_be32(stream + AT_BODY_SIZE));
        Slice payload = take(&rest, load_be32(stream + AT_PAYLOAD_SIZE));
        store_be64(stream + AT_CONTENT_CHECK, checksum(payload, checksum(body, 0)));
        uint32_t check = GUINT32_TO_BE((uint32_t)checksum(slice_of(stream, AT_HEADER_CHECK), 0));
        memcpy(stream + AT_HEADER_CHECK, &check, sizeof check);
        stream += size - rest.len;
        size = rest.len;
    }
}

static void feed(FrameReader *reader, Slice *stream, size_t most)
{
    struct iovec vectors[FRAME_READER_VECTORS];
    int count = frame_reader_space(reader, vectors);
    size_t fed = 0;
    for (int i = 0; i < count; i++) {
        Slice piece = take(stream, MIN(vectors[i].iov_len, most - fed));
        if (piece.len > 0)
            memcpy(vectors[i].iov_base, piece.data, piece.len);
        fed += piece.len;
    }
    g_assert(fed > 0);
    frame_reader_filled(reader, fed);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    Slice input = slice_of(data, size);
    uint8_t style = take_byte(&input);
    size_t cut = (size_t)1 << style / 2 % 18;
    /* Zeros follow, so that a short input can hold a large frame. */
    size_t zeros = (size_t)take_byte(&input) * 512;
    size_t length = input.len + zeros;
    g_autofree uint8_t *bytes = g_malloc0(length + 1);
    if (input.len > 0)
        memcpy(bytes, input.data, input.len);
    if (style % 2 == 0)
        seal(bytes, length);

    g_autoptr(FrameReader) reader = frame_reader_new();
    Slice unfed = slice_of(bytes, length);
    Slice unread = unfed;
    for (;;) {
        Frame frame;
        int r = frame_reader_next(reader, &frame);
        g_assert(r >= 0 || frame_reader_problem(reader)[0] != '\0');
        if (r < 0 || (r == 0 && unfed.len == 0))
            return 0;
        if (r == 0) {
            feed(reader, &unfed, cut);
            continue;
        }
        Slice payload = slice_of_bytes(frame.payload);
        take(&unread, FRAME_HEADER_SIZE);
        g_assert(slice_equal(frame.body, take(&unread, frame.body.len)));
        g_assert(slice_equal(payload, take(&unread, payload.len)));
    }
}
