#include "commit/server/shard.h"

static void job_free(Job *job)
{
    Shard *shard = job->shard;
    if (job->kind->clear)
        job->kind->clear(job);
    g_queue_unlink(&shard->jobs, &job->link);
    shard->job_bytes -= job->bytes;
    message_unref(job->request);
    g_free(job);
}

static void step(Job *job)
{
    arena_clear(job->shard->scratch);
    if (job->kind->step(job))
        job_free(job);
}

void shard_start_job(Shard *shard, const JobKind *kind, Message *request, size_t bytes)
{
    if (shard->jobs.length >= JOBS_MAX || (bytes > 0 && shard->job_bytes + bytes > JOB_BYTES_MAX)) {
        if (request->type->reply)
            wire_answer(request, (Answer){ .status = STATUS_LATER });
        return;
    }
    Job *job = g_malloc0(kind->size);
    *job = (Job){
        .kind = kind,
        .shard = shard,
        .request = message_ref(request),
        .started = loop_now(shard->loop),
        .bytes = bytes,
        .link.data = job,
    };
    g_queue_push_tail_link(&shard->jobs, &job->link);
    shard->job_bytes += bytes;
    step(job);
}

void shard_wake(Shard *shard)
{
    if (shard->jobs.length > 0)
        timer_start_at_turn_end(shard->wake);
}

void shard_step_jobs(void *context)
{
    Shard *shard = context;
    for (GList *link = shard->jobs.head, *next; link; link = next) {
        Job *job = link->data;
        next = link->next;
        if (shard_has_applied(shard, job->index))
            step(job);
    }
}

void shard_drop_jobs(Shard *shard, bool answer)
{
    while (shard->jobs.head) {
        Job *job = shard->jobs.head->data;
        if (answer && job->request->type->reply)
            job_answer(job, STATUS_NOT_LEADER);
        job_free(job);
    }
}

Micros job_age(const Job *job)
{
    return loop_now(job->shard->loop) - job->started;
}

bool job_answer(Job *job, Status status)
{
    wire_answer(job->request, (Answer){ .status = status });
    return true;
}

bool job_fail_replica(Job *job)
{
    replica_fail(job->shard->replica, "a row of its table is damaged");
    return job_answer(job, STATUS_NOT_LEADER);
}

int shard_append(Shard *shard, const Entry *entry, uint64_t *ret_index)
{
    g_autoptr(GBytes) bytes = entry_encode(entry);
    uint64_t index;
    int r = replica_append(shard->replica, bytes, &index);
    if (r == 0 && ret_index)
        *ret_index = index;
    return r;
}

int shard_settle(Shard *shard, Intent *intent, const Settle *settle)
{
    int r = shard_append(shard, &(Entry){ ENTRY_OUTCOME, .outcome = *settle },
                         &intent->progress.settling_index);
    if (r < 0)
        return r;
    intent->stake.deciding = true;
    shard->clock = MAX(shard->clock, settle->decision.time);
    return 0;
}

bool shard_has_applied(const Shard *shard, uint64_t index)
{
    return replica_state(shard->replica).applied >= index;
}

bool shard_make_durable(Shard *shard, uint64_t index)
{
    if (replica_state(shard->replica).durable >= index)
        return true;
    replica_force(shard->replica, index);
    return false;
}

bool shard_is_among(const Shard *shard, ShardList shards)
{
    bool found = false;
    for (size_t i = 0; i < shards.count; i++) {
        uint32_t id = shards.items[i];
        if (id >= shard->cluster->shard_count || (i > 0 && id <= shards.items[i - 1]))
            return false;
        found |= id == shard->id;
    }
    return found;
}

Timestamp shard_next_time(Shard *shard, Timestamp after)
{
    Timestamp wall = (Timestamp)MAX(loop_wall_ns(shard->loop), 0);
    Timestamp latest = MAX(after, MAX(shard->clock, shard->ledger->clock));
    shard->clock = MAX(wall, latest + 1);
    return shard->clock;
}

void shard_send_to_node(Shard *shard, uint32_t node, const MessageType *type, const void *body)
{
    if (node == 0 || node > shard->cluster->node_count)
        return;
    const char *address = shard->cluster->nodes[node - 1].address;
    (void)peer_send(endpoint_peer(shard->endpoint, address, LANE_CONTROL), type, body, NULL);
}

void shard_send_to_shard(Shard *shard, uint32_t to, const MessageType *type, const void *body)
{
    if (to >= shard->cluster->shard_count)
        return;
    const Placement *placement = &shard->cluster->shards[to];
    for (size_t i = 0; i < placement->count; i++)
        shard_send_to_node(shard, placement->members[i].node, type, body);
}
