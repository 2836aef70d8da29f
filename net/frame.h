/* net/frame.h: frames to and from a stream of bytes, without I/O of its own.
 *
 * A frame is a header, a body and a payload. Numbers are big-endian.
 *
 *      0 version        4 body size       12 call id
 *      1 kind           8 payload size    20 XXH3 of the body, then the payload
 *      2 message type                     28 low half of the XXH3 of bytes 0 to 27
 *      3 has a payload
 *
 * I1. No size is believed before the header's own checksum has matched.
 * I2. Bulk data is not copied: it is written from the sender's GBytes, and read into the
 *     receiver's. Nothing that a receiver keeps shares memory with another frame. */
#pragma once

#include "net/network.h"

#include <sys/uio.h>

#define FRAME_VERSION 1
#define FRAME_HEADER_SIZE 32

typedef struct FrameWriter FrameWriter;

FrameWriter *frame_writer_new(void);
void frame_writer_free(FrameWriter *writer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FrameWriter, frame_writer_free)

void frame_writer_add(FrameWriter *writer, const Frame *frame);
size_t frame_writer_backlog(const FrameWriter *writer);
/* Points up to `capacity` vectors at the next bytes, `limit` at most, and returns how many. */
int frame_writer_peek(const FrameWriter *writer, struct iovec *vectors, int capacity, size_t limit);
void frame_writer_consume(FrameWriter *writer, size_t size);

typedef struct FrameReader FrameReader;
#define FRAME_READER_VECTORS 3

FrameReader *frame_reader_new(void);
void frame_reader_free(FrameReader *reader);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FrameReader, frame_reader_free)

/* Returns 1 with a frame that is valid until the next call, or 0 if it needs more bytes. After
 * -EBADMSG or -EPROTONOSUPPORT, frame_reader_problem() says why, and the stream is useless. */
int frame_reader_next(FrameReader *reader, Frame *ret);
const char *frame_reader_problem(const FrameReader *reader);

/* Once frame_reader_next() has returned 0: where the next bytes go. Returns how many vectors. */
int frame_reader_space(FrameReader *reader, struct iovec vectors[FRAME_READER_VECTORS]);
void frame_reader_filled(FrameReader *reader, size_t size);
