/* commit/txn.h: strictly serializable transactions, written as straight-line code.
 *
 * A transaction is a function, its body, that reads and writes keys. A read that the cache cannot
 * answer returns -EAGAIN, and so does the body. It is run again from the top once the data is here,
 * and again after a conflict. So a body changes nothing but its own results.
 *
 *     static int move(Txn *txn, void *context)
 *     {
 *         Move *move = context;
 *         Slice value;
 *         int r = txn_get(txn, move->from, &value);
 *         if (r < 0)
 *             return r;
 *         txn_delete(txn, move->from);
 *         txn_put(txn, move->to, value);
 *         return 0;
 *     }
 *
 * All the misses of one run are fetched together, so a body that goes on past its first -EAGAIN
 * saves round trips. A run with a miss never counts, whatever it returns. */
#pragma once

#include "commit/client.h"

typedef struct Txn Txn;

/* Returns 0 or more to commit, or a negative errno to drop its writes. Either way the result rests
 * on reads that all held at one instant. */
typedef int (*TxnBody)(Txn *txn, void *context);

/* `result` is the last run's, or:
 *   -EIO     no answer in time, or a damaged shard. The writes may still commit, all together.
 *   -EEXIST  txn_insert() or txn_reserve() met a reservation.
 *   -ENOSPC, -E2BIG (see commit/key.h), -ESTALE (a referenced blob is gone), -EINTR (cancelled).
 * Slices from the last run are valid until this returns. Then the transaction is freed. */
typedef void (*TxnDone)(Txn *txn, int result, void *context);

Txn *txn_new(Client *client, TxnBody body, TxnDone done, void *context);
/* Finish only after the effect of a client_sync() that covers this commit too. */
void txn_set_durable(Txn *txn);
/* Calls `done` before it returns if the body only reads and the cache has everything. */
void txn_start(Txn *txn);
/* Ends the transaction with -EINTR, on a later turn, if it can still be certain not to commit.
 * Otherwise it runs its course. */
void txn_cancel(Txn *txn);

Client *txn_client(const Txn *txn);
/* Memory that lasts as long as the slices of this run. */
Arena *txn_arena(Txn *txn);
/* In `done` of a transaction without writes: how long its reads may be relied on. Often 0 while
 * another client writes the same keys. After a commit: the same, for its reads and its writes. */
Micros txn_trusted_for(const Txn *txn);

/* Reads see the transaction's own writes. */

/* Returns 0, -ENOENT or -EAGAIN. */
int txn_get(Txn *txn, Key key, Slice *ret);

typedef struct {
    const Item *items; /* In order. */
    size_t count;
    bool more; /* Items may follow the last one. Never set when `count` is 0. */
} Listing;

/* Reads from the start of `range`: `limit` items, or fewer at its end or past a mebibyte. Only the
 * part that was returned counts as read. Returns 0 or -EAGAIN. */
int txn_scan(Txn *txn, KeyRange range, size_t limit, Listing *ret);

/* As above, but a later change is no conflict, and the shard does not become a participant. Each
 * result was current at some time since txn_start(), except that it may lack this client's adds
 * and maxes that have not finished. */
int txn_peek(Txn *txn, Key key, Slice *ret);
int txn_peek_range(Txn *txn, KeyRange range, size_t limit, Listing *ret);

/* A hint: if this run misses on the range's shard, fetch about `bytes` from the start of `range`
 * too. Give it before the reads that it is meant to cover. */
void txn_prefetch(Txn *txn, KeyRange range, size_t bytes);

/* Writes copy their arguments. */

void txn_put(Txn *txn, Key key, Slice value);
/* A put that fails the transaction if another client has reserved the key. */
void txn_insert(Txn *txn, Key key, Slice value);
void txn_delete(Txn *txn, Key key);

/* These read nothing, and never conflict with their own kind. Use only one kind on each counter.
 * An absent key is created. See counter_get(). */
void txn_add(Txn *txn, Key key, unsigned counter, int64_t amount);
void txn_max(Txn *txn, Key key, unsigned counter, int64_t value);

/* Declares a group that has never been used. Reads of it need no fetch, and after the commit the
 * cache knows all of it. The shard checks that it is empty. Call it before touching the group. */
void txn_create_group(Txn *txn, uint32_t shard, uint64_t group);

/* Changes a blob's reference count. A blob is removed some time after its count falls to 0. */
void txn_reference_blob(Txn *txn, BlobAddress blob, int64_t change);

/* Keeps other clients from inserting or reserving `key`, from this transaction's success until
 * client_unreserve() or this client's death. Nothing is stored, and nothing is sent if this client
 * was the last to write in the group. It must be the transaction's only write, only the reads on
 * its shard are validated, and it fails with -EEXIST if this client has reserved the key already.
 */
void txn_reserve(Txn *txn, Key key);
