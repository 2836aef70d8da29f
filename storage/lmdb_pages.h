/* storage/lmdb_pages.h: checks the pages of an LMDB file before LMDB uses them.
 *
 * LMDB trusts its file. A wrong count in a page's header hides rows, a wrong link shows old ones,
 * and a wrong offset makes a writer scribble on the heap. The records' own checksums notice none of
 * this. These calls read with pread(), and take no number on trust. They only ever say yes or no:
 * every record still comes from LMDB.
 *
 * I1. A page that passes is where it says, is not free, is exactly filled by its nodes, and has its
 *     keys in order and between those that its parent gives it. */
#pragma once

#include "net/slice.h"

/* The pages of one transaction, which a view must keep from being reused. One thread at a time. */
typedef struct LmdbPages LmdbPages;

/* Whether both meta pages are fit to open, with a map of `map_bytes`. No commit may be under way.
 */
bool lmdb_metas_are_sound(int fd, uint64_t map_bytes);

/* Reads the transaction's meta page and its list of free pages. NULL if they are damaged. */
LmdbPages *lmdb_pages_new(int fd, size_t page_bytes, uint64_t transaction);
void lmdb_pages_free(LmdbPages *pages); /* Accepts NULL. */

uint64_t lmdb_pages_used_bytes(const LmdbPages *pages);
uint64_t lmdb_pages_free_bytes(const LmdbPages *pages);

typedef enum {
    /* The way to the key, its value, and the ways to the records on either side of it. */
    LMDB_READ_OR_PUT,
    LMDB_DELETE, /* Also the neighbours that a page on the way may be merged with. */
} LmdbUse;

/* Whether the pages are sound that LMDB needs in order to use `key` so. */
bool lmdb_pages_check(LmdbPages *pages, Slice key, LmdbUse use);
