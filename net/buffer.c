#include "net/buffer.h"

#include <malloc.h>
#include <sys/mman.h>

#define HUGE_PAGE ((size_t)2 << 20)
#define SPARE_BYTES_MAX ((size_t)24 << 20) /* In each pool. */

/* Direct I/O on huge pages takes one segment where it would take hundreds, and some disks then run
 * twice as fast. So buffers of about the usual sizes of bulk data are cut from huge pages. */
typedef struct {
    size_t size;
    GDestroyNotify release;
    GMutex lock;
    GSList *spare;
    size_t spare_bytes;
} Pool;

static void release_small(void *block);
static void release_large(void *block);
static Pool pools[] = {
    { HUGE_PAGE / 2, .release = release_small },
    { HUGE_PAGE * 2, .release = release_large },
};

static size_t round_up(size_t value, size_t unit)
{
    return (value + unit - 1) & ~(unit - 1);
}

static void pool_put(Pool *pool, void *block)
{
    g_mutex_lock(&pool->lock);
    bool kept = pool->spare_bytes + pool->size <= SPARE_BYTES_MAX;
    if (kept) {
        pool->spare = g_slist_prepend(pool->spare, block);
        pool->spare_bytes += pool->size;
    }
    g_mutex_unlock(&pool->lock);
    if (!kept)
        munmap(block, pool->size);
}

static void release_small(void *block)
{
    pool_put(&pools[0], block);
}

static void release_large(void *block)
{
    pool_put(&pools[1], block);
}

static uint8_t *map_huge_pages(size_t size)
{
    uint8_t *mapped =
        mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped == MAP_FAILED)
        return NULL;
    size_t before = round_up((uintptr_t)mapped, HUGE_PAGE) - (uintptr_t)mapped;
    uint8_t *pages = mapped + before;
    if (before > 0)
        munmap(mapped, before);
    munmap(pages + size, HUGE_PAGE - before);
    (void)madvise(pages, size, MADV_HUGEPAGE); /* Small pages will do, where it fails. */
    return pages;
}

static uint8_t *pool_take(Pool *pool)
{
    g_mutex_lock(&pool->lock);
    uint8_t *block = pool->spare ? pool->spare->data : NULL;
    if (block) {
        pool->spare = g_slist_delete_link(pool->spare, pool->spare);
        pool->spare_bytes -= pool->size;
    }
    g_mutex_unlock(&pool->lock);
    if (block)
        return block;

    size_t mapped = round_up(pool->size, HUGE_PAGE);
    block = map_huge_pages(mapped);
    for (size_t at = pool->size; block && at < mapped; at += pool->size)
        pool_put(pool, block + at);
    return block;
}

/* One whose blocks the buffer would fill to three quarters or more, or NULL. */
static Pool *pool_for(size_t size)
{
    for (Pool *pool = pools; pool < pools + G_N_ELEMENTS(pools); pool++)
        if (size <= pool->size && size >= pool->size / 4 * 3)
            return pool;
    return NULL;
}

GBytes *buffer_new(size_t size, uint8_t **ret_data)
{
    if (size < BUFFER_LARGE) {
        *ret_data = g_malloc(size);
        return g_bytes_new_take(*ret_data, size);
    }

    size_t padded = round_up(size, BUFFER_ALIGNMENT);
    Pool *pool = pool_for(size);
    uint8_t *block = pool ? pool_take(pool) : NULL;
    GDestroyNotify release = block ? pool->release : g_free;
    /* Not posix_memalign(): glibc trims such a block, so that once freed it is too small for the
     * next request of the same size, and the heap grows. */
    if (!block)
        block = g_malloc(padded + BUFFER_ALIGNMENT);

    uint8_t *data = block + (round_up((uintptr_t)block, BUFFER_ALIGNMENT) - (uintptr_t)block);
    memset(data + size, 0, padded - size);
    *ret_data = data;
    return g_bytes_new_with_free_func(data, size, release, block);
}

void buffer_tune_allocator(void)
{
    mallopt(M_MMAP_THRESHOLD, 20 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    mallopt(M_TOP_PAD, 16 << 20);
}
