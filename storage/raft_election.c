/* Pre-votes, votes and cold starts. */
#include "storage/raft_internal.h"

/* Members campaign in order of preference, this far apart. The first waits too, so that the
 * promises which the others made at about the same time are over. */
#define STAGGER (15 * MILLISECONDS)
#define RETRY_MIN (50 * MILLISECONDS)
#define RETRY_MAX (120 * MILLISECONDS)
/* How long a cold start waits for a member that may have a longer log. */
#define COLD_WAIT (3 * SECONDS)

static bool may_lead(const Raft *raft)
{
    return !raft->damaged && !raft->retiring;
}

static void plan_campaign(Raft *raft, Micros delay)
{
    raft->election.campaign_at = MAX(raft->now, raft->election.promised_until) + delay;
}

static void plan_retry(Raft *raft)
{
    plan_campaign(raft, g_rand_int_range(raft->random, RETRY_MIN, RETRY_MAX));
}

static void be_patient(Raft *raft)
{
    raft->election.patience =
        g_rand_int_range(raft->random, PATIENCE_MIN_TICKS, PATIENCE_MAX_TICKS + 1);
    raft->election.campaign_at = 0;
    raft->election.cold_since = 0;
}

void election_await(Raft *raft, uint32_t node)
{
    raft->role = ROLE_FOLLOWER;
    raft->election.awaited = node;
    be_patient(raft);
}

void election_seek(Raft *raft)
{
    Micros rank = raft_member(raft, raft->self) - raft->members;

    raft->leader = 0;
    raft->election.awaited = 0;
    raft->election.patience = 0;
    plan_campaign(raft, raft->member_count > 1 ? (rank + 1) * STAGGER : 1);
}

void election_tick(Raft *raft)
{
    if (raft->election.patience > 0 && --raft->election.patience == 0)
        raft_become_follower(raft, raft->ballot.term);
    if (raft->role == ROLE_CANDIDATE)
        FOR_EACH_MEMBER (raft, member)
            member->ask_due = !member->answered;
}

static void ask_everyone(Raft *raft, Role role)
{
    raft->role = role;
    FOR_EACH_MEMBER (raft, member) {
        member->answered = member->node == raft->self;
        member->ask_due = !member->answered;
        member->answer = (VoteReply){ .granted = true, .standing = raft->ballot.standing };
    }
    election_count(raft);
}

static void stand(Raft *raft, bool cold, bool handed_on)
{
    raft_become_follower(raft, raft->ballot.term + 1);
    raft->ballot.vote = raft->self;
    raft->election.cold = cold;
    raft->election.handed_on = handed_on;
    be_patient(raft);
    ask_everyone(raft, ROLE_CANDIDATE);
}

void election_check_time(Raft *raft)
{
    if (!raft->election.campaign_at || raft->now < raft->election.campaign_at)
        return;
    raft->election.patience = 0;
    plan_retry(raft);
    /* Even a member that cannot lead asks: it tells those who follow it that it no longer leads. */
    ask_everyone(raft, ROLE_HOPEFUL);
}

typedef struct {
    size_t answers;
    size_t recovering;
    size_t grants[STANDINGS];
    bool someone_better;
} Tally;

static Tally tally_answers(Raft *raft)
{
    Tally tally = { 0 };
    FOR_EACH_MEMBER (raft, member) {
        if (!member->answered)
            continue;
        tally.answers++;
        tally.recovering += member->answer.standing != STANDING_WHOLE;
        tally.grants[member->answer.standing] += member->answer.granted;
        tally.someone_better |= member->answer.better;
    }
    return tally;
}

static bool wins(const Raft *raft, const Tally *tally, bool cold)
{
    if (!cold)
        return raft_is_whole(raft) && tally->grants[STANDING_WHOLE] >= raft_majority(raft);

    /* I4 */
    size_t keepers = tally->grants[STANDING_WHOLE] + tally->grants[STANDING_UNSYNCED];
    return keepers >= raft_majority(raft) ||
           keepers + tally->grants[STANDING_BLANK] == raft->member_count;
}

static bool cold_start_is_due(Raft *raft, const Tally *tally)
{
    if (raft->member_count - tally->recovering >= raft_majority(raft))
        return false;
    if (!raft->election.cold_since)
        raft->election.cold_since = raft->now;
    return !tally->someone_better && (tally->answers == raft->member_count ||
                                      raft->now - raft->election.cold_since >= COLD_WAIT);
}

void election_count(Raft *raft)
{
    Tally tally = tally_answers(raft);

    if (!may_lead(raft))
        return;
    if (raft->role == ROLE_CANDIDATE) {
        if (raft_vote_is_saved(raft) && wins(raft, &tally, raft->election.cold))
            leader_begin(raft, raft->election.cold ? ENTRY_COLD_START : ENTRY_ELECTION);
    } else if (wins(raft, &tally, false)) {
        stand(raft, false, false);
    } else if (cold_start_is_due(raft, &tally) && wins(raft, &tally, true)) {
        stand(raft, true, false);
    }
}

