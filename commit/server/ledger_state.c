#include "commit/server/ledger_state.h"

#include <errno.h>

enum {
    KEY_LEDGER = 'L',
    KEY_SESSION = 'S',
    KEY_INTENT = 'T'
};

static const Schema ledger_schema =
    SCHEMA(Ledger, FIELD(Ledger, clock), FIELD(Ledger, epoch), FIELD(Ledger, quiet_epoch));
static const Schema slot_schema =
    SCHEMA(Slot, FIELD(Slot, serial), FIELD(Slot, outcome), FIELD(Slot, time), FIELD(Slot, index));
static const Schema session_schema =
    SCHEMA(Session, FIELD(Session, id), FIELD(Session, opened), FIELD(Session, leasing),
           FIELD(Session, lapsed_index), FIELD(Session, last_index), FIELD(Session, overruled),
           FIELD_LIST(Session, slots, slot_schema));
static const Schema intent_schema = SCHEMA(
    IntentRecord, FIELD_STRUCT(IntentRecord, txn, txn_id_schema),
    FIELD_LIST(IntentRecord, shards, schema_u32), FIELD_STRUCT(IntentRecord, part, part_schema),
    FIELD(IntentRecord, born), FIELD(IntentRecord, time), FIELD(IntentRecord, index),
    FIELD(IntentRecord, epoch), FIELD(IntentRecord, promised),
    FIELD_STRUCT(IntentRecord, decision, decision_schema), FIELD(IntentRecord, decided_index));

/* `ids` has as many numbers as `kind` takes. No `value` deletes. */
static void put_state(Ledger *ledger, uint8_t kind, TxnId ids, GBytes *value)
{
    uint8_t key[1 + sizeof ids] = { kind };
    store_be64(key + 1, ids.session);
    store_be64(key + 1 + sizeof ids.session, ids.serial);
    size_t numbers = kind == KEY_INTENT ? 2 : kind == KEY_SESSION;
    Row row = {
        .key = slice_of(key, 1 + numbers * sizeof(uint64_t)),
        .value = slice_of_bytes(value),
        .deleted = !value,
    };
    table_put(replica_table(ledger->replica), SPACE_STATE, &row);
}

static void session_free(void *pointer)
{
    Session *session = pointer;
    g_free(session->slots.items);
    g_free(session);
}

Session *ledger_add_session(Ledger *ledger, uint64_t id, Timestamp opened)
{
    Session *session = g_new(Session, 1);
    *session = (Session){ .id = id, .opened = opened };
    g_hash_table_replace(ledger->sessions, &session->id, session);
    return session;
}

void ledger_remove_session(Ledger *ledger, uint64_t id)
{
    if (g_hash_table_remove(ledger->sessions, &id))
        put_state(ledger, KEY_SESSION, (TxnId){ .session = id }, NULL);
}

static GQueue *queue_of(Ledger *ledger, const Intent *intent)
{
    return intent->record.decision.outcome == OUTCOME_NONE ? &ledger->undecided : &ledger->decided;
}

static void reset_progress(Intent *intent)
{
    g_free(intent->progress.answered);
    intent->progress = (Progress){ .answered = g_new0(bool, intent->record.shards.count) };
    intent->stake.state = STAKE_VOTED;
    intent->stake.deciding = false;
}

static void intent_free(Ledger *ledger, Intent *intent)
{
    g_hash_table_remove(ledger->intents, &intent->record.txn);
    g_queue_unlink(queue_of(ledger, intent), &intent->link);
    locks_remove(ledger->locks, &intent->stake);
    arena_free(intent->arena);
    g_free(intent->progress.answered);
    g_free(intent);
}

static int add_intent(Ledger *ledger, Slice stored)
{
    g_autoptr(Arena) arena = arena_new();
    IntentRecord record;
    if (codec_decode(&intent_schema, arena_copy(arena, stored), arena, &record) < 0 ||
        !part_is_valid(&record.part))
        return -EBADMSG;

    Intent *intent = g_new(Intent, 1);
    *intent = (Intent){
        .record = record,
        .arena = g_steal_pointer(&arena),
        .stake = { &intent->record.part, record.txn, record.born, .index = record.index },
        .link.data = intent,
    };
    reset_progress(intent);

    Intent *old = ledger_intent(ledger, record.txn);
    if (old && record.decision.outcome == OUTCOME_NONE) {
        Progress fresh = intent->progress;
        intent->progress = old->progress;
        intent->stake.state = old->stake.state;
        intent->stake.deciding = old->stake.deciding;
        old->progress = fresh;
    }
    if (old)
        intent_free(ledger, old);

    g_hash_table_insert(ledger->intents, &intent->record.txn, intent);
    g_queue_push_tail_link(queue_of(ledger, intent), &intent->link);
    locks_add(ledger->locks, &intent->stake);
    return 0;
}

