/* Transactions at the edges: very large ones, callbacks that do much, and senseless messages. */
#include "commit/wire.h"
#include "tests/sim/script.h"

#include <errno.h>

#define MANY 20000

typedef struct Work Work;
struct Work {
    Script *script;
    TxnBody body;
    bool spread; /* Each key is in a group of its own. */
    unsigned runs;
    bool done;
    int result;
    size_t found;
};

static Key nth_key(Txn *txn, const Work *work, uint64_t n)
{
    uint8_t *name = arena_alloc(txn_arena(txn), sizeof n);
    store_be64(name, n);
    return (Key){ 0, work->spread ? 100 + n : SCRIPT_GROUP, { name, sizeof n } };
}

static int count_run(Txn *txn, void *context)
{
    Work *work = context;
    work->runs++;
    work->found = 0;
    return work->body(txn, work);
}

static void work_done(Txn *txn G_GNUC_UNUSED, int result, void *context)
{
    Work *work = context;
    work->done = true;
    work->result = result;
}

static bool work_is_done(void *work)
{
    return ((Work *)work)->done;
}

static void start(Work *work, RigClient *client, TxnBody body)
{
    *work = (Work){ work->script, body, .spread = work->spread };
    txn_start(txn_new(client->client, count_run, work_done, work));
}

static void await_success(Work *work)
{
    g_assert_true(world_run_until(work->script->world, work_is_done, work, 120 * SECONDS));
    g_assert_cmpint(work->result, ==, 0);
}

static int write_even_keys(Txn *txn, void *context)
{
    const Work *work = context;
    for (uint64_t n = 0; n < MANY; n += 2) {
        Key key = nth_key(txn, work, n);
        if (work->spread)
            txn_create_group(txn, key.shard, key.group);
        txn_put(txn, key, key.name);
    }
    return 0;
}

static int read_all_keys(Txn *txn, void *context)
{
    Work *work = context;
    int result = 0;
    for (uint64_t n = 0; n < MANY; n++) {
        Key key = nth_key(txn, work, n);
        Slice value;
        int r = txn_get(txn, key, &value);
        work->found += r == 0 && slice_equal(value, key.name);
        result = r == -EAGAIN ? r : result;
    }
    return result;
}

static void test_all_the_misses_of_a_run_are_fetched_before_the_next(void)
{
    for (int spread = 0; spread < 2; spread++) {
        g_autoptr(Script) script = script_new((RigShape){ 0 });
        Work work = { script, .spread = spread };
        start(&work, script->c1, write_even_keys);
        await_success(&work);
        start(&work, script->c2, read_all_keys);
        await_success(&work);
        g_assert_cmpuint(work.found, ==, MANY / 2);
        g_assert_cmpuint(work.runs, ==, 2);
    }
}

/* Each page must cost what it returns: copies of all that follows it would take gigabytes. */
static int page_through_own_writes(Txn *txn, void *context)
{
    Work *work = context;
    txn_create_group(txn, 0, SCRIPT_GROUP);
    for (uint64_t n = 0; n < MANY; n++) {
        Key key = nth_key(txn, work, n);
        if (n % 4 == 1)
            txn_delete(txn, key);
        else
            txn_put(txn, key, key.name);
    }
    KeyRange range = { 0, .group = SCRIPT_GROUP };
    uint64_t expected = 0;
    for (Listing page = { .more = true }; page.more;) {
        g_assert_cmpint(txn_scan(txn, range, 2, &page), ==, 0);
        for (size_t i = 0; i < page.count; i++, work->found++) {
            g_assert_cmpuint(load_be64(page.items[i].value.data), ==, expected);
            expected += expected % 4 == 0 ? 2 : 1;
            range.start = name_successor(txn_arena(txn), page.items[i].name);
        }
    }
    return 0;
}

static void test_a_transaction_pages_through_many_of_its_own_writes(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    Work work = { .script = script };
    start(&work, script->c1, page_through_own_writes);
    await_success(&work);
    g_assert_cmpuint(work.found, ==, MANY - MANY / 4);
}

static PacketFate pass_after_600_ms(const Packet *packet, void *world)
{
    return world_now(world) - packet->sent_at < 600 * MILLISECONDS ? PACKET_HOLD : PACKET_PASS;
}

static void test_a_recall_gets_through_a_slow_link(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    script_rule(script, PACKET_HOLD, "* revoke-reply*");
    Job *writer = script_start(script, script->c1, "put 0/a x");
    for (int i = 0; i < 300; i++) {
        world_run_for(script->world, 10 * HOP);
        world_release(script->world, pass_after_600_ms, script->world);
    }
    g_assert_null(writer->txn);
}

/*
 * Callbacks.
 */

typedef struct {
    Script *script;
    Job *victims[3];
    Job *successor;
} Meddler;

static int put_a(Txn *txn, void *context G_GNUC_UNUSED)
{
    txn_put(txn, (Key){ 0, SCRIPT_GROUP, slice_of_string("a") }, slice_of_string("first"));
    return 0;
}

static void meddle(Txn *txn, int result, void *context)
{
    Meddler *meddler = context;
    g_assert_cmpint(result, ==, 0);
    txn_cancel(txn);
    for (size_t i = 0; i < G_N_ELEMENTS(meddler->victims); i++)
        txn_cancel(meddler->victims[i]->txn);
    meddler->successor = script_start(meddler->script, meddler->script->c1, "get 0/a; put 0/a z");
}

