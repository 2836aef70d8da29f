/* commit/server/entry.h: the entries of a shard's log. Each is a kind byte, then a msgpack body. */
#pragma once

#include "commit/wire.h"

typedef enum {
    ENTRY_SESSION = 1,  /* SessionEntry: opens a session, or says whether it may hold a lease. */
    ENTRY_CLOSE,        /* SessionEntry */
    ENTRY_COMMIT,       /* VoteEntry: a whole transaction with one participant. */
    ENTRY_VOTE,         /* VoteEntry: a YES. */
    ENTRY_PROMISE,      /* PromiseEntry */
    ENTRY_OUTCOME,      /* Settle */
    ENTRY_FORGET,       /* ForgetEntry */
    ENTRY_LIST_BLOB,    /* ListBlobEntry */
    ENTRY_UNLIST_BLOBS, /* UnlistBlobsEntry */
    ENTRY_QUIET,        /* QuietEntry */
    ENTRY_KINDS,
} EntryKind;

typedef struct {
    uint64_t session;
    Timestamp time;
    bool leasing;
} SessionEntry;

typedef struct {
    TxnId txn;
    Timestamp opened;
    Timestamp time;
    Part part;
    ShardList shards;
    Timestamp born;
} VoteEntry;

typedef struct {
    TxnId txn;
    uint64_t ballot;
    ShardList shards;
} PromiseEntry;

typedef struct {
    LIST(TxnId) txns;
} ForgetEntry;

typedef struct {
    BlobId id;
    uint32_t size;
    Timestamp time;
} ListBlobEntry;

typedef struct {
    LIST(BlobId) ids;
} UnlistBlobsEntry;

/* Any lease whose record was lost in the cold start of `epoch` has run out. */
typedef struct {
    uint64_t epoch;
} QuietEntry;

typedef struct {
    EntryKind kind;
    union {
        SessionEntry session;
        VoteEntry vote;
        PromiseEntry promise;
        Settle outcome;
        ForgetEntry forget;
        ListBlobEntry list_blob;
        UnlistBlobsEntry unlist_blobs;
        QuietEntry quiet;
    };
} Entry;

GBytes *entry_encode(const Entry *entry);
/* Returns 0 or -EBADMSG. The result points into `bytes` and `arena`. */
int entry_decode(Slice bytes, Arena *arena, Entry *ret);
