/* net/arena.h: many small allocations that are freed together. */
#pragma once

#include "net/slice.h"

typedef struct Arena Arena;

Arena *arena_new(void);
void arena_free(Arena *arena);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Arena, arena_free)

/* Frees everything allocated so far and keeps the arena usable. */
void arena_clear(Arena *arena);

/* Zeroed, and aligned for any of the project's types. */
void *arena_alloc(Arena *arena, size_t size);
Slice arena_copy(Arena *arena, Slice bytes);
