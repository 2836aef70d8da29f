#include "net/buffer.h"
#include "net/checksum.h"
#include "net/frame.h"
#include "tests/unit/net/echo.h"

#include <errno.h>

static const size_t sizes[] = { 0, 1, 100, BUFFER_LARGE - 1, BUFFER_LARGE, 70000, 300000 };
#define SIZES G_N_ELEMENTS(sizes)

static size_t feed(FrameReader *reader, Slice bytes)
{
    struct iovec space[FRAME_READER_VECTORS];
    int count = frame_reader_space(reader, space);
    size_t total = 0;
    for (int i = 0; i < count; i++) {
        size_t size = MIN(space[i].iov_len, bytes.len - total);
        memcpy(space[i].iov_base, bytes.data + total, size);
        total += size;
    }
    frame_reader_filled(reader, total);
    return total;
}

static void add_numbered(FrameWriter *writer, size_t number)
{
    g_autoptr(GBytes) body = pattern_new(sizes[number % SIZES]);
    g_autoptr(GBytes) payload = number / SIZES < SIZES ? pattern_new(sizes[number / SIZES]) : NULL;
    Frame frame = { FRAME_REQUEST, 9, number, slice_of_bytes(body), payload, NULL };
    frame_writer_add(writer, &frame);
}

static void check_numbered(const Frame *frame, size_t number)
{
    g_assert_true(frame->kind == FRAME_REQUEST && frame->type_id == 9 && frame->call_id == number);
    g_autoptr(GBytes) body = pattern_new(sizes[number % SIZES]);
    g_assert_true(slice_equal(frame->body, slice_of_bytes(body)));
    if (number / SIZES == SIZES) {
        g_assert_null(frame->payload);
        return;
    }
    g_autoptr(GBytes) payload = pattern_new(sizes[number / SIZES]);
    g_assert_true(g_bytes_equal(frame->payload, payload));
    if (g_bytes_get_size(payload) >= BUFFER_LARGE)
        g_assert_cmpuint((uintptr_t)slice_of_bytes(frame->payload).data % BUFFER_ALIGNMENT, ==, 0);
}

static void test_frames_survive_any_splitting(void)
{
    const size_t total = SIZES * (SIZES + 1);
    for (int longest = 37; longest < 1000000; longest *= 12) {
        g_autoptr(FrameWriter) writer = frame_writer_new();
        g_autoptr(FrameReader) reader = frame_reader_new();
        for (size_t added = 0, seen = 0; seen < total;) {
            if (added < total && g_test_rand_bit())
                add_numbered(writer, added++);
            struct iovec next;
            if (frame_writer_peek(writer, &next, 1, (size_t)g_test_rand_int_range(1, longest)))
                frame_writer_consume(writer, feed(reader, slice_of(next.iov_base, next.iov_len)));

            Frame frame;
            int r;
            while ((r = frame_reader_next(reader, &frame)) > 0)
                check_numbered(&frame, seen++);
            g_assert_cmpint(r, ==, 0);
        }
        g_assert_cmpuint(frame_writer_backlog(writer), ==, 0);
    }
}

static void test_large_payloads_are_not_copied(void)
{
    g_autoptr(FrameWriter) writer = frame_writer_new();
    g_autoptr(GBytes) payload = pattern_new(1 << 20);
    frame_writer_add(writer, &(Frame){ .payload = payload });
    struct iovec out[2];
    g_assert_cmpint(frame_writer_peek(writer, out, 2, SIZE_MAX), ==, 2);
    g_assert_true(out[1].iov_base == slice_of_bytes(payload).data);

    g_autoptr(FrameReader) reader = frame_reader_new();
    Frame frame;
    struct iovec in[FRAME_READER_VECTORS];
    feed(reader, slice_of(out[0].iov_base, out[0].iov_len));
    g_assert_cmpint(frame_reader_next(reader, &frame), ==, 0);
    frame_reader_space(reader, in);
    feed(reader, slice_of_bytes(payload));
    g_assert_cmpint(frame_reader_next(reader, &frame), ==, 1);
    g_assert_true(in[0].iov_base == slice_of_bytes(frame.payload).data);
}

static GByteArray *small_frame(void)
{
    g_autoptr(FrameWriter) writer = frame_writer_new();
    g_autoptr(GBytes) payload = pattern_new(5);
    frame_writer_add(writer, &(Frame){ .body = slice_of_string("body"), .payload = payload });
    struct iovec all;
    frame_writer_peek(writer, &all, 1, SIZE_MAX);
    return g_byte_array_append(g_byte_array_new(), all.iov_base, (guint)all.iov_len);
}

static void expect_refusal(const GByteArray *bytes, int error, const char *problem)
{
    g_autoptr(FrameReader) reader = frame_reader_new();
    Frame frame;
    feed(reader, slice_of_array(bytes));
    g_assert_cmpint(frame_reader_next(reader, &frame), ==, error);
    g_assert_nonnull(strstr(frame_reader_problem(reader), problem));
}

static void test_every_flipped_bit_is_noticed(void)
{
    g_autoptr(GByteArray) bytes = small_frame();
    for (unsigned bit = 0; bit < bytes->len * 8; bit++) {
        bytes->data[bit / 8] ^= 1 << bit % 8;
        expect_refusal(bytes, -EBADMSG, "damaged");
        bytes->data[bit / 8] ^= 1 << bit % 8;
    }
}

static void expect_header_refusal(size_t offset, uint8_t value, int error, const char *problem)
{
    g_autoptr(GByteArray) bytes = small_frame();
    bytes->data[offset] = value;
    uint32_t check = GUINT32_TO_BE((uint32_t)checksum(slice_of(bytes->data, 28), 0));
    memcpy(bytes->data + 28, &check, sizeof check);
    expect_refusal(bytes, error, problem);
}

static void test_intact_but_unacceptable_headers_are_refused_by_name(void)
{
    expect_header_refusal(0, 7, -EPROTONOSUPPORT, "version 7");
    expect_header_refusal(1, FRAME_KINDS, -EBADMSG, "malformed");
    expect_header_refusal(3, 0, -EBADMSG, "malformed");
    expect_header_refusal(4, 0xff, -EBADMSG, "too large");
    expect_header_refusal(8, 1, -EBADMSG, "too large");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_TEST("frame", frames_survive_any_splitting);
    ADD_TEST("frame", large_payloads_are_not_copied);
    ADD_TEST("frame", every_flipped_bit_is_noticed);
    ADD_TEST("frame", intact_but_unacceptable_headers_are_refused_by_name);
    return g_test_run();
}
