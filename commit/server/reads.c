#include "commit/server/reads.h"

#include "commit/server/leases.h"
#include "commit/server/rows.h"

/* Queries past this go unanswered, and the client asks for them again. */
#define REPLY_BYTES_MAX (4u << 20)

typedef struct {
    Job job;
    bool begun;
    Part spans; /* All that it waits for, once it starves. */
    Stake stake;
} Read;

typedef struct {
    bool locked;
    bool contested;    /* Another client's write is past the point of recalling leases. */
    uint64_t appended; /* The last entry that writes there and is not applied. */
} Writers;

static Writers writers_of(const Shard *shard, const Span *span, uint64_t reader)
{
    Writers writers = { 0 };
    const GPtrArray *stakes = locks_in_group(shard->ledger->locks, span->group);
    for (guint i = 0; i < stakes->len; i++) {
        const Stake *stake = stakes->pdata[i];
        if (stake->state == STAKE_WAITING || stake->state == STAKE_CHOSEN ||
            part_writes_in(stake->part, span).count == 0)
            continue;
        writers.locked |= stake->state == STAKE_VOTED;
        writers.contested |= stake->txn.session != reader;
        if (stake->state == STAKE_APPENDED)
            writers.appended = MAX(writers.appended, stake->index);
    }
    return writers;
}

static size_t span_count(const ReadRequest *request)
{
    return request->queries.count + request->checks.count;
}

/* NULL for a hint, which waits for nothing. */
static const Span *awaited_span(const ReadRequest *request, size_t i)
{
    if (i >= request->queries.count)
        return &request->checks.items[i - request->queries.count].span;
    return request->queries.items[i].hint ? NULL : &request->queries.items[i].span;
}

static void starve(Read *read, const ReadRequest *request)
{
    read->spans.checks.items = g_new0(Check, span_count(request));
    for (size_t i = 0; i < span_count(request); i++)
        if (awaited_span(request, i))
            read->spans.checks.items[read->spans.checks.count++].span = *awaited_span(request, i);
    read->stake = (Stake){ .part = &read->spans, .starved = true };
    locks_add(read->job.shard->ledger->locks, &read->stake);
}

static bool must_wait(Read *read, const ReadRequest *request)
{
    Job *job = &read->job;
    bool locked = false;
    for (size_t i = 0; i < span_count(request); i++) {
        const Span *span = awaited_span(request, i);
        if (!span)
            continue;
        Writers writers = writers_of(job->shard, span, request->caller.session);
        locked |= writers.locked;
        /* It could answer now, but with a value that is about to be stale. */
        if (!read->begun)
            job->index = MAX(job->index, writers.appended);
    }
    read->begun = true;
    if (locked && !read->stake.starved && job_age(job) > STARVATION_TIME)
        starve(read, request);
    return locked || !shard_has_applied(job->shard, job->index);
}

static int answer_query(Shard *shard, const Caller *caller, const Query *query, QueryResult *ret)
{
    Writers writers = writers_of(shard, &query->span, caller->session);
    if (query->hint && (writers.locked || writers.contested))
        return 0;
    ret->answered = true;
    ret->leased =
        !writers.contested && leases_watch(shard->leases, caller, query->span.group, false);
    return rows_query(replica_table(shard->replica), shard->ledger->locks, query, shard->scratch,
                      ret);
}

static bool answer(Job *job, const ReadRequest *request)
{
    Shard *shard = job->shard;
    bool valid;
    if (rows_validate(replica_table(shard->replica), shard->ledger->locks, request->checks.items,
                      request->checks.count, &valid) < 0)
        return job_fail_replica(job);
    if (!valid || (request->checks.count > 0 && request->epoch != shard->ledger->epoch))
        return job_answer(job, STATUS_CONFLICT);

    ReadReply reply = { .index = replica_state(shard->replica).applied };
    reply.results.count = request->queries.count;
    reply.results.items = arena_alloc(shard->scratch, reply.results.count * sizeof(QueryResult));
    size_t bytes = 0;
    for (size_t i = 0; i < request->queries.count && bytes < REPLY_BYTES_MAX; i++) {
        QueryResult *result = &reply.results.items[i];
        if (answer_query(shard, &request->caller, &request->queries.items[i], result) < 0)
            return job_fail_replica(job);
        for (size_t j = 0; j < result->items.count; j++)
            bytes +=
                sizeof(Item) + result->items.items[j].name.len + result->items.items[j].value.len;
    }
    message_reply(job->request, &reply, NULL);
    return true;
}

static bool step(Job *job)
{
    const ReadRequest *request = job->request->body;
    if (job_age(job) > JOB_PATIENCE)
        return job_answer(job, STATUS_LATER);
    if (must_wait((Read *)job, request) || !replica_holds_lease(job->shard->replica))
        return false;
    return answer(job, request);
}

static void clear(Job *job)
{
    Read *read = (Read *)job;
    locks_remove(job->shard->ledger->locks, &read->stake);
    g_free(read->spans.checks.items);
}

void reads_on_read(Shard *shard, Message *message)
{
    static const JobKind kind = { sizeof(Read), step, clear };
    const ReadRequest *request = message->body;
    bool valid = request->queries.count <= QUERIES_MAX;
    for (size_t i = 0; i < request->queries.count; i++)
        valid &= span_is_valid(&request->queries.items[i].span);
    for (size_t i = 0; i < request->checks.count; i++)
        valid &= span_is_valid(&request->checks.items[i].span);

    if (valid)
        shard_start_job(shard, &kind, message, request->checks.count * sizeof(Check));
    else
        wire_answer(message, (Answer){ .status = STATUS_FAILED });
}
