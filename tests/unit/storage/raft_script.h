/* tests/unit/storage/raft_script.h: a Raft group in which nothing happens until the test says so.
 *
 * Members are numbered from 1, and sets of them are strings of digits, such as "12". Writes and
 * saves of the ballot finish at once; syncs only when forced or asked for. */
#pragma once

#include "storage/raft.h"

#define GROUP_WINDOW 4096

typedef struct {
    Raft *raft[RAFT_MEMBERS_MAX + 1];
    bool saves_stall[RAFT_MEMBERS_MAX + 1];
    bool syncs_stall[RAFT_MEMBERS_MAX + 1];
    size_t size;
    Micros now;
    uint64_t seed;
    GQueue wire; /* RaftMessages that are sent and not yet delivered. */
    GString *trace;
} Group;

Group *group_new(size_t size, Standing standing);
/* Of whole members, with 1 leading in term 1, and its first entry durable and known to be. */
Group *group_new_led(size_t size);
void group_free(Group *group);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Group, group_free)

/* Each of these ends the member's turn, so that it writes and sends. */
void group_act(Group *group, uint32_t node);
void group_step(Group *group, uint32_t node, RaftEventKind kind);
void group_receive(Group *group, const RaftMessage *message);
uint64_t group_append(Group *group, uint32_t node, size_t size);
void group_sync(Group *group, const char *nodes);

/* Removes the oldest message from `from` to `to`, which must exist. */
RaftMessage *group_take(Group *group, uint32_t from, uint32_t to);
void taken_free(RaftMessage *message);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(RaftMessage, taken_free)
void group_deliver_one(Group *group, uint32_t from, uint32_t to);

/* Delivers among `nodes` until they are quiet. All other messages are lost. */
void group_deliver(Group *group, const char *nodes);
/* Lets time pass for `nodes`, which are in touch with each other alone. */
void group_run(Group *group, const char *nodes, Micros duration);
/* Makes `nodes` give up on their leader, and `node` alone campaign. */
void group_campaign(Group *group, uint32_t node, const char *nodes);
/* Also delivers, but no more than it takes to win: no append has arrived on return. */
void group_elect(Group *group, uint32_t node, const char *nodes);

/* Keeps what `standing` says that a member keeps. */
void group_restart(Group *group, uint32_t node, Standing standing);

/* Checks what has been delivered since the last call. */
void group_expect(Group *group, const char *trace);
/* The terms of a member's entries, as digits. */
void group_expect_log(Group *group, uint32_t node, const char *terms);
