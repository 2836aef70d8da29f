/* fs/sweep.h: the transactions of the collector, which collector.c paces. */
#pragma once

#include "fs/extents.h"

/* Removes up to `extents` extents of one piece of garbage, and with the last of them its record.
 * What readers find it by goes first. Returns 0, UNFINISHED, -EAGAIN or -EUCLEAN. */
int sweep_garbage(Txn *txn, const Garbage *garbage, size_t extents);

/* Unlinks those among a batch of the entries of /.hacfs/aborted after `after` that were put there
 * before `cutoff`. Sets *ret_last to where the next batch starts: empty after the last one. */
int sweep_aborted(Txn *txn, Slice after, int64_t cutoff, Slice *ret_last);
