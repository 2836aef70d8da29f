/* Sending entries, counting acks, leases, and handing over. */
#include "storage/raft_internal.h"

/* As patient as the most patient follower, who by then is looking for another leader. */
#define QUORUM_TICKS PATIENCE_MAX_TICKS
#define IN_TOUCH_TICKS 3
/* The preferred leader must be fit for this long, and longer after a failed attempt. */
#define PREFERRED_TICKS 20
#define PREFERRED_BACKOFF_TICKS 100
/* The same for leaving a full disk to a member with more room. */
#define CROWDED_TICKS 2
#define CROWDED_BACKOFF_TICKS 20
/* Appends are refused for at most this long while the heir catches up. */
#define HEIR_TICKS 3
#define RENEW_INTERVAL (10 * MILLISECONDS)
#define BATCHES_PER_WINDOW 4

static uint64_t append_entry(Raft *raft, EntryKind kind, GBytes *bytes)
{
    raft_log_append(&raft->log,
                    &(RaftEntry){ .term = raft->ballot.term, .kind = kind, .bytes = bytes });
    return raft_log_last(&raft->log);
}

static void send_heartbeats(Raft *raft)
{
    FOR_EACH_MEMBER (raft, member)
        member->progress.heartbeat_due = true;
}

void leader_begin(Raft *raft, EntryKind kind)
{
    uint64_t first = append_entry(raft, kind, NULL);

    raft->role = ROLE_LEADER;
    raft->leader = raft->self;
    raft->election.campaign_at = 0;
    memset(&raft->leading, 0, sizeof raft->leading);
    raft->leading.first_index = first;
    raft->force = first;
    FOR_EACH_MEMBER (raft, member)
        member->progress = (Progress){ .next = first, .landed = first - 1 };
    /* Whatever it may have lost, the log of the elected is now the truth. */
    if (!raft_is_whole(raft))
        raft_become_whole(raft, first);
}

bool raft_accepts_entries(const Raft *raft)
{
    return raft->role == ROLE_LEADER && !raft->leading.heir;
}

uint64_t raft_append(Raft *raft, GBytes *command)
{
    g_assert(raft_accepts_entries(raft));
    return append_entry(raft, ENTRY_COMMAND, command);
}

void raft_force(Raft *raft, uint64_t index)
{
    g_assert(raft->role == ROLE_LEADER);
    if (index > raft->durable)
        raft->force = MAX(raft->force, MIN(index, raft_log_last(&raft->log)));
}

bool raft_demand_lease(Raft *raft, Micros now)
{
    if (raft->role != ROLE_LEADER)
        return false;
    if (raft->member_count == 1 || now < raft->leading.lease_until)
        return true;
    if (now - raft->leading.renewed_at >= RENEW_INTERVAL) {
        raft->leading.renewed_at = now;
        send_heartbeats(raft);
    }
    return false;
}

bool raft_needs_snapshot(const Raft *raft, size_t member)
{
    const Progress *progress = &raft->members[member].progress;
    return raft->role == ROLE_LEADER && (progress->behind || progress->ack.damaged) &&
           progress->silent_ticks < QUORUM_TICKS;
}

/* Counting. */

typedef enum {
    MEASURE_WRITTEN,
    MEASURE_SYNCED,
    MEASURE_SEQUENCE,
    MEASURE_PROMISE,
} Measure;

static uint64_t measure(const Raft *raft, const RaftMember *member, Measure what)
{
    const Ack *ack = &member->progress.ack;
    bool self = member->node == raft->self;

    if (ack->recovery)
        return 0;
    switch (what) {
    case MEASURE_WRITTEN:
        return self ? raft->written : ack->match;
    case MEASURE_SYNCED:
        return self ? raft->synced : ack->synced;
    case MEASURE_SEQUENCE:
        return self ? UINT64_MAX : ack->sequence;
    case MEASURE_PROMISE:
        return self ? INT64_MAX : ack->sequence ? (uint64_t)(ack->sent_at + RAFT_LEASE) : 0;
    }
    g_assert_not_reached();
}

/* The most that a majority has reached. */
static uint64_t majority_value(Raft *raft, Measure what)
{
    uint64_t values[RAFT_MEMBERS_MAX];
    uint64_t best = 0;

    for (size_t i = 0; i < raft->member_count; i++)
        values[i] = measure(raft, &raft->members[i], what);
    for (size_t i = 0; i < raft->member_count; i++) {
        size_t reached = 0;
        for (size_t j = 0; j < raft->member_count; j++)
            reached += values[j] >= values[i];
        if (reached >= raft_majority(raft))
            best = MAX(best, values[i]);
    }
    return best;
}

