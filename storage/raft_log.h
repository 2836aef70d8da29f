/* storage/raft_log.h: the part of a shard's log that is in memory: entries (base, last].
 *
 * I1. Everything up to `base` is durable, and so the same on every member. */
#pragma once

#include "net/codec.h"

typedef enum {
    ENTRY_COMMAND,    /* The state machine's. */
    ENTRY_ELECTION,   /* Opens a term. */
    ENTRY_COLD_START, /* Opens a term whose leader may lack committed entries. */
    ENTRY_KINDS,
} EntryKind;

typedef struct {
    uint64_t term;
    EntryKind kind;
    Slice data;

    /* The rest is neither sent nor stored. */
    GBytes *bytes;     /* Holds `data`. NULL in a decoded entry. */
    uint64_t offset;   /* The running total of costs, this entry's included. */
    uint64_t position; /* Where the journal has it. The replica's to set. */
} RaftEntry;
extern const Schema raft_entry_schema;

typedef struct {
    uint64_t base;
    uint64_t base_term;
    uint64_t base_offset;
    GArray *entries;
} RaftLog;

void raft_log_init(RaftLog *log);
void raft_log_clear(RaftLog *log);

static inline uint64_t raft_log_last(const RaftLog *log)
{
    return log->base + log->entries->len;
}

/* `index` is in (base, last]. Entries are contiguous, and valid until the log changes. */
RaftEntry *raft_log_at(const RaftLog *log, uint64_t index);
/* `index` is in [base, last]. */
uint64_t raft_log_term(const RaftLog *log, uint64_t index);
bool raft_log_has(const RaftLog *log, uint64_t index, uint64_t term);

/* The memory that an entry takes, which is more than it takes in a message or the journal. */
size_t raft_entry_cost(size_t data_length);
/* Of the entries in (after, through] that the log has. */
size_t raft_log_cost(const RaftLog *log, uint64_t after, uint64_t through);

/* Takes a reference to entry->bytes, or else copies entry->data. */
void raft_log_append(RaftLog *log, const RaftEntry *entry);
void raft_log_drop_after(RaftLog *log, uint64_t index);
/* Makes (index, term) the base. Later entries stay only if the log has that entry. */
void raft_log_rebase(RaftLog *log, uint64_t index, uint64_t term);
