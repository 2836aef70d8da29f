#include "storage/raft_message.h"

static const Schema request_schema =
    SCHEMA(VoteRequest, FIELD(VoteRequest, last_index), FIELD(VoteRequest, last_term),
           FIELD(VoteRequest, trial), FIELD(VoteRequest, cold), FIELD(VoteRequest, handed_on),
           FIELD(VoteRequest, eligible));

static const Schema reply_schema =
    SCHEMA(VoteReply, FIELD(VoteReply, asked_term), FIELD(VoteReply, trial),
           FIELD(VoteReply, granted), FIELD(VoteReply, better), FIELD(VoteReply, standing));

static const Schema append_schema =
    SCHEMA(Append, FIELD(Append, sequence), FIELD(Append, sent_at), FIELD(Append, prev_index),
           FIELD(Append, prev_term), FIELD(Append, commit), FIELD(Append, durable),
           FIELD(Append, everywhere), FIELD(Append, force), FIELD(Append, recovery),
           FIELD(Append, goal), FIELD_LIST(Append, entries, raft_entry_schema));

static const Schema ack_schema =
    SCHEMA(Ack, FIELD(Ack, sequence), FIELD(Ack, sent_at), FIELD(Ack, match), FIELD(Ack, synced),
           FIELD(Ack, rejected), FIELD(Ack, hint), FIELD(Ack, recovery), FIELD(Ack, voted),
           FIELD(Ack, full), FIELD(Ack, damaged), FIELD(Ack, retiring), FIELD(Ack, fullness));

#define ENVELOPE                                                                 \
    FIELD(RaftMessage, shard), FIELD(RaftMessage, from), FIELD(RaftMessage, to), \
        FIELD(RaftMessage, term)

static const Schema bodies[RAFT_MESSAGE_KINDS] = {
    [RAFT_VOTE_REQUEST] =
        SCHEMA(RaftMessage, ENVELOPE, FIELD_STRUCT(RaftMessage, request, request_schema)),
    [RAFT_VOTE_REPLY] =
        SCHEMA(RaftMessage, ENVELOPE, FIELD_STRUCT(RaftMessage, reply, reply_schema)),
    [RAFT_APPEND] = SCHEMA(RaftMessage, ENVELOPE, FIELD_STRUCT(RaftMessage, append, append_schema)),
    [RAFT_ACK] = SCHEMA(RaftMessage, ENVELOPE, FIELD_STRUCT(RaftMessage, ack, ack_schema)),
    [RAFT_HAND_OVER] = SCHEMA(RaftMessage, ENVELOPE),
};

const MessageType raft_message_types[RAFT_MESSAGE_KINDS] = {
    [RAFT_VOTE_REQUEST] = { 16, "raft-vote-request", &bodies[RAFT_VOTE_REQUEST], NULL },
    [RAFT_VOTE_REPLY] = { 17, "raft-vote-reply", &bodies[RAFT_VOTE_REPLY], NULL },
    [RAFT_APPEND] = { 18, "raft-append", &bodies[RAFT_APPEND], NULL },
    [RAFT_ACK] = { 19, "raft-ack", &bodies[RAFT_ACK], NULL },
    [RAFT_HAND_OVER] = { 20, "raft-hand-over", &bodies[RAFT_HAND_OVER], NULL },
};
