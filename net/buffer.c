#include "net/buffer.h"

#include <malloc.h>

static size_t round_up(size_t value)
{
    return (value + BUFFER_ALIGNMENT - 1) & ~(BUFFER_ALIGNMENT - 1);
}

GBytes *buffer_new(size_t size, uint8_t **ret_data)
{
    if (size < BUFFER_LARGE) {
        *ret_data = g_malloc(size);
        return g_bytes_new_take(*ret_data, size);
    }

    /* Not posix_memalign(): glibc trims such a block, so that once freed it is too small for the
     * next request of the same size, and the heap grows. */
    uint8_t *block = g_malloc(round_up(size) + BUFFER_ALIGNMENT);
    uint8_t *data = block + (round_up((uintptr_t)block) - (uintptr_t)block);
    memset(data + size, 0, round_up(size) - size);
    *ret_data = data;
    return g_bytes_new_with_free_func(data, size, g_free, block);
}

void buffer_tune_allocator(void)
{
    mallopt(M_MMAP_THRESHOLD, 20 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    mallopt(M_TOP_PAD, 16 << 20);
}
