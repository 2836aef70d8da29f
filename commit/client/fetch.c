#include "commit/client/fetch.h"

#include <errno.h>

/* What one transaction may keep of replies. */
#define FETCHED_BYTES_MAX (64u << 20)

struct Fetch {
    Txn *txn;
    Route *route;
    Arena *arena;
    ReadRequest request;
    Errand errand;
    GPtrArray *pinned; /* The Group of each query, until the reply. */
    Micros sent_at;
    Micros read_at; /* For a validation: `sent_at` of the reads that it checks. */
    uint64_t sent;  /* Ticks. */
    uint64_t arrived;
    Message *reply;
    uint64_t epoch;
    size_t bytes;
    GArray *uses; /* Of Check, in the present run. */
};

static void unpin(Fetch *fetch)
{
    for (guint i = 0; i < fetch->pinned->len; i++)
        cache_unpin(fetch->txn->client->cache, fetch->pinned->pdata[i]);
    g_ptr_array_set_size(fetch->pinned, 0);
}

static void fetch_free(Fetch *fetch)
{
    fetch->txn->fetching -= fetch->errand.route != NULL;
    errand_withdraw(&fetch->errand);
    unpin(fetch);
    g_ptr_array_unref(fetch->pinned);
    g_array_unref(fetch->uses);
    g_clear_pointer(&fetch->reply, message_unref);
    arena_free(fetch->arena);
    g_free(fetch);
}

void fetch_drop_all(Txn *txn)
{
    g_clear_pointer(&txn->covers, g_tree_unref);
    for (guint i = 0; i < txn->fetches->len; i++)
        fetch_free(txn->fetches->pdata[i]);
    g_ptr_array_set_size(txn->fetches, 0);
}

static Fetch *fetch_new(Txn *txn, Route *route, void (*answered)(Message *, void *))
{
    Fetch *fetch = g_new(Fetch, 1);
    *fetch = (Fetch){
        .txn = txn,
        .route = route,
        .arena = arena_new(),
        .errand = { &message_read, &fetch->request.caller, .answered = answered, .context = fetch },
        .pinned = g_ptr_array_new(),
        .uses = g_array_new(false, false, sizeof(Check)),
    };
    g_ptr_array_add(txn->fetches, fetch);
    return fetch;
}

static void fetch_send(Fetch *fetch)
{
    fetch->sent_at = loop_now(fetch->txn->client->loop);
    fetch->sent = cache_next_tick(fetch->txn->client->cache);
    fetch->txn->fetching++;
    route_send(fetch->route, &fetch->errand);
}

