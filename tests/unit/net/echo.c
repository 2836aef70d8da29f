#include "tests/unit/net/echo.h"

const Schema echo_schema = SCHEMA(Echo, FIELD(Echo, number), FIELD(Echo, text));
const MessageType echo_request = { 1, "echo", &echo_schema, &echo_schema };
const MessageType echo_later = { 2, "later", &echo_schema, &echo_schema };
const MessageType echo_note = { 3, "note", &echo_schema, NULL };

static void on_echo(Message *message, void *context)
{
    ((EchoNode *)context)->echoed++;
    message_reply(message, message->body, message->payload);
}

static void on_kept(Message *message, void *context)
{
    g_ptr_array_add(((EchoNode *)context)->kept, message_ref(message));
}

static void on_lost(Peer *peer, void *context)
{
    g_assert_false(peer_is_connected(peer));
    ((EchoNode *)context)->peers_lost++;
}

EchoNode *echo_node_new(Loop *loop, Network *network)
{
    EchoNode *node = g_new0(EchoNode, 1);
    node->endpoint = endpoint_new(loop, network);
    node->kept = g_ptr_array_new_with_free_func((GDestroyNotify)message_unref);
    endpoint_handle(node->endpoint, &echo_request, on_echo, node);
    endpoint_handle(node->endpoint, &echo_later, on_kept, node);
    endpoint_handle(node->endpoint, &echo_note, on_kept, node);
    endpoint_watch(node->endpoint, on_lost, node);
    return node;
}

void echo_node_free(EchoNode *node)
{
    if (!node)
        return;
    endpoint_free(node->endpoint);
    g_ptr_array_unref(node->kept);
    g_free(node);
}

uint64_t echo_number(const Message *message)
{
    return ((const Echo *)message->body)->number;
}

void outcome_record(int error, Message *reply, void *context)
{
    Outcome *outcome = context;
    g_assert_cmpuint(outcome->count, ==, 0);
    g_assert_cmpint(error == 0, ==, reply != NULL);
    *outcome = (Outcome){ 1, error, reply ? message_ref(reply) : NULL };
}

bool outcome_is_known(void *outcome)
{
    return ((Outcome *)outcome)->count > 0;
}

void outcome_clear(Outcome *outcome)
{
    message_unref(outcome->reply);
    *outcome = (Outcome){ 0 };
}

GBytes *pattern_new(size_t size)
{
    uint8_t *data = g_malloc(size);
    for (size_t i = 0; i < size; i++)
        data[i] = (uint8_t)((i + size) * 2654435761U >> 13);
    return g_bytes_new_take(data, size);
}
