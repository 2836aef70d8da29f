/* tests/sim/sim_disk_file.c: the simulated disk's plain files.
 *
 * A page remembers what it held before each unsynced write. A power cut leaves each sector, and the
 * file's size, as it was at any one moment since the last sync. */
#include <errno.h>

#include "tests/sim/sim_disk_internal.h"

#define PAGE_BYTES 4096
#define SECTOR_BYTES 512

/* Here a NULL image is a page of zeros. */
typedef struct {
    uint8_t *image;
    GPtrArray *earlier; /* Images, the synced one first. NULL if the page is synced. */
    bool forsaken;      /* A sync failed, and the kernel takes the page for clean. */
} Page;

typedef struct {
    DiskFile file;
    SimNode *node;
    bool direct;
} SimFile;

static void page_free(void *data)
{
    Page *page = data;
    if (!page)
        return;
    g_clear_pointer(&page->earlier, g_ptr_array_unref);
    g_free(page->image);
    g_free(page);
}

void sim_file_init(SimNode *node)
{
    node->bytes.pages = g_ptr_array_new_with_free_func(page_free);
    node->bytes.unsynced = g_array_new(false, false, sizeof(guint));
    node->bytes.sizes = g_array_new(false, false, sizeof(uint64_t));
}

void sim_file_clear(SimNode *node)
{
    g_ptr_array_unref(node->bytes.pages);
    g_array_unref(node->bytes.unsynced);
    g_array_unref(node->bytes.sizes);
}

static Page *find_page(const SimNode *node, uint64_t number)
{
    return number < node->bytes.pages->len ? node->bytes.pages->pdata[number] : NULL;
}

static Page *make_page(SimNode *node, uint64_t number)
{
    GPtrArray *pages = node->bytes.pages;
    if (number >= pages->len)
        g_ptr_array_set_size(pages, (gint)number + 1);
    if (!pages->pdata[number])
        pages->pdata[number] = g_new0(Page, 1);
    return pages->pdata[number];
}

static uint8_t *writable_image(uint8_t **image)
{
    if (!*image)
        *image = g_malloc0(PAGE_BYTES);
    return *image;
}

static void copy_from(const uint8_t *image, size_t start, size_t length, uint8_t *to)
{
    if (image)
        memmove(to, image + start, length);
    else
        memset(to, 0, length);
}

static bool is_zero(const uint8_t *bytes, size_t length)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, length - 1) == 0;
}

/* Changes bytes within one page. `from` is NULL for zeros. */
static void change_page(SimNode *node, uint64_t offset, const uint8_t *from, size_t length)
{
    guint number = (guint)(offset / PAGE_BYTES);
    if (!find_page(node, number) && (!from || is_zero(from, length)))
        return;

    Page *page = make_page(node, number);
    if (!page->earlier) {
        page->earlier = g_ptr_array_new_with_free_func(g_free);
        g_array_append_val(node->bytes.unsynced, number);
    }
    g_ptr_array_add(page->earlier, g_memdup2(page->image, PAGE_BYTES));
    page->forsaken = false;
    copy_from(from, 0, length, writable_image(&page->image) + offset % PAGE_BYTES);
}

static size_t rest_of_page(uint64_t offset)
{
    return PAGE_BYTES - offset % PAGE_BYTES;
}

static void erase_from(SimNode *node, uint64_t offset)
{
    for (; offset / PAGE_BYTES < node->bytes.pages->len; offset += rest_of_page(offset))
        change_page(node, offset, NULL, rest_of_page(offset));
}

/* Checks that a change is allowed, and sets the size that it leaves. */
static int begin_change(SimNode *node, uint64_t size)
{
    uint64_t before = node->size;
    int r = sim_node_check_write(node);
    if (r == 0)
        r = sim_node_resize(node, size);
    if (r == 0 && size != before)
        g_array_append_val(node->bytes.sizes, before);
    return r;
}

static SimNode *node_of(const DiskFile *file)
{
    return ((const SimFile *)file)->node;
}

static void check_alignment(const DiskFile *file, const void *bytes, size_t length, uint64_t offset)
{
    if (((const SimFile *)file)->direct && length > 0)
        g_assert(((uintptr_t)bytes | length | offset) % DISK_ALIGNMENT == 0);
}

static void file_close(DiskFile *file)
{
    sim_node_close(node_of(file));
    g_free(file);
}

static ssize_t file_read(DiskFile *file, void *buffer, size_t length, uint64_t offset)
{
    const SimNode *node = node_of(file);
    check_alignment(file, buffer, length, offset);
    if (sim_node_check_read(node) < 0)
        return -EIO;
    length = MIN(length, node->size - MIN(offset, node->size));
    for (size_t done = 0, step; done < length; done += step, offset += step) {
        const Page *page = find_page(node, offset / PAGE_BYTES);
        step = MIN(length - done, rest_of_page(offset));
        copy_from(page ? page->image : NULL, offset % PAGE_BYTES, step, (uint8_t *)buffer + done);
    }
    return (ssize_t)length;
}

