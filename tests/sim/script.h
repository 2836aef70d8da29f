/* tests/sim/script.h: transactions, message rules and traces, written as text.
 *
 * A transaction is commands joined by "; ". A key is SHARD/NAME, in one group of that shard.
 *
 *     get 0/a    scan 0    put 0/a VALUE    insert 0/a VALUE    delete 0/a    reserve 0/a
 *     add 0/n NUMBER    max 0/n NUMBER    count 0/n    durable
 *
 * Its answer is what it read, as "a=VALUE b=-", or the name of its error.
 *
 * A pattern is a glob over "FROM -> TO TYPE FIELDS", as packet_describe() writes it. */
#pragma once

#include "tests/sim/rig.h"

typedef struct {
    char *text;
    Txn *txn; /* NULL once it is done. */
    GString *answer;
    unsigned runs;
    Micros trusted_for;
    Micros done_at;
    World *world;
    RigClient *client;
} Job;

typedef struct {
    Rig *rig;
    World *world;
    RigClient *c1, *c2;
    RigNode *n1, *n2, *n3;

    GPtrArray *jobs;
    GArray *rules;
    char **traced;
    GString *trace;
    Micros trace_start;
} Script;

#define SCRIPT_GROUP 7
/* Every message takes exactly this long, so a trace can count message delays. */
#define HOP MILLISECONDS

/* The clients have met every shard, and have cached nothing. */
Script *script_new(RigShape shape);
void script_free(Script *script);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Script, script_free)

/* The script owns the job. */
Job *script_start(Script *script, RigClient *client, const char *text);
/* Runs the world until the job is done, and returns its answer. */
const char *script_await(Job *job);
const char *script_do(Script *script, RigClient *client, const char *text);
#define assert_answer(script, client, text, expected) \
    g_assert_cmpstr(script_do(script, client, text), ==, expected)

/* The latest rule that matches a message says what happens to it. */
void script_rule(Script *script, PacketFate fate, const char *pattern);
/* Drops the rules, and delivers what they held. */
void script_lift_rules(Script *script);

/* Starts a new trace of the deliveries of these types (joined by spaces) and of their replies.
 * Each line is "HOPS FROM -> TO TYPE SHARD", without the shard for a reply. */
void script_trace(Script *script, const char *types);
/* The trace so far, with the lines of each hop sorted. */
const char *script_traced(Script *script);