static size_t first_item_from(const QueryResult *result, Slice name)
{
    size_t low = 0;
    size_t high = result->items.count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (slice_compare(result->items.items[middle].name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* One result of a reply. No cover lies within another, so of those that start at or before a name,
 * the last reaches furthest. */
typedef struct {
    uint32_t shard;
    Span span;
    Fetch *fetch;
    const QueryResult *result;
} Cover;

static int compare_covers(gconstpointer first, gconstpointer second)
{
    const Cover *a = first;
    const Cover *b = second;
    if (a->shard != b->shard)
        return a->shard < b->shard ? -1 : 1;
    if (a->span.group != b->span.group)
        return a->span.group < b->span.group ? -1 : 1;
    return slice_compare(a->span.start, b->span.start);
}

/* The node's cover, or NULL if it has none in the group of `place`. */
static const Cover *cover_beside(GTreeNode *node, const Cover *place)
{
    const Cover *cover = node ? g_tree_node_key(node) : NULL;
    return cover && cover->shard == place->shard && cover->span.group == place->span.group ? cover
                                                                                           : NULL;
}

static const Cover *find_cover(const Txn *txn, const Route *route, uint64_t group, Slice name)
{
    if (!txn->covers)
        return NULL;
    const Cover place = { route->shard, .span = { group, .start = name } };
    GTreeNode *after = g_tree_upper_bound(txn->covers, &place);
    const Cover *cover =
        cover_beside(after ? g_tree_node_previous(after) : g_tree_node_last(txn->covers), &place);
    return cover && before_end(name, cover->span.end) ? cover : NULL;
}

static bool reaches_end_of(const Span *a, const Span *b)
{
    return slice_equal(earlier_end(a->end, b->end), b->end);
}

static void add_cover(Fetch *fetch, const Span *asked, const QueryResult *result)
{
    Txn *txn = fetch->txn;
    const Span span = { asked->group, asked->start, result->end };
    const Cover *old = find_cover(txn, fetch->route, span.group, span.start);
    if (old && reaches_end_of(&old->span, &span))
        return;

    Cover *cover = arena_alloc(fetch->arena, sizeof *cover);
    *cover = (Cover){ fetch->route->shard, span, fetch, result };
    if (!txn->covers)
        txn->covers = g_tree_new(compare_covers);
    while ((old = cover_beside(g_tree_lower_bound(txn->covers, cover), cover)) &&
           reaches_end_of(&span, &old->span))
        g_tree_remove(txn->covers, old);
    g_tree_insert(txn->covers, cover, NULL);
}

bool fetch_find(const Txn *txn, const Route *route, uint64_t group, Slice name, Fetched *ret)
{
    const Cover *cover = find_cover(txn, route, group, name);
    if (!cover)
        return false;
    const QueryResult *result = cover->result;
    size_t first = first_item_from(result, name);
    size_t count = result->items.count - first;
    *ret = (Fetched){
        .fetch = cover->fetch,
        .items = count > 0 ? &result->items.items[first] : NULL,
        .count = count,
        .end = result->end,
        .since = ((const ReadReply *)cover->fetch->reply->body)->index,
        .epoch = cover->fetch->epoch,
    };
    return true;
}

void fetch_use(Fetch *fetch, const Check *check)
{
    g_array_append_vals(fetch->uses, check, 1);
}

void fetch_forget_uses(Txn *txn)
{
    for (guint i = 0; i < txn->fetches->len; i++)
        g_array_set_size(((Fetch *)txn->fetches->pdata[i])->uses, 0);
}

/*
 * Fetching what a run missed.
 */

/* Whether the rows are in order and within the span, as the cache needs them to be. */
static bool result_fits(const QueryResult *result, const Span *span)
{
    if (!result->answered)
        return true;
    if (!before_end(span->start, result->end))
        return false;
    for (size_t i = 0; i < result->items.count; i++) {
        Slice name = result->items.items[i].name;
        if (!before_end(name, result->end) ||
            (i == 0 ? slice_compare(name, span->start) < 0
                    : slice_compare(name, result->items.items[i - 1].name) <= 0))
            return false;
    }
    return true;
}

static bool take_results(Fetch *fetch, const ReadReply *reply)
{
    if (reply->answer.status != STATUS_OK || reply->results.count != fetch->request.queries.count)
        return false;
    for (size_t i = 0; i < reply->results.count; i++) {
        const Span *span = &fetch->request.queries.items[i].span;
        const QueryResult *result = &reply->results.items[i];
        if (!result_fits(result, span))
            return false;
        if (result->answered)
            add_cover(fetch, span, result);
        if (result->answered && result->leased)
            cache_learn(fetch->txn->client->cache, fetch->pinned->pdata[i], span->start, result,
                        fetch->sent, reply->index);
        for (size_t j = 0; j < result->items.count; j++)
            fetch->bytes += result->items.items[j].name.len + result->items.items[j].value.len;
    }
    return true;
}

static size_t fetched_bytes(const Txn *txn)
{
    size_t bytes = 0;
    for (guint i = 0; i < txn->fetches->len; i++)
        bytes += ((const Fetch *)txn->fetches->pdata[i])->bytes;
    return bytes;
}

static void ask_for_missing(Txn *txn, Share *share);

static void queries_answered(Message *message, void *context)
{
    Fetch *fetch = context;
    Txn *txn = fetch->txn;
    txn->fetching--;
    fetch->reply = message_ref(message);
    if (!take_results(fetch, message->body)) {
        txn_fail(txn, -EIO);
        return;
    }
    fetch->epoch = fetch->route->epoch;
    fetch->arrived = cache_next_tick(txn->client->cache);
    unpin(fetch);
    if (fetched_bytes(txn) > FETCHED_BYTES_MAX) {
        txn_fail(txn, -E2BIG);
        return;
    }
    ask_for_missing(txn, run_share(&txn->run, fetch->route));
    if (txn->fetching == 0)
        txn_run(txn);
}

static bool is_missing(const Txn *txn, const Share *share, const Query *query)
{
    return !query->hint && !find_cover(txn, share->route, query->span.group, query->span.start);
}

static void add_query(Fetch *fetch, Query query)
{
    query.span.start = arena_copy(fetch->arena, query.span.start);
    query.span.end = arena_copy(fetch->arena, query.span.end);
    fetch->request.queries.items[fetch->request.queries.count++] = query;
    g_ptr_array_add(fetch->pinned,
                    cache_pin(fetch->txn->client->cache, fetch->route->shard, query.span.group));
}

/* Asks for as many as fit of the share's queries that are still missing, if there are any. */
static void ask_for_missing(Txn *txn, Share *share)
{
    const Query *queries = (const Query *)share->queries->data;
    guint count = share->queries->len;
    while (share->fetched < count && !is_missing(txn, share, &queries[share->fetched]))
        share->fetched++;
    if (share->fetched == count)
        return;

    Fetch *fetch = fetch_new(txn, share->route, queries_answered);
    const size_t *asked = &fetch->request.queries.count;
    fetch->request.queries.items =
        arena_alloc(fetch->arena, MIN(count, QUERIES_MAX) * sizeof(Query));
    for (guint i = share->fetched; i < count && *asked < QUERIES_MAX; i++)
        if (is_missing(txn, share, &queries[i]))
            add_query(fetch, queries[i]);
    /* Hints go last, so that they are what a full request or reply leaves out. */
    for (guint i = 0; i < count && *asked < QUERIES_MAX; i++)
        if (queries[i].hint)
            add_query(fetch, queries[i]);
    fetch_send(fetch);
}

void fetch_misses(Txn *txn)
{
    for (guint i = 0; i < txn->run.shares->len; i++)
        ask_for_missing(txn, txn->run.shares->pdata[i]);
    if (txn->fetching == 0)
        txn_wait(txn, txn->run.blocked_on);
}

/*
 * Validating a run that only read (I1).
 */

/* A reply needs no validation if every other read is known to have held before it was asked for.
 * Those in the cache hold still, and the others are about to be validated, so all held while it was
 * being answered. */
static const Fetch *find_pivot(const Txn *txn)
{
    const Fetch *latest = NULL;
    uint64_t others = txn->run.freshest;
    for (guint i = 0; i < txn->fetches->len; i++) {
        const Fetch *fetch = txn->fetches->pdata[i];
        if (fetch->uses->len == 0)
            continue;
        if (latest)
            others = MAX(others, latest->arrived);
        latest = fetch;
    }
    return latest && others < latest->sent ? latest : NULL;
}

static void validation_answered(Message *message, void *context)
{
    Fetch *fetch = context;
    Txn *txn = fetch->txn;
    txn->fetching--;
    Status status = ((const Answer *)message->body)->status;
    /* Without tombstones, a key that came and went would pass for one that stayed absent. */
    bool in_time = loop_now(txn->client->loop) - fetch->read_at < TOMBSTONE_TIME * 3 / 4;
    if (status != STATUS_OK && status != STATUS_CONFLICT)
        txn_fail(txn, -EIO);
    else if (status == STATUS_CONFLICT || !in_time)
        txn_retry(txn);
    else if (txn->fetching == 0)
        txn_succeed(txn);
}

void fetch_validation(Txn *txn)
{
    const Fetch *pivot = find_pivot(txn);
    for (guint i = 0, count = txn->fetches->len; i < count; i++) {
        const Fetch *read = txn->fetches->pdata[i];
        if (read == pivot || read->uses->len == 0)
            continue;
        Fetch *fetch = fetch_new(txn, read->route, validation_answered);
        fetch->read_at = read->sent_at;
        fetch->request.epoch = read->epoch;
        fetch->request.checks.items = (Check *)read->uses->data;
        fetch->request.checks.count = read->uses->len;
        fetch_send(fetch);
    }
    if (txn->fetching == 0)
        txn_succeed(txn);
}