/* Positive if our log is the more up to date. */
static int compare_logs(const Raft *raft, const VoteRequest *request)
{
    uint64_t index = raft_log_last(&raft->log);
    uint64_t term = raft_log_term(&raft->log, index);

    if (term != request->last_term)
        return term > request->last_term ? 1 : -1;
    return (index > request->last_index) - (index < request->last_index);
}

static bool is_bound(const Raft *raft)
{
    return raft->role == ROLE_LEADER || raft->now < raft->election.promised_until;
}

static void answer_trial(Raft *raft, RaftMember *from, const RaftMessage *message)
{
    bool later = message->term > raft->ballot.term;
    if (later && from->node == raft->election.awaited)
        election_seek(raft);

    int order = compare_logs(raft, &message->request);
    bool preferred = raft_member(raft, raft->self) < from;
    bool content = raft->election.awaited || raft->role == ROLE_CANDIDATE;

    from->reply.granted = later && order <= 0 && !content && !is_bound(raft);
    from->reply.better = may_lead(raft) && (order > 0 || (order == 0 && preferred));
    if (from->reply.granted && !from->reply.better && message->request.eligible) {
        /* Make way, or both would stand and split the vote. */
        raft->role = ROLE_FOLLOWER;
        if (raft->election.campaign_at < raft->now + RETRY_MIN)
            plan_campaign(raft, RETRY_MIN);
    }
}

static void answer_vote(Raft *raft, RaftMember *from, const RaftMessage *message)
{
    if (message->term > raft->ballot.term)
        raft_become_follower(raft, message->term);

    from->reply.granted = message->term == raft->ballot.term &&
                          (raft->ballot.vote == 0 || raft->ballot.vote == from->node) &&
                          (raft_is_whole(raft) || message->request.cold) &&
                          compare_logs(raft, &message->request) <= 0;
    if (from->reply.granted) {
        raft->ballot.vote = from->node;
        if (!raft->leader)
            election_await(raft, from->node);
    }
}

void election_receive_request(Raft *raft, RaftMember *from, const RaftMessage *message)
{
    const VoteRequest *request = &message->request;

    /* I5. Silence, not a refusal: the candidate asks again, and the promise may then be over. */
    if (!request->trial && !request->handed_on && is_bound(raft))
        return;

    from->reply_due = true;
    from->reply = (VoteReply){
        .asked_term = message->term,
        .trial = request->trial,
        .standing = raft->ballot.standing,
    };
    if (request->trial)
        answer_trial(raft, from, message);
    else
        answer_vote(raft, from, message);
}

void election_receive_reply(Raft *raft, RaftMember *from, const RaftMessage *message)
{
    const VoteReply *reply = &message->reply;

    if (raft->role != (reply->trial ? ROLE_HOPEFUL : ROLE_CANDIDATE) ||
        reply->asked_term != raft->ballot.term + reply->trial || reply->standing >= STANDINGS)
        return;
    from->answered = true;
    from->answer = *reply;
    if (raft->role == ROLE_CANDIDATE && !reply->granted && !raft->election.campaign_at)
        plan_retry(raft);
    election_count(raft);
}

void election_receive_hand_over(Raft *raft)
{
    if (may_lead(raft) && raft_is_whole(raft))
        stand(raft, false, true);
}

static void send_request(Raft *raft, RaftActions *actions, uint32_t to)
{
    RaftMessage *message = raft_send(raft, actions, RAFT_VOTE_REQUEST, to);
    bool trial = raft->role == ROLE_HOPEFUL;
    uint64_t last = raft_log_last(&raft->log);

    message->term += trial;
    message->request = (VoteRequest){
        .last_index = last,
        .last_term = raft_log_term(&raft->log, last),
        .trial = trial,
        .cold = !trial && raft->election.cold,
        .handed_on = !trial && raft->election.handed_on,
        .eligible = may_lead(raft) && raft_is_whole(raft),
    };
}

void election_send(Raft *raft, RaftActions *actions)
{
    bool asking = raft->role == ROLE_HOPEFUL || raft->role == ROLE_CANDIDATE;

    FOR_EACH_MEMBER (raft, member) {
        if (member->reply_due)
            raft_send(raft, actions, RAFT_VOTE_REPLY, member->node)->reply = member->reply;
        if (member->ask_due && asking)
            send_request(raft, actions, member->node);
        /* An empty ack, sent for its term alone. */
        if (member->term_due)
            raft_send(raft, actions, RAFT_ACK, member->node);
        member->reply_due = member->ask_due = member->term_due = false;
    }
    if (raft->election.successor)
        raft_send(raft, actions, RAFT_HAND_OVER, raft->election.successor);
    raft->election.successor = 0;
}
