/* What a replica keeps in the journal: its entries past the checkpoint, and its notes. */
#include <errno.h>

#include "storage/store_internal.h"

#define NOTES_COST_MAX (8u << 20)

typedef enum {
    /* The log after `prev_index` becomes `entries`. A log without that entry starts afresh there.
     */
    RECORD_ENTRIES,
    RECORD_NOTE,
    RECORD_NOTE_DROPPED,
    RECORD_KINDS,
} RecordKind;

typedef struct {
    RecordKind kind;
    uint32_t shard;
    uint64_t prev_index;
    uint64_t prev_term;
    uint64_t commit; /* As far as known, so that a restart can apply without a leader. */
    uint64_t durable;
    LIST(RaftEntry) entries;
    Slice key;
    Slice value;
} Record;

static const Schema record_schema = SCHEMA(
    Record, FIELD(Record, kind), FIELD(Record, shard), FIELD(Record, prev_index),
    FIELD(Record, prev_term), FIELD(Record, commit), FIELD(Record, durable),
    FIELD_LIST(Record, entries, raft_entry_schema), FIELD(Record, key), FIELD(Record, value));

static bool replay_entries(Replica *replica, const Record *record, uint64_t position)
{
    RaftLog *log = replica->log;

    if (raft_log_has(log, record->prev_index, record->prev_term))
        raft_log_drop_after(log, record->prev_index);
    else
        raft_log_rebase(log, record->prev_index, record->prev_term);

    for (size_t i = 0; i < record->entries.count; i++) {
        RaftEntry entry = record->entries.items[i];
        if (entry.kind >= ENTRY_KINDS)
            return false;
        entry.position = position;
        raft_log_append(log, &entry);
    }
    replica->found.commit = MIN(record->commit, raft_log_last(log));
    replica->found.durable = MIN(record->durable, replica->found.commit);
    return true;
}

bool replica_replay(Slice bytes, uint64_t position, void *store)
{
    g_autoptr(Arena) arena = arena_new();
    Record record;

    if (codec_decode(&record_schema, bytes, arena, &record) < 0 || record.kind >= RECORD_KINDS)
        return false;
    Replica *replica = store_find_replica(store, record.shard);
    if (!replica)
        replica = replica_new(store, record.shard);

    if (record.kind == RECORD_ENTRIES)
        return replay_entries(replica, &record, position);
    if (record.kind == RECORD_NOTE)
        notes_put(&replica->notes, record.key, record.value, position);
    else
        notes_remove(&replica->notes, notes_find(&replica->notes, record.key));
    return true;
}

void replica_journal_entries(Replica *replica, uint64_t after, uint64_t through)
{
    Journal *journal = replica->store->journal;
    Record record = {
        .kind = RECORD_ENTRIES,
        .shard = replica->shard,
        .prev_index = after,
        .prev_term = raft_log_term(replica->log, after),
        .commit = replica->raft ? replica->raft->commit : replica->found.commit,
        .durable = replica->raft ? replica->raft->durable : replica->found.durable,
        .entries = { raft_log_at(replica->log, after + 1), through - after },
    };

    for (size_t i = 0; i < record.entries.count; i++)
        record.entries.items[i].position = journal_end(journal);
    journal_add(journal, &record_schema, &record);
}

static void journal_note(Replica *replica, Slice key, Slice value)
{
    Journal *journal = replica->store->journal;

    journal_add(
        journal, &record_schema,
        &(Record){ .kind = RECORD_NOTE, .shard = replica->shard, .key = key, .value = value });
    notes_put(&replica->notes, key, value, journal_end(journal));
}

int replica_note_put(Replica *replica, Slice key, Slice value)
{
    size_t cost = note_cost(key, value);

    if (!store_is_active(replica->store))
        return -EIO;
    if (replica->notes.cost + cost > NOTES_COST_MAX)
        return -ENOSPC;
    int r = store_make_room(replica->store, cost, true);
    if (r < 0)
        return r;
    journal_note(replica, key, value);
    return store_write(replica->store);
}

void replica_note_drop(Replica *replica, Slice key)
{
    Store *store = replica->store;
    Note *note = notes_find(&replica->notes, key);

    /* The record leaves with the next write, or at the next tick. */
    if (note && store_is_active(store) &&
        store_make_room(store, note_cost(key, (Slice){ 0 }), false) == 0)
        journal_add(store->journal, &record_schema,
                    &(Record){ .kind = RECORD_NOTE_DROPPED, .shard = replica->shard, .key = key });
    notes_remove(&replica->notes, note);
}

void replica_note_scan(Replica *replica, NoteVisitor visit, void *context)
{
    for (GList *link = replica->notes.by_age.head, *next; link; link = next) {
        const Note *note = link->data;
        next = link->next;
        visit(note->key, note->value, context);
    }
}

/* The journal must keep the entries in (tail_start, tail_end]. */
static uint64_t tail_start(const Replica *replica)
{
    return MAX(replica->checkpoint, replica->log->base);
}

static uint64_t tail_end(const Replica *replica)
{
    return replica->raft ? replica->raft->written : raft_log_last(replica->log);
}

static uint64_t tail_position(const Replica *replica)
{
    uint64_t after = tail_start(replica);
    return after < tail_end(replica) ? raft_log_at(replica->log, after + 1)->position : UINT64_MAX;
}

uint64_t replica_journal_start(const Replica *replica)
{
    const Note *note = notes_oldest(&replica->notes);
    return MIN(tail_position(replica), note ? note->position : UINT64_MAX);
}

size_t replica_journal_cost(const Replica *replica)
{
    return raft_log_cost(replica->log, tail_start(replica), tail_end(replica)) +
           replica->notes.cost;
}

void replica_journal_vacate(Replica *replica, uint64_t position)
{
    Store *store = replica->store;
    size_t cost = raft_log_cost(replica->log, tail_start(replica), tail_end(replica));
    bool checkpointing = replica->table && table_is_busy(replica->table);

    if (tail_position(replica) < position && !checkpointing &&
        store_make_room(store, cost, true) == 0)
        replica_journal_entries(replica, tail_start(replica), tail_end(replica));

    for (Note *note; (note = notes_oldest(&replica->notes)) && note->position < position;) {
        if (store_make_room(store, note_cost(note->key, note->value), true) < 0)
            return;
        journal_note(replica, note->key, note->value);
    }
}
