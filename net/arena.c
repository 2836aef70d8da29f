#include "net/arena.h"

#include <stdalign.h>
#include <stddef.h>

#define ALIGNMENT alignof(max_align_t)
#define FIRST_BLOCK 768 /* Part of the Arena itself, so that a small arena costs one malloc. */
#define LARGEST_BLOCK ((size_t)64 << 10)

struct Arena {
    uint8_t *next;
    size_t left;
    size_t block_size;
    GSList *blocks;
    alignas(ALIGNMENT) uint8_t first[FIRST_BLOCK];
};

Arena *arena_new(void)
{
    Arena *arena = g_new(Arena, 1);
    arena->blocks = NULL;
    arena_clear(arena);
    return arena;
}

void arena_free(Arena *arena)
{
    if (!arena)
        return;
    g_slist_free_full(arena->blocks, g_free);
    g_free(arena);
}

void arena_clear(Arena *arena)
{
    g_slist_free_full(g_steal_pointer(&arena->blocks), g_free);
    arena->next = arena->first;
    arena->left = arena->block_size = FIRST_BLOCK;
}

static void *add_block(Arena *arena, size_t size)
{
    arena->blocks = g_slist_prepend(arena->blocks, g_malloc(size));
    return arena->blocks->data;
}

static void *take(Arena *arena, size_t size)
{
    /* A large piece gets a block to itself, and the current block stays in use. */
    if (size > arena->left && size > arena->block_size / 2)
        return add_block(arena, size);

    size = (size + ALIGNMENT - 1) & ~(ALIGNMENT - 1);
    if (size > arena->left) {
        arena->left = arena->block_size = MIN(arena->block_size * 4, LARGEST_BLOCK);
        arena->next = add_block(arena, arena->block_size);
    }
    void *piece = arena->next;
    arena->next += size;
    arena->left -= size;
    return piece;
}

void *arena_alloc(Arena *arena, size_t size)
{
    return memset(take(arena, size), 0, size);
}

Slice arena_copy(Arena *arena, Slice bytes)
{
    void *copy = take(arena, bytes.len);
    if (bytes.len)
        memcpy(copy, bytes.data, bytes.len);
    return slice_of(copy, bytes.len);
}
