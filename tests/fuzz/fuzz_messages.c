/* No well-formed message stops a node or a client, whatever it says and whenever it comes.
 *
 * The input is a list of messages, each made field by field from its schema. Numbers are mostly
 * small, extreme, or those of a transaction that is under way. */
#include "commit/client/state.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/messages.h"
#include "tests/sim/script.h"

typedef struct {
    Slice input;
    Arena *arena;
    Caller caller; /* Of c1, on shard 0. */
} Source;

static uint64_t take_number(Source *source)
{
    const uint64_t notable[] = {
        source->caller.session,
        source->caller.opened,
        SLOTS,
        SLOTS + 1,
        UINT64_C(2) * SLOTS,
        SHARDS_MAX,
        UINT32_MAX,
        INT64_MAX,
        INT64_MAX + UINT64_C(1),
        UINT64_MAX - 1,
        UINT64_MAX,
    };
    uint8_t choice = take_byte(&source->input);
    if (choice < 128)
        return choice % 2;
    return choice < 192 ? choice % 8 : notable[choice % G_N_ELEMENTS(notable)];
}

static void make(Source *source, const Schema *schema, uint8_t *value);

/* NOLINTNEXTLINE(misc-no-recursion): only as deep as the schema. */
static void make_field(Source *source, const Field *field, uint8_t *value)
{
    if (!field->is_list) {
        make(source, field->schema, value);
        return;
    }
    LIST(uint8_t) list = { .count = take_byte(&source->input) % 4 };
    list.items = arena_alloc(source->arena, list.count * field->schema->size);
    for (size_t i = 0; i < list.count; i++)
        make(source, field->schema, list.items + i * field->schema->size);
    memcpy(value, &list, sizeof list);
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static void make(Source *source, const Schema *schema, uint8_t *value)
{
    if (schema->kind == SCHEMA_STRUCT) {
        for (const Field *field = schema->fields; field->name; field++)
            make_field(source, field, value + field->offset);
    } else if (schema->kind == SCHEMA_SLICE) {
        size_t length = take_byte(&source->input) % 10;
        Slice bytes = take(&source->input, length);
        memcpy(value, &bytes, sizeof bytes);
    } else {
        uint64_t number = take_number(source);
        number = schema->kind == SCHEMA_BOOL ? number % 2 : number;
        size_t low_bytes = G_BYTE_ORDER == G_BIG_ENDIAN ? sizeof number - schema->size : 0;
        memcpy(value, (const uint8_t *)&number + low_bytes, schema->size);
    }
}

static void send_one(Source *source, Script *script)
{
    const MessageType *type = choose_message_type(take_byte(&source->input));
    uint8_t style = take_byte(&source->input);
    void *body = arena_alloc(source->arena, type->body->size);
    make(source, type->body, body);
    if (g_str_equal(type->body->fields[0].name, "caller") && style % 4 != 0)
        *(Caller *)body = source->caller;

    const RigNode *node = &script->rig->nodes[style / 4 % script->rig->shape.nodes];
    Peer *peer = endpoint_peer(
        script->c2->endpoint, host_address(type == &message_revoke ? script->c1->host : node->host),
        LANE_CONTROL);
    g_autoptr(GBytes) payload = style & 16 ? g_bytes_new_static("x", style >> 5 & 1) : NULL;
    (void)peer_send(peer, type, body, payload);
    world_run_for(script->world, style >= 248 ? 700 * MILLISECONDS : (style >> 6) * HOP);
}

int LLVMFuzzerInitialize(int *argc G_GNUC_UNUSED, char ***argv G_GNUC_UNUSED)
{
    rig_expect_warnings(false);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(Arena) arena = arena_new();
    Source source = { slice_of(data, size), .arena = arena };
    size_t nodes = take_byte(&source.input) % 4 == 0 ? 3 : 1;
    g_autoptr(Script) script = script_new((RigShape){ .nodes = nodes, .replicas = nodes });
    source.caller = route_caller(client_route(script->c1->client, 0));
    g_assert(endpoint_listen(script->c1->endpoint, host_address(script->c1->host), NULL));

    script_do(script, script->c2, "scan 0");
    script_start(script, script->c1, "get 0/a; put 0/a x; add 1/n 1");
    script_rule(script, PACKET_HOLD, "c1 -> * decide *");
    world_run_for(script->world, 20 * HOP);
    g_array_set_size(script->rules, 0);

    while (source.input.len > 0)
        send_one(&source, script);
    script_lift_rules(script);
    script_start(script, script->c2, "scan 0; put 0/a y; add 1/n 1");
    world_run_for(script->world, 3 * SECONDS);
    return 0;
}