void ledger_put_intent(Ledger *ledger, const IntentRecord *record)
{
    g_autoptr(GBytes) stored = codec_encode(&intent_schema, record);
    put_state(ledger, KEY_INTENT, record->txn, stored);
    int r = add_intent(ledger, slice_of_bytes(stored));
    g_assert(r == 0);
}

void ledger_remove_intent(Ledger *ledger, Intent *intent)
{
    put_state(ledger, KEY_INTENT, intent->record.txn, NULL);
    intent_free(ledger, intent);
}

void ledger_reset_progress(Ledger *ledger)
{
    for (GList *link = ledger->undecided.head; link; link = link->next)
        reset_progress(link->data);
    for (GList *link = ledger->decided.head; link; link = link->next)
        reset_progress(link->data);
}

static void clear(Ledger *ledger)
{
    while (ledger->undecided.head)
        intent_free(ledger, ledger->undecided.head->data);
    while (ledger->decided.head)
        intent_free(ledger, ledger->decided.head->data);
    g_hash_table_remove_all(ledger->sessions);
    ledger->clock = ledger->epoch = ledger->quiet_epoch = 0;
}

Ledger *ledger_new(void)
{
    Ledger *ledger = g_new0(Ledger, 1);
    ledger->locks = locks_new();
    ledger->sessions = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, session_free);
    ledger->intents = g_hash_table_new(txn_id_hash, txn_id_equal);
    ledger->scratch = arena_new();
    return ledger;
}

void ledger_free(Ledger *ledger)
{
    clear(ledger);
    locks_free(ledger->locks);
    g_hash_table_unref(ledger->sessions);
    g_hash_table_unref(ledger->intents);
    arena_free(ledger->scratch);
    g_free(ledger);
}

static int load_fields(Ledger *ledger, Slice stored)
{
    Ledger fields;
    if (codec_decode(&ledger_schema, stored, NULL, &fields) < 0)
        return -EBADMSG;
    ledger->clock = fields.clock;
    ledger->epoch = fields.epoch;
    ledger->quiet_epoch = fields.quiet_epoch;
    return 0;
}

static int load_session(Ledger *ledger, Slice stored)
{
    Session loaded = { 0 };
    arena_clear(ledger->scratch);
    if (codec_decode(&session_schema, stored, ledger->scratch, &loaded) < 0)
        return -EBADMSG;
    loaded.slots.items = g_memdup2(loaded.slots.items, loaded.slots.count * sizeof(Slot));
    *ledger_add_session(ledger, loaded.id, loaded.opened) = loaded;
    return 0;
}

typedef struct {
    Ledger *ledger;
    int error;
} Loading;

static bool load_row(const Row *row, void *context)
{
    Loading *loading = context;
    switch (row->key.len > 0 ? row->key.data[0] : 0) {
    case KEY_LEDGER:
        loading->error = load_fields(loading->ledger, row->value);
        break;
    case KEY_SESSION:
        loading->error = load_session(loading->ledger, row->value);
        break;
    case KEY_INTENT:
        loading->error = add_intent(loading->ledger, row->value);
        break;
    default:
        loading->error = -EBADMSG;
    }
    return loading->error == 0;
}

int ledger_load(Ledger *ledger, Replica *replica)
{
    clear(ledger);
    ledger->replica = replica;
    Loading loading = { .ledger = ledger };
    int r = table_scan(replica_table(replica), SPACE_STATE, (Slice){ 0 }, (Slice){ 0 }, TIME_LATEST,
                       load_row, &loading);
    return r < 0 ? r : loading.error;
}

void ledger_save(Ledger *ledger)
{
    g_autoptr(GBytes) fields = codec_encode(&ledger_schema, ledger);
    put_state(ledger, KEY_LEDGER, (TxnId){ 0 }, fields);

    GHashTableIter sessions;
    g_hash_table_iter_init(&sessions, ledger->sessions);
    for (Session *session; g_hash_table_iter_next(&sessions, NULL, (void **)&session);) {
        if (!session->unsaved)
            continue;
        g_autoptr(GBytes) stored = codec_encode(&session_schema, session);
        put_state(ledger, KEY_SESSION, (TxnId){ .session = session->id }, stored);
        session->unsaved = false;
    }
}
