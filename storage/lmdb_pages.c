/* The structs below are version 1 of LMDB's file format, on a 64-bit machine. */
#include "storage/lmdb_pages.h"

#include <errno.h>
#include <unistd.h>

#define META_MAGIC 0xBEEFC0DE
#define META_VERSION 1
#define META_PAGES 2
#define PAGE_BYTES_MIN 4096
#define PAGE_BYTES_MAX 32768
#define DEPTH_MAX 32

/* A page is read and checked again after this long, so damage to an open file shows too. */
#define TRUST_MICROSECONDS 10000
#define COPIES_PER_LEVEL 8

G_STATIC_ASSERT(sizeof(size_t) == sizeof(uint64_t));

enum {
    PAGE_BRANCH = 0x01,
    PAGE_LEAF = 0x02,
    PAGE_OVERFLOW = 0x04,
    NODE_OVERFLOW = 0x01,
    ROOT_INTEGER_KEYS = 0x08,
    ROOT_ORDERING_FLAGS = 0x7e,
};

typedef struct {
    uint64_t number;
    uint16_t unused;
    uint16_t flags;
    union {
        struct {
            uint16_t lower; /* The end of `offsets`. */
            uint16_t upper; /* The start of the nodes, which run to the end of the page. */
        };
        uint32_t overflow_pages;
    };
    uint16_t offsets[]; /* Of the nodes, in the order of their keys. */
} Page;

/* In a leaf, the first two are the value's size. In a branch, the first three are a page. */
typedef struct {
    uint16_t low, high;
    uint16_t flags;
    uint16_t key_bytes;
    uint8_t bytes[]; /* The key, and then the value or the number of its overflow page. */
} Node;

typedef struct {
    uint32_t page_bytes; /* Only in the root of the free list. */
    uint16_t flags;
    uint16_t depth;
    uint64_t branch_pages, leaf_pages, overflow_pages;
    uint64_t records;
    uint64_t page;
} Root;

typedef struct {
    uint8_t page_header[sizeof(Page)];
    uint32_t magic, version;
    uint64_t address, map_bytes;
    Root free_list, records;
    uint64_t last_page;
    uint64_t transaction;
} Meta;

typedef struct {
    Page *page;
    int64_t trusted_until;
} Copy;

struct LmdbPages {
    int fd;
    size_t page_bytes;
    Meta meta;
    uint8_t *free_map; /* A bit for each page. */
    uint64_t free_pages;

    int64_t now;
    Copy *copies;     /* Each level has its own, so a child never displaces its parent. */
    const Copy *leaf; /* The last one that lay where its parents say. */
};

static bool read_exactly(int fd, void *buffer, size_t length, uint64_t offset)
{
    return TEMP_FAILURE_RETRY(pread(fd, buffer, length, (off_t)offset)) == (ssize_t)length;
}

/* Meta pages. */

static uint64_t root_pages(const Root *root)
{
    return root->branch_pages + root->leaf_pages + root->overflow_pages;
}

static bool root_is_sound(const Root *root)
{
    return root->depth <= DEPTH_MAX && (root->depth == 0) == (root->page == UINT64_MAX);
}

static bool read_meta(int fd, uint64_t offset, Meta *ret)
{
    if (!read_exactly(fd, ret, sizeof *ret, offset))
        return false;
    uint32_t bytes = ret->free_list.page_bytes;
    return ret->magic == META_MAGIC && ret->version == META_VERSION && bytes >= PAGE_BYTES_MIN &&
           bytes <= PAGE_BYTES_MAX && (bytes & (bytes - 1)) == 0 && ret->last_page < UINT32_MAX &&
           (ret->free_list.flags & ROOT_ORDERING_FLAGS) == ROOT_INTEGER_KEYS &&
           ret->records.flags == 0 && root_is_sound(&ret->free_list) &&
           root_is_sound(&ret->records);
}