void leader_count(Raft *raft)
{
    uint64_t written = majority_value(raft, MEASURE_WRITTEN);
    uint64_t synced = majority_value(raft, MEASURE_SYNCED);

    /* I2 */
    if (written >= raft->leading.first_index)
        raft->commit = MAX(raft->commit, written);
    if (synced >= raft->leading.first_index)
        raft->durable = MAX(raft->durable, synced);
    raft->leading.lease_until = (Micros)majority_value(raft, MEASURE_PROMISE);

    raft->everywhere = UINT64_MAX;
    FOR_EACH_MEMBER (raft, member)
        raft->everywhere = MIN(raft->everywhere, measure(raft, member, MEASURE_SYNCED));
}

Fullness raft_shard_fullness(const Raft *raft)
{
    for (Fullness level = FULLNESS_NONE; level <= FULLNESS_FULL; level++) {
        size_t within = raft->fullness <= level;
        for (size_t i = 0; i < raft->member_count; i++) {
            const Progress *progress = &raft->members[i].progress;
            within += raft->members[i].node != raft->self &&
                      progress->silent_ticks < QUORUM_TICKS && progress->ack.fullness <= level;
        }
        if (within >= raft_majority(raft))
            return level;
    }
    return raft->fullness;
}

/* Acks. */

static void rewind_to(Raft *raft, Progress *progress, uint64_t prev_index)
{
    progress->landed = MAX(prev_index, raft->log.base);
    progress->next = progress->landed + 1;
    progress->rewound_at = raft->leading.sequence;
    progress->heartbeat_due = true;
}

static void notice_recovery(Raft *raft, Progress *progress)
{
    /* Whatever it acknowledged before it forgot is in our log by now. */
    progress->goal = raft_log_last(&raft->log);
    progress->noticed_at = raft->leading.sequence;
    progress->goal_sent = false;
    send_heartbeats(raft);
}

static bool is_plausible(const Raft *raft, const Ack *ack)
{
    return ack->sequence > 0 && ack->sequence <= raft->leading.sequence &&
           ack->sent_at <= raft->now && ack->match <= raft_log_last(&raft->log) &&
           ack->synced <= ack->match && ack->rejected <= raft_log_last(&raft->log) &&
           ack->hint <= ack->rejected;
}

void leader_receive_ack(Raft *raft, RaftMember *from, const Ack *ack)
{
    Progress *progress = &from->progress;

    if (!is_plausible(raft, ack) || ack->sequence < progress->ack.sequence)
        return;
    if (ack->recovery && ack->recovery != progress->ack.recovery)
        notice_recovery(raft, progress);
    bool resumed = (progress->ack.full && !ack->full) || (progress->ack.damaged && !ack->damaged);

    /* The latest ack is believed even if it says less than the last: logs can get shorter. */
    progress->ack = *ack;
    progress->silent_ticks = 0;

    if (!ack->rejected) {
        progress->behind = false;
        progress->landed = MAX(progress->landed, ack->match);
        progress->next = MAX(progress->next, ack->match + 1);
        if (resumed)
            rewind_to(raft, progress, ack->match);
    } else if (ack->sequence > progress->rewound_at) {
        bool was_behind = progress->behind;
        progress->behind = was_behind || ack->rejected <= raft->log.base;
        if (!was_behind)
            rewind_to(raft, progress, MIN(ack->hint, ack->rejected - 1));
    }
}

/* Sending. */

/* A recovering member may have forgotten a later term than ours. So it is told its goal only if its
 * vote shows otherwise, or if a majority has since confirmed that we lead. */
static bool may_recover(Raft *raft, const Progress *progress)
{
    return progress->ack.recovery &&
           (progress->ack.voted || majority_value(raft, MEASURE_SEQUENCE) > progress->noticed_at);
}

static size_t count_to_send(const Raft *raft, const Progress *progress)
{
    const RaftLog *log = &raft->log;
    uint64_t prev = progress->next - 1;
    uint64_t end = prev;

    if (progress->behind || progress->ack.full || progress->ack.damaged ||
        raft_log_cost(log, progress->landed, prev) >= raft->window)
        return 0;
    /* An entry that does not fit a batch travels alone. */
    while (end < raft_log_last(log) &&
           (end == prev || raft_log_cost(log, prev, end + 1) <= raft->window / BATCHES_PER_WINDOW))
        end++;
    return end - prev;
}

