/* storage/raft_internal.h: what the files of Raft share. */
#pragma once

#include "storage/raft.h"

/* A silent leader is given up after a random number of ticks between these. */
#define PATIENCE_MIN_TICKS 11
#define PATIENCE_MAX_TICKS 15

#define FOR_EACH_MEMBER(raft, member)             \
    for (RaftMember * (member) = (raft)->members; \
         (member) < (raft)->members + (raft)->member_count; (member)++)

static inline size_t raft_majority(const Raft *raft)
{
    return raft->member_count / 2 + 1;
}

static inline bool raft_is_whole(const Raft *raft)
{
    return raft->ballot.standing == STANDING_WHOLE;
}

static inline bool raft_vote_is_saved(const Raft *raft)
{
    return raft->saved.term == raft->ballot.term && raft->saved.vote == raft->ballot.vote;
}

/* raft.c */
RaftMember *raft_member(Raft *raft, uint32_t node);
/* Leaves any other role, and enters `term` if it is later. Knows no leader afterwards. */
void raft_become_follower(Raft *raft, uint64_t term);
void raft_become_whole(Raft *raft, uint64_t index);
/* Returns the new message to fill in, valid until the next one. */
RaftMessage *raft_send(Raft *raft, RaftActions *actions, RaftMessageKind kind, uint32_t to);

/* raft_election.c */
void election_await(Raft *raft, uint32_t node);
/* Gives up on the leader, and plans to campaign as soon as the promise allows. */
void election_seek(Raft *raft);
void election_tick(Raft *raft);
void election_count(Raft *raft);
void election_receive_request(Raft *raft, RaftMember *from, const RaftMessage *message);
void election_receive_reply(Raft *raft, RaftMember *from, const RaftMessage *message);
void election_receive_hand_over(Raft *raft);
void election_check_time(Raft *raft);
void election_send(Raft *raft, RaftActions *actions);

/* raft_follower.c */
void follower_receive_append(Raft *raft, uint32_t from, const Append *append);
void follower_check_recovery(Raft *raft);
void follower_send(Raft *raft, RaftActions *actions);

/* raft_leader.c */
void leader_begin(Raft *raft, EntryKind kind);
void leader_tick(Raft *raft);
void leader_receive_ack(Raft *raft, RaftMember *from, const Ack *ack);
void leader_count(Raft *raft);
void leader_retire(Raft *raft);
void leader_check_heir(Raft *raft);
void leader_send(Raft *raft, RaftActions *actions);