bool lmdb_metas_are_sound(int fd, uint64_t map_bytes)
{
    Meta even;
    Meta odd;
    if (!read_meta(fd, 0, &even) || !read_meta(fd, even.free_list.page_bytes, &odd))
        return false;

    /* Commits take turns. Both are 0 before the first. */
    uint64_t older = MIN(even.transaction, odd.transaction);
    uint64_t newer = MAX(even.transaction, odd.transaction);
    return even.free_list.page_bytes == odd.free_list.page_bytes && even.transaction % 2 == 0 &&
           newer - older == (newer > 0) &&
           MAX(even.last_page, odd.last_page) < map_bytes / even.free_list.page_bytes;
}

/* One page. */

static size_t node_count(const Page *page)
{
    return (page->lower - sizeof(Page)) / sizeof(uint16_t);
}

static const Node *node_at(const Page *page, size_t i)
{
    return (const Node *)((const uint8_t *)page + page->offsets[i]);
}

static Slice key_at(const Page *page, size_t i)
{
    return slice_of(node_at(page, i)->bytes, node_at(page, i)->key_bytes);
}

static uint64_t value_bytes(const Node *node)
{
    return node->low | (uint64_t)node->high << 16;
}

static uint64_t child_page(const Node *node)
{
    return value_bytes(node) | (uint64_t)node->flags << 32;
}

static uint64_t overflow_page(const Node *node)
{
    uint64_t number;
    memcpy(&number, node->bytes + node->key_bytes, sizeof number);
    return number;
}

static uint64_t node_bytes(const Page *page, const Node *node)
{
    uint64_t bytes = sizeof *node + node->key_bytes;
    if (page->flags == PAGE_LEAF)
        bytes += node->flags == NODE_OVERFLOW ? sizeof(uint64_t) : value_bytes(node);
    return bytes + bytes % 2;
}

static bool is_in_use(const LmdbPages *pages, uint64_t number)
{
    return number >= META_PAGES && number <= pages->meta.last_page &&
           !(pages->free_map[number / 8] & 1u << number % 8);
}

static uint64_t overflow_length(const LmdbPages *pages, const Node *node)
{
    return (sizeof(Page) + value_bytes(node) + pages->page_bytes - 1) / pages->page_bytes;
}

static bool value_is_sound(const LmdbPages *pages, const Node *node)
{
    if (node->flags != NODE_OVERFLOW)
        return node->flags == 0;
    uint64_t first = overflow_page(node);
    return is_in_use(pages, first) && is_in_use(pages, first + overflow_length(pages, node) - 1);
}

/* A writer frees as many pages as this header says. */
static bool overflow_is_sound(const LmdbPages *pages, const Node *node)
{
    uint64_t first = overflow_page(node);
    Page header;
    return read_exactly(pages->fd, &header, sizeof header, first * pages->page_bytes) &&
           header.number == first && header.flags == PAGE_OVERFLOW &&
           header.overflow_pages >= overflow_length(pages, node) &&
           is_in_use(pages, first + header.overflow_pages - 1);
}

static bool nodes_fill_page(const LmdbPages *pages, const Page *page)
{
    uint64_t size = pages->page_bytes;
    if (page->lower <= sizeof *page || page->lower % 2 || page->lower > page->upper)
        return false;

    /* If each node ends where another begins, both sums telescope. */
    uint64_t sum = page->upper;
    uint64_t squares = sum * sum;
    for (size_t i = 0; i < node_count(page); i++) {
        uint64_t start = page->offsets[i];
        if (start < page->upper || start % 2 || start + sizeof(Node) > size)
            return false;
        uint64_t end = start + node_bytes(page, node_at(page, i));
        if (end > size || (page->flags == PAGE_LEAF && !value_is_sound(pages, node_at(page, i))))
            return false;
        sum += end - start;
        squares += end * end - start * start;
    }
    return sum == size && squares == size * size;
}

static bool read_page(const LmdbPages *pages, uint64_t number, bool leaf, Page *ret)
{
    return is_in_use(pages, number) &&
           read_exactly(pages->fd, ret, pages->page_bytes, number * pages->page_bytes) &&
           ret->number == number && ret->flags == (leaf ? PAGE_LEAF : PAGE_BRANCH) &&
           nodes_fill_page(pages, ret);
}

