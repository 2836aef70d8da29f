/* storage/table_changes.h: a table's changes in memory, as a chain of versions for each key.
 *
 * I1. A chain replaces every version that older layers have from its own oldest time on, so a read
 *     takes its answer from the first layer that has one.
 * I2. Nothing is freed before the whole set is, and a set that no longer changes may be read from
 *     several threads. */
#pragma once

#include "storage/table.h"

typedef struct Changes Changes;

typedef struct Version {
    struct Version *older;
    Slice value;
    Timestamp time;
    uint64_t revision;
    bool deleted;
} Version;

typedef struct {
    Space space;
    Slice key;
    Version *newest;
} Chain;

Changes *changes_new(void);
void changes_free(Changes *changes);

/* 0 if there are no changes. */
size_t changes_memory(const Changes *changes);

size_t changes_keys(const Changes *changes);

/* Copies in `row`, in place of its key's versions from row->time on. Outside SPACE_DATA it replaces
 * them all. */
void changes_put(Changes *changes, Space space, const Row *row);

/* NULL if the key has not changed. */
const Chain *changes_find(const Changes *changes, Space space, Slice key);

/* The first node at or after `key`, in the order of spaces and then keys. Its key is a Chain. */
GTreeNode *changes_seek(const Changes *changes, Space space, Slice key);

/* Fills `ret` with the newest version that is not later than `at`, if the chain has one. */
bool chain_read(const Chain *chain, Timestamp at, Row *ret);
Row chain_row(const Chain *chain, const Version *version);
