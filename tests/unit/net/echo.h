/* tests/unit/net/echo.h: a tiny protocol, for tests on either kind of network. */
#pragma once

#include "net/rpc.h"

typedef struct {
    uint64_t number;
    Slice text;
} Echo;

extern const Schema echo_schema;
extern const MessageType echo_request; /* Answered with its own body and payload. */
extern const MessageType echo_later;   /* Kept, for the test to answer. */
extern const MessageType echo_note;    /* One-way; kept. */

typedef struct {
    Endpoint *endpoint;
    GPtrArray *kept; /* Message */
    unsigned echoed;
    unsigned peers_lost;
} EchoNode;

EchoNode *echo_node_new(Loop *loop, Network *network);
void echo_node_free(EchoNode *node);
uint64_t echo_number(const Message *message);

typedef struct {
    unsigned count;
    int error;
    Message *reply;
} Outcome;

void outcome_record(int error, Message *reply, void *context);
bool outcome_is_known(void *outcome);
void outcome_clear(Outcome *outcome);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Outcome, outcome_clear)

/* Bytes that depend on their position and on the size. */
GBytes *pattern_new(size_t size);

/* Registers test_NAME under its own name. The second form uses the file's Fixture. */
#define ADD_TEST(group, name) g_test_add_func("/" group "/" #name, test_##name)
#define ADD_FIXTURE_TEST(group, name, data) \
    g_test_add("/" group "/" #name, Fixture, data, set_up, test_##name, tear_down)