/* The free list: each of its values is a count, and then that many pages in falling order. */

static bool mark_free(LmdbPages *pages, const Node *node)
{
    uint64_t bytes = value_bytes(node);
    bool overflows = node->flags == NODE_OVERFLOW;
    if (node->key_bytes != sizeof(uint64_t) || bytes == 0 || bytes % sizeof(uint64_t) ||
        (overflows && !overflow_is_sound(pages, node)))
        return false;

    g_autofree uint64_t *list = g_malloc(bytes);
    if (!overflows)
        memcpy(list, node->bytes + node->key_bytes, bytes);
    else if (!read_exactly(pages->fd, list, bytes,
                           overflow_page(node) * pages->page_bytes + sizeof(Page)))
        return false;
    if (list[0] >= bytes / sizeof(uint64_t))
        return false;

    for (size_t i = 1; i <= list[0]; i++) {
        if (!is_in_use(pages, list[i]) || (i > 1 && list[i] > list[i - 1]))
            return false;
        pages->free_map[list[i] / 8] |= 1u << list[i] % 8;
    }
    pages->free_pages += list[0];
    return true;
}

static bool read_free_list(LmdbPages *pages, uint64_t number, unsigned depth)
{
    g_autofree Page *page = g_malloc(pages->page_bytes);
    bool sound = read_page(pages, number, depth == 1, page);
    for (size_t i = 0; sound && i < node_count(page); i++)
        sound = depth == 1 ? mark_free(pages, node_at(page, i))
                           : read_free_list(pages, child_page(node_at(page, i)), depth - 1);
    return sound;
}

LmdbPages *lmdb_pages_new(int fd, size_t page_bytes, uint64_t transaction)
{
    Meta meta;
    if (!read_meta(fd, transaction % META_PAGES * page_bytes, &meta) ||
        meta.transaction != transaction)
        return NULL;

    LmdbPages *pages = g_new(LmdbPages, 1);
    *pages = (LmdbPages){
        .fd = fd,
        .page_bytes = page_bytes,
        .meta = meta,
        .free_map = g_malloc0(meta.last_page / 8 + 1),
        .copies = g_new0(Copy, meta.records.depth * COPIES_PER_LEVEL),
    };
    bool sound = meta.free_list.depth == 0 ||
                 read_free_list(pages, meta.free_list.page, meta.free_list.depth);
    /* Or else a writer would take pages that are in use for new ones. */
    uint64_t known = META_PAGES + root_pages(&meta.free_list) + root_pages(&meta.records);
    if (sound && known + pages->free_pages <= meta.last_page + 1)
        return pages;
    lmdb_pages_free(pages);
    return NULL;
}

void lmdb_pages_free(LmdbPages *pages)
{
    if (!pages)
        return;
    for (size_t i = 0; i < (size_t)pages->meta.records.depth * COPIES_PER_LEVEL; i++)
        g_free(pages->copies[i].page);
    g_free(pages->copies);
    g_free(pages->free_map);
    g_free(pages);
}

uint64_t lmdb_pages_free_bytes(const LmdbPages *pages)
{
    return pages->free_pages * pages->page_bytes;
}

uint64_t lmdb_pages_used_bytes(const LmdbPages *pages)
{
    return (pages->meta.last_page + 1 - pages->free_pages) * pages->page_bytes;
}

/* The records. */

/* A page, as its parent describes it. An empty bound is no limit. */
typedef struct {
    uint64_t number;
    unsigned level;
    Slice low, high;
} Subtree;

typedef struct {
    Slice key;
    LmdbUse use;
    bool aside; /* In a neighbour, whose own neighbours do not matter. */
    /* The record before the key, or the one after it, is not in the pages checked so far. */
    bool lacks_previous, lacks_next;
} Search;

/* A branch's first key means nothing. */
static size_t first_key(const Page *page)
{
    return page->flags == PAGE_BRANCH;
}

static bool keys_rise(const Page *page)
{
    for (size_t i = first_key(page) + 1; i < node_count(page); i++)
        if (slice_compare(key_at(page, i - 1), key_at(page, i)) >= 0)
            return false;
    return node_count(page) > first_key(page);
}