static void test_done_may_start_and_cancel_transactions(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "n2 -> c1 read-reply*");
    script_rule(script, PACKET_HOLD, "n2 -> c1 vote-reply*");
    Meddler meddler = { .script = script };
    txn_start(txn_new(script->c1->client, put_a, meddle, &meddler));
    meddler.victims[0] = script_start(script, script->c1, "put 0/a waiting");
    meddler.victims[1] = script_start(script, script->c1, "get 1/b; put 1/b fetching");
    meddler.victims[2] = script_start(script, script->c1, "put 0/c voting; put 1/c voting");

    for (size_t i = 0; i < G_N_ELEMENTS(meddler.victims); i++)
        g_assert_cmpstr(script_await(meddler.victims[i]), ==, "EINTR");
    script_lift_rules(script);
    g_assert_cmpstr(script_await(meddler.successor), ==, "a=first");
    assert_answer(script, script->c2, "scan 0; scan 1", "a=z");
}

static void never(int error G_GNUC_UNUSED, void *context G_GNUC_UNUSED)
{
    g_assert_not_reached();
}

static void test_a_client_may_be_freed_at_any_step(void)
{
    g_autoptr(GBytes) data = g_bytes_new_static("contents", 8);
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    for (int hops = 0; hops < 16; hops++) {
        assert_answer(script, script->c1, "delete 0/x; delete 1/x", "");
        script_start(script, script->c1, "get 0/n; add 0/n 1; add 1/n 1; durable");
        script_start(script, script->c1, "put 0/a x; durable");
        script_start(script, script->c1, "get 0/a; scan 1");
        script_start(script, script->c1, "reserve 1/r");
        world_run_for(script->world, hops * HOP);
        client_put_blob(script->c1->client, 0, data, never, NULL);
        client_sync(script->c1->client, never, NULL);

        /* Its endpoint lives on, and gets the replies. */
        client_free(script->c1->client);
        script->c1->client =
            client_new(script->c1->endpoint, script->rig->cluster, &script->c1->config);
        const char *first = script_do(script, script->c2, "count 0/n");
        assert_answer(script, script->c2, "count 1/n", first);
    }
}

/*
 * Messages that no client or node would send.
 */

static Peer *leader_of_shard_0(Script *script)
{
    return endpoint_peer(script->c2->endpoint, host_address(script->n1->host), LANE_CONTROL);
}

static void test_a_senseless_prepare_leaves_nothing_in_doubt(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    const size_t too_many = ENTRY_SIZE_MAX / sizeof(uint32_t);
    g_autofree uint32_t *long_list = g_new(uint32_t, too_many);
    memset(long_list, 0xff, too_many * sizeof(uint32_t));
    const Prepare prepares[] = {
        { 0, { 1, SLOTS }, 1, 1, { (uint32_t[]){ 0, 9 }, 2 } },
        { 0, { 2, SLOTS }, 1, 1, { (uint32_t[]){ 1 }, 1 } },
        { 0, { 3, SLOTS }, 1, 1, { (uint32_t[]){ 0, 0 }, 2 } },
        { 0, { 4, SLOTS }, 1, UINT64_MAX, { (uint32_t[]){ 0, 1 }, 2 } },
        { 0, { 5, SLOTS }, 1, 1, { long_list, too_many } },
    };
    for (size_t i = 0; i < G_N_ELEMENTS(prepares); i++)
        g_assert_cmpint(peer_send(leader_of_shard_0(script), &message_prepare, &prepares[i], NULL),
                        ==, 0);
    world_run_for(script->world, 10 * SECONDS);
    g_assert_cmpuint(rig_in_doubt(script->rig), ==, 0);
}

static PacketFate note_vote(const Packet *packet, void *txn)
{
    if (packet->type == &message_decide && !packet->is_reply)
        *(TxnId *)txn = ((const DecideRequest *)packet->body)->txn;
    return packet->type == &message_decide ? PACKET_DROP : PACKET_PASS;
}

static void test_a_senseless_time_hides_no_write(void)
{
    static const Timestamp times[] = { 0, UINT64_MAX - 1, UINT64_MAX };
    for (size_t i = 0; i < G_N_ELEMENTS(times); i++) {
        g_autoptr(Script) script = script_new((RigShape){ .clients = 3 });
        assert_answer(script, script->c1, "put 0/a first", "");
        Settle settle = { .decision = { OUTCOME_COMMIT, times[i], .chosen = true } };
        world_set_filter(script->world, note_vote, &settle.txn);
        script_start(script, script->c1, "put 0/a second; put 1/b second");
        world_run_for(script->world, 20 * HOP);
        rig_crash_client(script->c1, CRASH_PROCESS);
        g_assert_cmpint(peer_send(leader_of_shard_0(script), &message_settle, &settle, NULL), ==,
                        0);
        world_run_for(script->world, 10 * SECONDS);
        assert_answer(script, script->c2, "get 0/a; get 1/b", "a=second b=second");

        assert_answer(script, script->c2, "put 0/a third", "");
        assert_answer(script, script->c2, "put 0/a fourth", "");
        world_run_for(script->world, 10 * SECONDS);
        assert_answer(script, &script->rig->clients[2], "get 0/a", "a=fourth");
        world_set_filter(script->world, NULL, NULL);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(false);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(all_the_misses_of_a_run_are_fetched_before_the_next);
    ADD(a_transaction_pages_through_many_of_its_own_writes);
    ADD(a_recall_gets_through_a_slow_link);
    ADD(done_may_start_and_cancel_transactions);
    ADD(a_client_may_be_freed_at_any_step);
    ADD(a_senseless_prepare_leaves_nothing_in_doubt);
    ADD(a_senseless_time_hides_no_write);
    return g_test_run();
}
