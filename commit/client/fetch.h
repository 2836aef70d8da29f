/* commit/client/fetch.h: a transaction's reads from leaders.
 *
 * A reply goes into the cache if it is leased, and stays with its transaction either way. So a body
 * makes progress however hard others write its keys.
 *
 * I1. A run that only reads ends once all its reads are known to have held at one instant. */
#pragma once

#include "commit/client/txn_state.h"

typedef struct Fetch Fetch;

/* A stretch that a reply covers. */
typedef struct {
    Fetch *fetch;
    const Item *items;
    size_t count;
    Slice end;
    uint64_t since;
    uint64_t epoch;
} Fetched;

/* Finds a reply that covers `name`, from there on. */
bool fetch_find(const Txn *txn, const Route *route, uint64_t group, Slice name, Fetched *ret);
/* This run's result rests on what `check` read in that reply. */
void fetch_use(Fetch *fetch, const Check *check);
void fetch_forget_uses(Txn *txn);

/* Each takes the transaction on to its next step. */
void fetch_misses(Txn *txn);
void fetch_validation(Txn *txn);

void fetch_drop_all(Txn *txn);
