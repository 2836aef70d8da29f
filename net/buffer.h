/* net/buffer.h: memory for bulk data. Any thread may use it. */
#pragma once

#include "net/slice.h"

#define BUFFER_ALIGNMENT ((size_t)4096)
#define BUFFER_LARGE ((size_t)16 << 10)

/* Returns `size` bytes for the caller to fill through *ret_data before it shares them. From
 * BUFFER_LARGE up they suit O_DIRECT: they start at a multiple of BUFFER_ALIGNMENT, and zeroes
 * follow them up to the next. Received payloads are such buffers. */
GBytes *buffer_new(size_t size, uint8_t **ret_data);

/* Makes malloc reuse large blocks, where it would map, fault in and unmap each one. A heap keeps at
 * most 64 MiB free at its end. This affects the whole process, so it is for main() to call. */
void buffer_tune_allocator(void);