static int file_write(DiskFile *file, const Slice *parts, size_t count, uint64_t offset)
{
    SimNode *node = node_of(file);
    for (const Slice *part = parts; part < parts + count; part++) {
        check_alignment(file, part->data, part->len, offset);
        int r = part->len ? begin_change(node, MAX(node->size, offset + part->len)) : 0;
        if (r < 0)
            return r;
        for (size_t done = 0, step; done < part->len; done += step, offset += step) {
            step = MIN(part->len - done, rest_of_page(offset));
            change_page(node, offset, part->data + done, step);
        }
    }
    return 0;
}

static int file_size(DiskFile *file, uint64_t *ret)
{
    *ret = node_of(file)->size;
    return 0;
}

static int file_truncate(DiskFile *file, uint64_t size)
{
    int r = begin_change(node_of(file), size);
    if (r == 0)
        erase_from(node_of(file), size);
    return r;
}

static int file_allocate(DiskFile *file, uint64_t size)
{
    return begin_change(node_of(file), MAX(node_of(file)->size, size));
}

static Page *unsynced_page(const SimNode *node, guint i)
{
    return find_page(node, g_array_index(node->bytes.unsynced, guint, i));
}

static void settle(SimNode *node)
{
    for (guint i = node->bytes.unsynced->len; i-- > 0;) {
        Page *page = unsynced_page(node, i);
        if (!page->forsaken) {
            g_clear_pointer(&page->earlier, g_ptr_array_unref);
            g_array_remove_index_fast(node->bytes.unsynced, i);
        }
    }
    g_array_set_size(node->bytes.sizes, 0);
}

static int file_sync(DiskFile *file)
{
    SimNode *node = node_of(file);
    int r = sim_node_count_sync(node);
    if (r == 0)
        settle(node);
    for (guint i = 0; r < 0 && i < node->bytes.unsynced->len; i++)
        unsynced_page(node, i)->forsaken = true;
    return r;
}

static bool file_is_linked(DiskFile *file)
{
    return node_of(file)->path != NULL;
}

static const DiskFileOps file_ops = {
    .close = file_close,
    .read = file_read,
    .write = file_write,
    .size = file_size,
    .truncate = file_truncate,
    .allocate = file_allocate,
    .sync = file_sync,
    .is_linked = file_is_linked,
};

DiskFile *sim_file_open(SimNode *node, DiskFlags flags)
{
    SimFile *file = g_new(SimFile, 1);
    *file = (SimFile){ { &file_ops }, sim_node_open(node), flags & DISK_DIRECT };
    return &file->file;
}

/* From 0, the last sync, to `latest`, the moment of the cut. */
static guint pick_moment(GRand *random, PowerCut cut, guint latest)
{
    if (cut == POWER_CUT_RANDOM)
        return g_rand_boolean(random) ? latest
                                      : (guint)g_rand_int_range(random, 0, (gint32)latest + 1);
    return cut == POWER_CUT_KEEP_ALL ? latest : 0;
}

static void revert_page(Page *page, GRand *random, PowerCut cut)
{
    if (page->forsaken && cut == POWER_CUT_RANDOM)
        cut = POWER_CUT_LOSE_ALL;
    page->forsaken = false;

    guint latest = page->earlier->len;
    guint moment = pick_moment(random, cut, latest);
    bool torn = g_rand_int_range(random, 0, 4) == 0;
    for (size_t start = 0; start < PAGE_BYTES; start += SECTOR_BYTES) {
        if (torn)
            moment = pick_moment(random, cut, latest);
        if (moment < latest)
            copy_from(page->earlier->pdata[moment], start, SECTOR_BYTES, page->image + start);
    }
}

void sim_file_cut_power(SimNode *node, PowerCut cut)
{
    SimDisk *sim = node->sim;
    for (guint i = 0; i < node->bytes.unsynced->len; i++)
        revert_page(unsynced_page(node, i), sim->random, cut);

    const GArray *sizes = node->bytes.sizes;
    guint moment = pick_moment(sim->random, cut, sizes->len);
    if (moment < sizes->len) {
        sim->used -= node->size;
        node->size = g_array_index(sizes, uint64_t, moment);
        sim->used += node->size;
    }
    erase_from(node, node->size);
    settle(node);
}

void sim_file_flip(SimNode *node, uint64_t offset)
{
    Page *page = make_page(node, offset / PAGE_BYTES);
    writable_image(&page->image)[offset % PAGE_BYTES] ^= 0xff;
    for (guint i = 0; page->earlier && i < page->earlier->len; i++)
        writable_image((uint8_t **)&page->earlier->pdata[i])[offset % PAGE_BYTES] ^= 0xff;
}