static void send_append(Raft *raft, RaftActions *actions, RaftMember *to, size_t count)
{
    Progress *progress = &to->progress;
    Append *append = &raft_send(raft, actions, RAFT_APPEND, to->node)->append;

    *append = (Append){
        .sequence = ++raft->leading.sequence,
        .sent_at = raft->now,
        .prev_index = progress->next - 1,
        .prev_term = raft_log_term(&raft->log, progress->next - 1),
        .commit = raft->commit,
        .durable = raft->durable,
        .everywhere = raft->everywhere,
        .force = raft->force,
        .entries = { count ? raft_log_at(&raft->log, progress->next) : NULL, count },
    };
    if (may_recover(raft, progress)) {
        append->recovery = progress->ack.recovery;
        append->goal = progress->goal;
        progress->goal_sent = true;
    }
    progress->next += count;
    progress->force_sent = raft->force;
    progress->heartbeat_due = false;
}

void leader_send(Raft *raft, RaftActions *actions)
{
    FOR_EACH_MEMBER (raft, member) {
        Progress *progress = &member->progress;
        if (member->node == raft->self)
            continue;
        /* Try the oldest entry that we have. If that is rejected, the follower is behind. */
        if (progress->next <= raft->log.base)
            rewind_to(raft, progress, raft->log.base);

        for (size_t count; (count = count_to_send(raft, progress)) > 0;)
            send_append(raft, actions, member, count);
        bool force_due = progress->force_sent < raft->force && progress->next > raft->force;
        bool goal_due = !progress->goal_sent && may_recover(raft, progress);
        if (progress->heartbeat_due || force_due || goal_due)
            send_append(raft, actions, member, 0);
    }
}

/* Staying in office, and leaving it. */

static bool is_fit_to_lead(const Raft *raft, const RaftMember *member)
{
    const Progress *progress = &member->progress;
    const Ack *ack = &progress->ack;

    return member->node != raft->self && progress->silent_ticks <= IN_TOUCH_TICKS &&
           !ack->recovery && !ack->full && !ack->retiring &&
           ack->match >= raft->leading.first_index &&
           raft_log_cost(&raft->log, ack->match, UINT64_MAX) <= raft->window;
}

static void choose_heir(Raft *raft, uint32_t node)
{
    raft->leading.heir = node;
    raft->leading.heir_ticks = 0;
}

void leader_retire(Raft *raft)
{
    FOR_EACH_MEMBER (raft, member) {
        if (is_fit_to_lead(raft, member)) {
            choose_heir(raft, member->node);
            return;
        }
    }
    raft_become_follower(raft, raft->ballot.term);
}

void leader_check_heir(Raft *raft)
{
    uint32_t heir = raft->leading.heir;
    uint64_t last = raft_log_last(&raft->log);

    if (!heir || raft->commit < last || raft_member(raft, heir)->progress.ack.match < last)
        return;
    /* I5: the message may arrive at any later time, so no lease of this term is safe any more. */
    raft_become_follower(raft, raft->ballot.term);
    raft->election.successor = heir;
    raft->election.campaign_at = raft->now + RAFT_PROMISE;
}

static bool is_fit_and_has_room(const Raft *raft, const RaftMember *member)
{
    return is_fit_to_lead(raft, member) &&
           member->progress.ack.fullness <= raft_shard_fullness(raft);
}

static void tick_crowded(Raft *raft)
{
    if (++raft->leading.crowded_ticks < CROWDED_TICKS)
        return;
    FOR_EACH_MEMBER (raft, member) {
        if (is_fit_and_has_room(raft, member)) {
            raft->leading.crowded_ticks = -CROWDED_BACKOFF_TICKS;
            choose_heir(raft, member->node);
            return;
        }
    }
}

static void tick_succession(Raft *raft)
{
    if (raft->leading.heir) {
        if (++raft->leading.heir_ticks <= HEIR_TICKS)
            return;
        raft->leading.heir = 0;
        raft->leading.preferred_ticks = -PREFERRED_BACKOFF_TICKS;
        if (raft->retiring)
            raft_become_follower(raft, raft->ballot.term);
    } else if (raft->fullness > raft_shard_fullness(raft)) {
        tick_crowded(raft);
    } else if (!is_fit_and_has_room(raft, &raft->members[0])) {
        raft->leading.preferred_ticks = MIN(raft->leading.preferred_ticks, 0);
    } else if (++raft->leading.preferred_ticks >= PREFERRED_TICKS) {
        choose_heir(raft, raft->members[0].node);
    }
}

void leader_tick(Raft *raft)
{
    size_t supporters = 0;

    FOR_EACH_MEMBER (raft, member) {
        Progress *progress = &member->progress;
        if (member->node != raft->self && progress->silent_ticks < QUORUM_TICKS)
            progress->silent_ticks++;
        /* Those who elected us in a cold start may take long to catch up. */
        supporters += progress->silent_ticks < QUORUM_TICKS &&
                      (!progress->ack.recovery || progress->ack.voted);
    }
    if (supporters < raft_majority(raft)) {
        raft_become_follower(raft, raft->ballot.term);
        return;
    }
    send_heartbeats(raft);
    tick_succession(raft);
}
