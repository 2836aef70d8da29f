/* storage/table_merge.h: the work of a checkpoint, which moves changes into the file. Any thread.
 */
#pragma once

#include "storage/table_changes.h"
#include "storage/table_format.h"

/* Commits `changes` and `header` together, and drops some of the versions that header->horizon has
 * passed: a bounded number, which grows with the changes so as to keep up with them, unless
 * `prune_limit` is set and lower. */
int table_merge(Tree *tree, const Changes *changes, const TableHeader *header, size_t prune_limit);