static const Copy *load(LmdbPages *pages, const Subtree *tree)
{
    Copy *copy = &pages->copies[tree->level * COPIES_PER_LEVEL + tree->number % COPIES_PER_LEVEL];
    if (!copy->page)
        copy->page = g_malloc0(pages->page_bytes);
    const Page *page = copy->page;

    if (pages->now >= copy->trusted_until || page->number != tree->number) {
        bool leaf = tree->level + 1 == pages->meta.records.depth;
        copy->trusted_until = 0;
        if (!read_page(pages, tree->number, leaf, copy->page) || !keys_rise(page))
            return NULL;
        copy->trusted_until = pages->now + TRUST_MICROSECONDS;
    }
    bool within =
        slice_compare(key_at(page, first_key(page)), tree->low) >= 0 &&
        (tree->high.len == 0 || slice_compare(key_at(page, node_count(page) - 1), tree->high) < 0);
    return within ? copy : NULL;
}

/* The last node whose key is not after `key`, or else the first. */
static size_t find_node(const Page *page, Slice key)
{
    size_t found = 0;
    for (size_t end = node_count(page); end - found > 1;) {
        size_t middle = (found + end) / 2;
        if (slice_compare(key_at(page, middle), key) <= 0)
            found = middle;
        else
            end = middle;
    }
    return found;
}

static Subtree child_of(const Subtree *parent, const Page *page, size_t i)
{
    return (Subtree){
        .number = child_page(node_at(page, i)),
        .level = parent->level + 1,
        .low = i > 0 ? key_at(page, i) : parent->low,
        .high = i + 1 < node_count(page) ? key_at(page, i + 1) : parent->high,
    };
}

static bool check_leaf(const LmdbPages *pages, const Page *page, Search *search)
{
    search->lacks_previous = slice_compare(search->key, key_at(page, 0)) <= 0;
    search->lacks_next = slice_compare(search->key, key_at(page, node_count(page) - 1)) >= 0;
    size_t i = find_node(page, search->key);
    return node_at(page, i)->flags != NODE_OVERFLOW || !slice_equal(key_at(page, i), search->key) ||
           overflow_is_sound(pages, node_at(page, i));
}

static bool check_subtree(LmdbPages *pages, Subtree tree, Search *search)
{
    const Copy *copy = load(pages, &tree);
    if (!copy)
        return false;
    const Page *page = copy->page;
    if (page->flags == PAGE_LEAF) {
        pages->leaf = copy;
        return check_leaf(pages, page, search);
    }

    size_t i = find_node(page, search->key);
    bool sound = check_subtree(pages, child_of(&tree, page, i), search);
    if (search->aside)
        return sound;

    /* The same key leads to the nearer edge of a neighbour. */
    Search aside = { .key = search->key, .aside = true };
    if (sound && i > 0 && (search->lacks_previous || search->use == LMDB_DELETE)) {
        search->lacks_previous = false;
        sound = check_subtree(pages, child_of(&tree, page, i - 1), &aside);
    }
    if (sound && i + 1 < node_count(page) && (search->lacks_next || search->use == LMDB_DELETE)) {
        search->lacks_next = false;
        sound = check_subtree(pages, child_of(&tree, page, i + 1), &aside);
    }
    return sound;
}

bool lmdb_pages_check(LmdbPages *pages, Slice key, LmdbUse use)
{
    Search search = { .key = key, .use = use };
    const Copy *leaf = pages->leaf;
    pages->now = g_get_monotonic_time();

    /* A scan, or a checkpoint, mostly stays inside one leaf. */
    if (leaf && use != LMDB_DELETE && pages->now < leaf->trusted_until &&
        check_leaf(pages, leaf->page, &search) && !search.lacks_previous && !search.lacks_next)
        return true;

    const Root *root = &pages->meta.records;
    if (root->depth == 0 || check_subtree(pages, (Subtree){ .number = root->page }, &search))
        return true;
    pages->leaf = NULL;
    return false;
}
