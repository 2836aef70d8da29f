/* commit/server/rows.h: users' keys in a shard's table. A table key is the big-endian group and
 * then the name. Reads include the writes that are chosen but not yet applied. */
#pragma once

#include "commit/server/locks.h"

/* Each returns 0, or -EUCLEAN for a damaged table. */

int rows_write(Table *table, const Write *write, Timestamp time, uint64_t revision);

/* Fills `end` and `items` of `ret`, which are valid as long as the table's rows and `arena`. */
int rows_query(Table *table, const Locks *locks, const Query *query, Arena *arena,
               QueryResult *ret);

int rows_validate(Table *table, const Locks *locks, const Check *checks, size_t count,
                  bool *ret_valid);
