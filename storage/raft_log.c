#include "storage/raft_log.h"

/* A RaftEntry, its GBytes and the allocator's headers, rounded up. */
#define ENTRY_OVERHEAD 160

const Schema raft_entry_schema =
    SCHEMA(RaftEntry, FIELD(RaftEntry, term), FIELD(RaftEntry, kind), FIELD(RaftEntry, data));

static void entry_clear(void *element)
{
    RaftEntry *entry = element;
    g_bytes_unref(entry->bytes);
}

void raft_log_init(RaftLog *log)
{
    *log = (RaftLog){ .entries = g_array_new(false, false, sizeof(RaftEntry)) };
    g_array_set_clear_func(log->entries, entry_clear);
}

void raft_log_clear(RaftLog *log)
{
    g_clear_pointer(&log->entries, g_array_unref);
}

RaftEntry *raft_log_at(const RaftLog *log, uint64_t index)
{
    g_assert(index > log->base && index <= raft_log_last(log));
    return &g_array_index(log->entries, RaftEntry, index - log->base - 1);
}

uint64_t raft_log_term(const RaftLog *log, uint64_t index)
{
    return index == log->base ? log->base_term : raft_log_at(log, index)->term;
}

bool raft_log_has(const RaftLog *log, uint64_t index, uint64_t term)
{
    return index >= log->base && index <= raft_log_last(log) && raft_log_term(log, index) == term;
}

size_t raft_entry_cost(size_t data_length)
{
    return data_length + ENTRY_OVERHEAD;
}

static uint64_t offset_at(const RaftLog *log, uint64_t index)
{
    index = MIN(index, raft_log_last(log));
    return index <= log->base ? log->base_offset : raft_log_at(log, index)->offset;
}

size_t raft_log_cost(const RaftLog *log, uint64_t after, uint64_t through)
{
    return through > after ? offset_at(log, through) - offset_at(log, after) : 0;
}

void raft_log_append(RaftLog *log, const RaftEntry *entry)
{
    RaftEntry copy = *entry;
    copy.bytes =
        entry->bytes ? g_bytes_ref(entry->bytes) : g_bytes_new(entry->data.data, entry->data.len);
    copy.data = slice_of_bytes(copy.bytes);
    copy.offset = offset_at(log, raft_log_last(log)) + raft_entry_cost(copy.data.len);
    g_array_append_val(log->entries, copy);
}

void raft_log_drop_after(RaftLog *log, uint64_t index)
{
    g_assert(index >= log->base && index <= raft_log_last(log));
    g_array_set_size(log->entries, index - log->base);
}

void raft_log_rebase(RaftLog *log, uint64_t index, uint64_t term)
{
    uint64_t dropped = raft_log_has(log, index, term) ? index - log->base : log->entries->len;
    uint64_t offset = offset_at(log, log->base + dropped);

    if (dropped == log->entries->len) {
        /* An array never shrinks, and a shard that has gone idle should not keep its peak. */
        raft_log_clear(log);
        raft_log_init(log);
    } else {
        g_array_remove_range(log->entries, 0, dropped);
    }
    log->base = index;
    log->base_term = term;
    log->base_offset = offset;
}
