#include "commit/server/forgetting.h"

#define BATCH_MAX 16384

static bool is_durable(const Shard *shard, const Intent *intent)
{
    return intent->record.decision.outcome != OUTCOME_NONE &&
           intent->record.decided_index <= replica_state(shard->replica).durable;
}

static bool step_answer(Job *job)
{
    Shard *shard = job->shard;
    /* A deposed leader might lack an intent that its successor has. */
    if (!replica_holds_lease(shard->replica))
        return job_age(job) > RENEW_INTERVAL;

    const Finished *question = job->request->body;
    Finished answer = { .shard = question->from, .from = shard->id };
    answer.txns.items = arena_alloc(shard->scratch, question->txns.count * sizeof(TxnId));
    for (size_t i = 0; i < question->txns.count; i++) {
        const Intent *intent = ledger_intent(shard->ledger, question->txns.items[i]);
        if (!intent || is_durable(shard, intent))
            answer.txns.items[answer.txns.count++] = question->txns.items[i];
    }
    if (answer.txns.count > 0)
        (void)peer_send(job->request->from, &message_finished, &answer, NULL);
    return true;
}

void forgetting_on_ask(Shard *shard, Message *message)
{
    static const JobKind kind = { sizeof(Job), step_answer, NULL };
    const Finished *question = message->body;
    shard_start_job(shard, &kind, message, question->txns.count * sizeof(TxnId));
}

void forgetting_on_finished(Shard *shard, Message *message)
{
    const Finished *answer = message->body;
    for (size_t i = 0; i < answer->txns.count; i++) {
        Intent *intent = ledger_intent(shard->ledger, answer->txns.items[i]);
        int position = intent ? intent_position(intent, answer->from) : -1;
        if (position >= 0 && is_durable(shard, intent))
            intent->progress.answered[position] = true;
    }
}

/* Adds the intent to the question for each shard that has not answered, if there is one. */
static bool awaits_answers(const Shard *shard, const Intent *intent, GArray **questions)
{
    bool awaits = false;
    for (size_t i = 0; i < intent->record.shards.count; i++) {
        uint32_t other = intent->record.shards.items[i];
        if (other == shard->id || intent->progress.answered[i] ||
            other >= shard->cluster->shard_count)
            continue;
        if (!questions[other])
            questions[other] = g_array_new(false, false, sizeof(TxnId));
        if (questions[other]->len < BATCH_MAX)
            g_array_append_val(questions[other], intent->record.txn);
        awaits = true;
    }
    return awaits;
}

void forgetting_tick(Shard *shard)
{
    if (shard->ledger->decided.length == 0 || !shard_has_applied(shard, shard->forgetting_index))
        return;

    g_autofree GArray **questions = g_new0(GArray *, shard->cluster->shard_count);
    g_autoptr(GArray) finished = g_array_new(false, false, sizeof(TxnId));
    for (const GList *link = shard->ledger->decided.head; link; link = link->next) {
        const Intent *intent = link->data;
        if (is_durable(shard, intent) && !awaits_answers(shard, intent, questions) &&
            finished->len < BATCH_MAX)
            g_array_append_val(finished, intent->record.txn);
    }

    for (uint32_t other = 0; other < shard->cluster->shard_count; other++) {
        g_autoptr(GArray) txns = questions[other];
        if (txns)
            shard_send_to_shard(
                shard, other, &message_ask_finished,
                &(Finished){ other, shard->id, { (TxnId *)txns->data, txns->len } });
    }
    Entry entry = { ENTRY_FORGET, .forget.txns = { (TxnId *)finished->data, finished->len } };
    if (finished->len > 0)
        (void)shard_append(shard, &entry, &shard->forgetting_index);
}
