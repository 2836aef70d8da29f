#include "commit/server/ledger_state.h"
#include "commit/server/rows.h"

Session *ledger_session(const Ledger *ledger, uint64_t id)
{
    return g_hash_table_lookup(ledger->sessions, &id);
}

Intent *ledger_intent(const Ledger *ledger, TxnId txn)
{
    return g_hash_table_lookup(ledger->intents, &txn);
}

Intent *ledger_undecided(const Ledger *ledger, TxnId txn)
{
    Intent *intent = ledger_intent(ledger, txn);
    return intent && intent->record.decision.outcome == OUTCOME_NONE ? intent : NULL;
}

const Slot *ledger_slot(const Ledger *ledger, TxnId txn)
{
    const Session *session = ledger_session(ledger, txn.session);
    if (!session || txn.serial % SLOTS >= session->slots.count)
        return NULL;
    const Slot *slot = &session->slots.items[txn.serial % SLOTS];
    return slot->serial >= txn.serial ? slot : NULL;
}

Slot ledger_outcome(const Ledger *ledger, TxnId txn)
{
    const Intent *intent = ledger_intent(ledger, txn);
    if (intent) {
        const IntentRecord *record = &intent->record;
        return (Slot){ txn.serial, record->decision.outcome, record->decision.time,
                       record->decided_index };
    }
    const Slot *slot = ledger_slot(ledger, txn);
    return slot && slot->serial == txn.serial ? *slot : (Slot){ 0 };
}

int intent_position(const Intent *intent, uint32_t shard)
{
    for (size_t i = 0; i < intent->record.shards.count; i++)
        if (intent->record.shards.items[i] == shard)
            return (int)i;
    return -1;
}

static void fill_slot(Session *session, Slot slot)
{
    size_t position = slot.serial % SLOTS;
    if (position >= session->slots.count) {
        session->slots.items = g_renew(Slot, session->slots.items, position + 1);
        while (session->slots.count <= position)
            session->slots.items[session->slots.count++] = (Slot){ 0 };
    }
    if (session->slots.items[position].serial <= slot.serial)
        session->slots.items[position] = slot;
    session->last_index = slot.index;
    session->unsaved = true;
}

static int apply_part(Ledger *ledger, const Part *part, Timestamp time, uint64_t revision)
{
    int r = 0;
    for (size_t i = 0; i < part->writes.count && r == 0; i++)
        r = rows_write(replica_table(ledger->replica), &part->writes.items[i], time, revision);
    for (size_t i = 0; i < part->blobs.count && r == 0; i++)
        r = blobs_reference(replica_blobs(ledger->replica), part->blobs.items[i].id,
                            part->blobs.items[i].change, time);
    return r;
}

static void apply_session(Ledger *ledger, const SessionEntry *entry, uint64_t index)
{
    ledger->clock = MAX(ledger->clock, entry->time);
    Session *session = ledger_session(ledger, entry->session);
    if (!session)
        session = ledger_add_session(ledger, entry->session, entry->time);
    session->leasing = entry->leasing;
    if (!entry->leasing)
        session->lapsed_index = index;
    session->unsaved = true;
}

/* The session to charge the vote to, or NULL if the vote comes too late (I1, I3). */
static Session *admit(Ledger *ledger, const VoteEntry *vote)
{
    ledger->clock = MAX(ledger->clock, vote->time);
    Session *session = ledger_session(ledger, vote->txn.session);
    if (!session || session->opened != vote->opened || ledger_slot(ledger, vote->txn) ||
        ledger_intent(ledger, vote->txn))
        return NULL;
    return session;
}

static int apply_commit(Ledger *ledger, const VoteEntry *vote, uint64_t index)
{
    Session *session = admit(ledger, vote);
    if (!session)
        return 0;
    fill_slot(session, (Slot){ vote->txn.serial, OUTCOME_COMMIT, vote->time, index });
    return apply_part(ledger, &vote->part, vote->time, index);
}

static void apply_vote(Ledger *ledger, const VoteEntry *vote, uint64_t index)
{
    Session *session = admit(ledger, vote);
    if (!session)
        return;
    fill_slot(session, (Slot){ .serial = vote->txn.serial, .index = index });
    IntentRecord record = {
        .txn = vote->txn,
        .shards = vote->shards,
        .part = vote->part,
        .born = vote->born,
        .time = vote->time,
        .index = index,
        .epoch = ledger->epoch,
    };
    ledger_put_intent(ledger, &record);
}

