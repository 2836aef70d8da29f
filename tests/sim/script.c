#include "tests/sim/script.h"

#include "commit/client/state.h"

#include <errno.h>
#include <inttypes.h>

typedef struct {
    PacketFate fate;
    char *pattern;
} Rule;

static void say(Job *job, Slice name, Slice value)
{
    g_string_append_printf(job->answer, "%s%.*s=%.*s", job->answer->len > 0 ? " " : "",
                           (int)name.len, (const char *)name.data, (int)value.len,
                           (const char *)value.data);
}

static int read_key(Job *job, Txn *txn, Key key, bool as_counter)
{
    Slice value = { 0 };
    int r = txn_get(txn, key, &value);
    g_autofree char *number = g_strdup_printf("%" PRId64, counter_get(value, 0));
    if (as_counter)
        value = slice_of_string(number);
    say(job, key.name, r == 0 ? value : slice_of_string("-"));
    return r == -ENOENT ? 0 : r;
}

static int scan_group(Job *job, Txn *txn, uint32_t shard)
{
    Listing listing = { 0 };
    int r = txn_scan(txn, (KeyRange){ shard, .group = SCRIPT_GROUP }, 1000, &listing);
    for (size_t i = 0; i < listing.count; i++)
        say(job, listing.items[i].name, listing.items[i].value);
    return r;
}

static int run_command(Job *job, Txn *txn, const char *command)
{
    g_auto(GStrv) words = g_strsplit(command, " ", 3);
    const char *verb = words[0];
    if (g_str_equal(verb, "durable"))
        return 0;
    uint32_t shard = (uint32_t)(words[1][0] - '0');
    if (g_str_equal(verb, "scan"))
        return scan_group(job, txn, shard);

    Key key = { shard, SCRIPT_GROUP, slice_of_string(words[1] + 2) };
    if (g_str_equal(verb, "get") || g_str_equal(verb, "count"))
        return read_key(job, txn, key, verb[0] == 'c');
    if (g_str_equal(verb, "put"))
        txn_put(txn, key, slice_of_string(words[2]));
    else if (g_str_equal(verb, "insert"))
        txn_insert(txn, key, slice_of_string(words[2]));
    else if (g_str_equal(verb, "delete"))
        txn_delete(txn, key);
    else if (g_str_equal(verb, "reserve"))
        txn_reserve(txn, key);
    else if (g_str_equal(verb, "add"))
        txn_add(txn, key, 0, g_ascii_strtoll(words[2], NULL, 10));
    else if (g_str_equal(verb, "max"))
        txn_max(txn, key, 0, g_ascii_strtoll(words[2], NULL, 10));
    else
        g_error("unknown command: %s", command);
    return 0;
}

static int body(Txn *txn, void *context)
{
    Job *job = context;
    g_auto(GStrv) commands = g_strsplit(job->text, "; ", 0);
    g_string_truncate(job->answer, 0);
    int result = 0;
    for (char **command = commands; *command; command++) {
        int r = run_command(job, txn, *command);
        result = MIN(result, r);
    }
    job->runs += result == 0;
    return result;
}

static void done(Txn *txn, int result, void *context)
{
    Job *job = context;
    job->txn = NULL;
    if (strstr(job->text, "durable") && rig_take_losses(job->client))
        result = -EIO;
    job->trusted_for = txn_trusted_for(txn);
    job->done_at = world_now(job->world);
    if (result < 0)
        g_string_assign(job->answer, strerrorname_np(-result));
}

static void job_free(void *pointer)
{
    Job *job = pointer;
    g_free(job->text);
    g_string_free(job->answer, true);
    g_free(job);
}

Job *script_start(Script *script, RigClient *client, const char *text)
{
    Job *job = g_new(Job, 1);
    *job = (Job){ g_strdup(text), txn_new(client->client, body, done, job), g_string_new(""),
                  .world = script->world, .client = client };
    g_ptr_array_add(script->jobs, job);
    if (strstr(text, "durable"))
        txn_set_durable(job->txn);
    txn_start(job->txn);
    return job;
}

