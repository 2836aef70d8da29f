#include "commit/server/acceptor.h"

typedef struct {
    TxnId txn;
    uint64_t index; /* Of the vote. */
    bool accepted;  /* Otherwise it is a fence. */
    Timestamp time;

    uint64_t over_at; /* An index at which the transaction was seen to be over, or 0. */
} Note;

static const Schema note_schema =
    SCHEMA(Note, FIELD_STRUCT(Note, txn, txn_id_schema), FIELD(Note, index), FIELD(Note, accepted),
           FIELD(Note, time));

struct Acceptor {
    Shard *shard;
    GHashTable *notes;
};

Acceptor *acceptor_new(Shard *shard)
{
    Acceptor *acceptor = g_new(Acceptor, 1);
    *acceptor = (Acceptor){ shard, g_hash_table_new_full(txn_id_hash, txn_id_equal, g_free, NULL) };
    return acceptor;
}

void acceptor_free(Acceptor *acceptor)
{
    g_hash_table_unref(acceptor->notes);
    g_free(acceptor);
}

static const Note *remember(Acceptor *acceptor, const Note *note)
{
    Note *copy = g_memdup2(note, sizeof *note);
    g_hash_table_add(acceptor->notes, copy);
    return copy;
}

static void load_note(Slice key G_GNUC_UNUSED, Slice value, void *context)
{
    Acceptor *acceptor = context;
    Note note = { 0 };
    if (codec_decode(&note_schema, value, NULL, &note) == 0)
        remember(acceptor, &note);
    else
        replica_fail(acceptor->shard->replica, "a note in its journal cannot be read");
}

void acceptor_load(Acceptor *acceptor)
{
    g_hash_table_remove_all(acceptor->notes);
    replica_note_scan(acceptor->shard->replica, load_note, acceptor);
}

static Slice note_key(uint8_t key[static sizeof(TxnId)], TxnId txn)
{
    store_be64(key, txn.session);
    store_be64(key + sizeof txn.session, txn.serial);
    return slice_of(key, sizeof txn);
}

/* The transaction's note, which is `wanted` if it had none. NULL if that cannot be written. */
static const Note *first_note(Shard *shard, const Note *wanted)
{
    const Note *note = g_hash_table_lookup(shard->acceptor->notes, &wanted->txn);
    if (note)
        return note;
    uint8_t key[sizeof(TxnId)];
    g_autoptr(GBytes) value = codec_encode(&note_schema, wanted);
    if (replica_note_put(shard->replica, note_key(key, wanted->txn), slice_of_bytes(value)) < 0)
        return NULL;
    return remember(shard->acceptor, wanted);
}

static bool is_over(const Shard *shard, TxnId txn, uint64_t vote_index)
{
    return shard_has_applied(shard, vote_index) && !ledger_undecided(shard->ledger, txn);
}

static void learn(Shard *shard, Intent *intent)
{
    Progress *progress = &intent->progress;
    if (progress->settling_index > 0 || progress->promising > 0 || intent->record.promised > 0 ||
        (size_t)__builtin_popcount(progress->heard[HEARD_COMMIT]) <
            placement_majority(shard->placement))
        return;

    Settle settle = { .txn = intent->record.txn,
                      .decision = { .outcome = OUTCOME_COMMIT, .time = progress->commit_time } };
    /* If this fails, the reports will come again. */
    if (shard_settle(shard, intent, &settle) == 0)
        intent->stake.state = STAKE_CHOSEN;
}

static void count_report(Shard *shard, const Report *report)
{
    Intent *intent = ledger_undecided(shard->ledger, report->txn);
    int member = placement_find(shard->placement, report->node);
    if (!intent || member < 0 || report->heard >= HEARD_KINDS)
        return;

    intent->progress.heard[report->heard] |= 1U << member;
    if (report->heard == HEARD_COMMIT) {
        intent->progress.commit_time = report->time;
        intent->stake.deciding = true;
        learn(shard, intent);
    }
    shard_wake(shard);
}

void acceptor_on_report(Shard *shard, Message *report)
{
    count_report(shard, report->body);
}

static void send_report(Shard *shard, const Note *note)
{
    ReplicaState state = replica_state(shard->replica);
    Report report = { shard->id, note->txn, shard->node, HEARD_COMMIT, note->time };
    if (!note->accepted)
        report.heard = note->index > state.remembers_after ? HEARD_NOTHING : HEARD_UNKNOWN;

    if (shard->leading)
        count_report(shard, &report);
    else
        shard_send_to_node(shard, state.leader, &message_report, &report);
}

/* The client must not hear of an outcome that a power cut could take back without a trace. A COMMIT
 * that recovery had no part in leaves one: no majority of its shard can say that it heard nothing.
 */
static Verdict verdict_when_over(const Shard *shard, TxnId txn)
{
    const Intent *intent = ledger_intent(shard->ledger, txn);
    Slot slot = ledger_outcome(shard->ledger, txn);
    /* The client had a YES, so an intent without one came of a late prepare. */
    if (slot.outcome == OUTCOME_NONE || (intent && intent->record.index == 0))
        return VERDICT_FORGOTTEN;
    bool synced = replica_state(shard->replica).durable >= slot.index;
    if (slot.outcome == OUTCOME_ABORT)
        return synced ? VERDICT_ABORTED : VERDICT_REFUSED;
    return synced || !intent || intent->record.promised == 0 ? VERDICT_COMMITTED : VERDICT_REFUSED;
}

static Verdict decide(Shard *shard, const DecideRequest *request)
{
    /* Until it has applied that much, a lost fence might not be made up for by its promise (I2). */
    if (!shard_has_applied(shard, replica_state(shard->replica).remembers_after))
        return VERDICT_REFUSED;
    if (is_over(shard, request->txn, request->index))
        return verdict_when_over(shard, request->txn);
    const Intent *intent = ledger_undecided(shard->ledger, request->txn);
    if (intent && intent->record.promised > 0)
        return VERDICT_REFUSED;

    const Note *note = first_note(
        shard, &(Note){ request->txn, request->index, .accepted = true, .time = request->time });
    if (!note || !note->accepted)
        return VERDICT_REFUSED;
    send_report(shard, note);
    return VERDICT_ACCEPTED;
}

void acceptor_on_decide(Shard *shard, Message *request)
{
    DecideReply reply = { decide(shard, request->body) };
    message_reply(request, &reply, NULL);
}

void acceptor_on_fence(Shard *shard, Message *message)
{
    const Fence *fence = message->body;
    if (is_over(shard, fence->txn, fence->index))
        return;
    const Note *note = first_note(shard, &(Note){ .txn = fence->txn, .index = fence->index });
    if (note)
        send_report(shard, note);
}

void acceptor_tick(Acceptor *acceptor)
{
    if (g_hash_table_size(acceptor->notes) == 0)
        return;
    Shard *shard = acceptor->shard;
    ReplicaState state = replica_state(shard->replica);
    GHashTableIter notes;
    g_hash_table_iter_init(&notes, acceptor->notes);
    for (Note *note; g_hash_table_iter_next(&notes, (void **)&note, NULL);) {
        if (note->over_at == 0 && is_over(shard, note->txn, note->index))
            note->over_at = state.applied;

        if (note->over_at > 0 && note->over_at <= state.checkpoint) {
            uint8_t key[sizeof(TxnId)];
            replica_note_drop(shard->replica, note_key(key, note->txn));
            g_hash_table_iter_remove(&notes);
        } else if (note->over_at == 0 && note->accepted &&
                   ledger_undecided(shard->ledger, note->txn)) {
            send_report(shard, note);
        }
    }
}