static void apply_promise(Ledger *ledger, const PromiseEntry *promise)
{
    const Intent *intent = ledger_intent(ledger, promise->txn);
    if (!intent && ledger_slot(ledger, promise->txn))
        return; /* The slot bars a YES already. */

    IntentRecord record = { .txn = promise->txn, .shards = promise->shards };
    if (intent)
        record = intent->record;
    if (record.decision.outcome == OUTCOME_NONE && record.promised < promise->ballot) {
        record.promised = promise->ballot;
        ledger_put_intent(ledger, &record);
    }
}

static int apply_outcome(Ledger *ledger, const Settle *settle, uint64_t index)
{
    const Decision *decision = &settle->decision;
    const Intent *intent = ledger_undecided(ledger, settle->txn);
    if (!intent || (!decision->chosen && settle->ballot < intent->record.promised))
        return 0;

    IntentRecord record = intent->record;
    if (decision->outcome == OUTCOME_COMMIT) {
        ledger->clock = MAX(ledger->clock, decision->time);
        int r = apply_part(ledger, &record.part, decision->time, record.index);
        if (r < 0)
            return r;
    }

    Session *session = ledger_session(ledger, record.txn.session);
    if (session) {
        /* Without the vote, this may be a second recovery of what an expired session committed. */
        Outcome known = record.index > 0 ? decision->outcome : OUTCOME_NONE;
        fill_slot(session, (Slot){ record.txn.serial, known, decision->time, index });
        if (decision->outcome == OUTCOME_ABORT && decision->doubtful)
            session->overruled = MAX(session->overruled, record.index);
    }
    record.part = (Part){ 0 };
    record.decision = *decision;
    record.decided_index = index;
    ledger_put_intent(ledger, &record);
    return 0;
}

static void apply_forget(Ledger *ledger, const ForgetEntry *forget)
{
    for (size_t i = 0; i < forget->txns.count; i++) {
        Intent *intent = ledger_intent(ledger, forget->txns.items[i]);
        if (intent && intent->record.decision.outcome != OUTCOME_NONE)
            ledger_remove_intent(ledger, intent);
    }
}

static int apply_unlist(Ledger *ledger, const UnlistBlobsEntry *unlist)
{
    int r = 0;
    for (size_t i = 0; i < unlist->ids.count && r == 0; i++)
        r = blobs_unlist(replica_blobs(ledger->replica), unlist->ids.items[i]);
    return r;
}

int ledger_apply(Ledger *ledger, uint64_t index, GBytes *bytes)
{
    Entry entry;
    arena_clear(ledger->scratch);
    int r = entry_decode(slice_of_bytes(bytes), ledger->scratch, &entry);
    if (r < 0)
        return r;

    switch (entry.kind) {
    case ENTRY_SESSION:
        apply_session(ledger, &entry.session, index);
        return 0;
    case ENTRY_CLOSE:
        ledger_remove_session(ledger, entry.session.session);
        return 0;
    case ENTRY_COMMIT:
        return apply_commit(ledger, &entry.vote, index);
    case ENTRY_VOTE:
        apply_vote(ledger, &entry.vote, index);
        return 0;
    case ENTRY_PROMISE:
        apply_promise(ledger, &entry.promise);
        return 0;
    case ENTRY_OUTCOME:
        return apply_outcome(ledger, &entry.outcome, index);
    case ENTRY_FORGET:
        apply_forget(ledger, &entry.forget);
        return 0;
    case ENTRY_LIST_BLOB:
        ledger->clock = MAX(ledger->clock, entry.list_blob.time);
        return blobs_list(replica_blobs(ledger->replica), entry.list_blob.id, entry.list_blob.size,
                          entry.list_blob.time);
    case ENTRY_UNLIST_BLOBS:
        return apply_unlist(ledger, &entry.unlist_blobs);
    case ENTRY_QUIET:
        ledger->quiet_epoch = entry.quiet.epoch;
        return 0;
    case ENTRY_KINDS:
        break;
    }
    g_assert_not_reached();
}

void ledger_cold_start(Ledger *ledger, uint64_t term)
{
    ledger->epoch = term;
    if (term == 1)
        ledger->quiet_epoch = term; /* No leader came before, so no lease did. */
}