static bool is_done(void *job)
{
    return !((Job *)job)->txn;
}

const char *script_await(Job *job)
{
    g_assert_true(world_run_until(job->world, is_done, job, 120 * SECONDS));
    return job->answer->str;
}

const char *script_do(Script *script, RigClient *client, const char *text)
{
    return script_await(script_start(script, client, text));
}

static PacketFate judge(const Packet *packet, void *context)
{
    const Script *script = context;
    if (script->rules->len == 0)
        return PACKET_PASS;
    g_autoptr(GString) line = g_string_new("");
    packet_describe(line, packet);
    for (guint i = script->rules->len; i-- > 0;) {
        const Rule *rule = &g_array_index(script->rules, Rule, i);
        if (g_pattern_match_simple(rule->pattern, line->str))
            return rule->fate;
    }
    return PACKET_PASS;
}

static void rule_clear(void *rule)
{
    g_free(((Rule *)rule)->pattern);
}

void script_rule(Script *script, PacketFate fate, const char *pattern)
{
    Rule rule = { fate, g_strdup(pattern) };
    g_array_append_val(script->rules, rule);
}

void script_lift_rules(Script *script)
{
    g_array_set_size(script->rules, 0);
    world_release(script->world, NULL, NULL);
}

static void observe(const Packet *packet, void *context)
{
    Script *script = context;
    if (!script->traced || !g_strv_contains((const char **)script->traced, packet->type->name))
        return;
    g_string_append_printf(script->trace, "%" PRId64 " %s -> %s %s",
                           (world_now(script->world) - script->trace_start) / HOP,
                           host_name(packet->from), host_name(packet->to), packet->type->name);
    if (packet->is_reply)
        g_string_append(script->trace, "-reply\n");
    else
        g_string_append_printf(script->trace, " %" PRIu32 "\n", *(const uint32_t *)packet->body);
}

void script_trace(Script *script, const char *types)
{
    g_strfreev(script->traced);
    script->traced = g_strsplit(types, " ", 0);
    g_string_truncate(script->trace, 0);
    script->trace_start = world_now(script->world);
}

static int compare_lines(const void *a, const void *b)
{
    return strverscmp(*(char *const *)a, *(char *const *)b);
}

const char *script_traced(Script *script)
{
    g_auto(GStrv) lines = g_strsplit(script->trace->str, "\n", 0);
    size_t count = MAX(g_strv_length(lines), 1) - 1; /* Nothing follows the last newline. */
    qsort(lines, count, sizeof *lines, compare_lines);
    g_string_truncate(script->trace, 0);
    for (size_t i = 0; i < count; i++)
        g_string_append_printf(script->trace, "%s\n", lines[i]);
    return script->trace->str;
}

Script *script_new(RigShape shape)
{
    Rig *rig = rig_new(1, shape);
    Script *script = g_new(Script, 1);
    *script = (Script){
        .rig = rig,
        .world = rig->world,
        .c1 = &rig->clients[0],
        .c2 = &rig->clients[1],
        .n1 = &rig->nodes[0],
        .n2 = &rig->nodes[1],
        .n3 = &rig->nodes[2],
        .jobs = g_ptr_array_new_with_free_func(job_free),
        .rules = g_array_new(false, false, sizeof(Rule)),
        .trace = g_string_new(""),
    };
    g_array_set_clear_func(script->rules, rule_clear);
    world_set_latency(rig->world, HOP, HOP);
    world_set_filter(rig->world, judge, script);
    world_set_observer(rig->world, observe, script);

    for (size_t i = 0; i < rig->shape.clients; i++)
        for (uint32_t shard = 0; shard < rig->shape.shards; shard++)
            route_rouse(client_route(rig->clients[i].client, shard));
    world_run_for(rig->world, 3 * SECONDS);
    return script;
}

void script_free(Script *script)
{
    rig_free(script->rig);
    g_ptr_array_unref(script->jobs);
    g_array_unref(script->rules);
    g_strfreev(script->traced);
    g_string_free(script->trace, true);
    g_free(script);
}
