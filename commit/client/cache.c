#include "commit/client/cache.h"

#include "commit/client.h"

/* The group, its tree and its place in the tables. */
#define GROUP_OVERHEAD (sizeof(Group) + 192)
/* Past this, releases go untold, and the leader finds out with its next recall. */
#define RELEASED_MAX 131072

typedef struct {
    GHashTable *groups;
    GHashTable *reserved; /* Those of them that have reservations. */
    GArray *released;
    Micros used_at;
} CacheShard;

struct Cache {
    Loop *loop;
    CacheShard *shards;
    size_t shard_count;
    size_t max_bytes;
    size_t bytes;   /* Of the groups in `recent`. */
    GQueue recent;  /* Least recently used first. */
    GQueue emptied; /* Evicted, but not yet idle (I2). */
    uint64_t tick;
    Arena *scratch;
};

static void dequeue(Cache *cache, Group *group)
{
    if (group->queue == &cache->recent)
        cache->bytes -= GROUP_OVERHEAD + group->map.bytes;
    if (group->queue)
        g_queue_unlink(group->queue, &group->link);
    group->queue = NULL;
}

/* A group's map changes only between dequeue() and this, which keeps the count of bytes. */
static void enqueue(Cache *cache, Group *group, GQueue *queue)
{
    dequeue(cache, group);
    g_queue_push_tail_link(queue, &group->link);
    group->queue = queue;
    if (queue == &cache->recent)
        cache->bytes += GROUP_OVERHEAD + group->map.bytes;
}

static void group_free(void *pointer)
{
    Group *group = pointer;
    range_map_clear(&group->map);
    g_ptr_array_unref(group->writers);
    g_clear_pointer(&group->reservations, g_hash_table_unref);
    g_free(group);
}

Cache *cache_new(Loop *loop, size_t shard_count, size_t max_bytes)
{
    Cache *cache = g_new(Cache, 1);
    *cache = (Cache){
        .loop = loop,
        .shards = g_new(CacheShard, shard_count),
        .shard_count = shard_count,
        .max_bytes = max_bytes,
        .scratch = arena_new(),
    };
    for (size_t i = 0; i < shard_count; i++)
        cache->shards[i] = (CacheShard){
            .groups = g_hash_table_new_full(g_int64_hash, g_int64_equal, group_free, NULL),
            .reserved = g_hash_table_new(g_int64_hash, g_int64_equal),
            .released = g_array_new(false, false, sizeof(Release)),
            .used_at = loop_now(loop) - CLIENT_TRUST,
        };
    return cache;
}

void cache_free(Cache *cache)
{
    for (size_t i = 0; i < cache->shard_count; i++) {
        g_hash_table_unref(cache->shards[i].reserved);
        g_hash_table_unref(cache->shards[i].groups);
        g_array_unref(cache->shards[i].released);
    }
    arena_free(cache->scratch);
    g_free(cache->shards);
    g_free(cache);
}

uint64_t cache_next_tick(Cache *cache)
{
    return ++cache->tick;
}

Group *cache_find(const Cache *cache, uint32_t shard, uint64_t id)
{
    return g_hash_table_lookup(cache->shards[shard].groups, &id);
}

static bool is_held(const Group *group)
{
    return group->pins > 0 || group->reservations;
}

bool cache_drop_if_idle(Cache *cache, Group *group)
{
    if (is_held(group) || loop_now(cache->loop) < group->used_at + CLIENT_TRUST)
        return false;
    dequeue(cache, group);
    g_hash_table_remove(cache->shards[group->shard].groups, group);
    return true;
}

static void release_emptied(Cache *cache)
{
    for (guint left = cache->emptied.length; left > 0; left--) {
        Group *group = cache->emptied.head->data;
        GArray *released = cache->shards[group->shard].released;
        Release release = { group->id, cache_next_tick(cache) };
        if (group->pins > 0)
            dequeue(cache, group); /* Until it is unpinned, or each trim would meet it again. */
        else if (group->reservations)
            enqueue(cache, group, &cache->recent);
        else if (!cache_drop_if_idle(cache, group))
            break;
        else if (cache->max_bytes > 0 && released->len < RELEASED_MAX)
            g_array_append_val(released, release);
    }
}

static void trim(Cache *cache)
{
    if (cache->bytes <= cache->max_bytes)
        return;
    while (cache->bytes > cache->max_bytes) {
        Group *group = cache->recent.head->data;
        enqueue(cache, group, &cache->emptied);
        range_map_clear(&group->map);
    }
    release_emptied(cache);
}

Group *cache_pin(Cache *cache, uint32_t shard, uint64_t id)
{
    Group *group = cache_find(cache, shard, id);
    if (!group) {
        group = g_new(Group, 1);
        *group = (Group){
            .id = id,
            .shard = shard,
            .disturbed = cache_next_tick(cache),
            .used_at = loop_now(cache->loop) - CLIENT_TRUST,
            .writers = g_ptr_array_new(),
            .link.data = group,
        };
        g_hash_table_add(cache->shards[shard].groups, group);
    }
    group->pins++;
    enqueue(cache, group, &cache->recent);
    return group;
}

void cache_unpin(Cache *cache, Group *group)
{
    if (--group->pins == 0 && !group->queue)
        enqueue(cache, group, &cache->recent);
    trim(cache);
}

void cache_use(Cache *cache, Group *group)
{
    group->used_at = cache->shards[group->shard].used_at = loop_now(cache->loop);
    enqueue(cache, group, &cache->recent);
}

/* One huge directory must not push everything else out. */
static void begin_change(Cache *cache, Group *group)
{
    dequeue(cache, group);
    arena_clear(cache->scratch);
    if (group->map.bytes > cache->max_bytes / 2)
        range_map_clear(&group->map);
}

static void forget_writes(Cache *cache, Group *group, Writes writes)
{
    for (size_t i = 0; i < writes.count; i++)
        if (writes.items[i].kind != WRITE_RESERVE)
            range_map_forget(&group->map, writes.items[i].name,
                             name_successor(cache->scratch, writes.items[i].name));
}

void cache_learn(Cache *cache, Group *group, Slice start, const QueryResult *result, uint64_t sent,
                 uint64_t index)
{
    if (group->disturbed > sent || group->overwritten > sent || index < group->since)
        return;
    begin_change(cache, group);
    range_map_fill(&group->map, start, result->end, result->items.items, result->items.count);
    /* There is no telling whether the result came before these or after. */
    Span span = { group->id, start, result->end };
    for (guint i = 0; i < group->writers->len; i++)
        forget_writes(cache, group, part_writes_in(group->writers->pdata[i], &span));
    group->since = index;
    group->filled = cache_next_tick(cache);
    enqueue(cache, group, &cache->recent);
}

static void apply_write(Cache *cache, Group *group, const Write *write)
{
    Item item = { write->name, write->value };
    if (write->kind == WRITE_RESERVE)
        return;
    if (write->kind == WRITE_MERGE) {
        const Segment *before = range_map_find(&group->map, write->name);
        if (!before)
            return;
        Slice value = segment_holds(before, write->name) ? before->value : (Slice){ 0 };
        item.value = merge_result(cache->scratch, value, write->value);
    }
    range_map_fill(&group->map, write->name, name_successor(cache->scratch, write->name), &item,
                   write->kind != WRITE_DELETE);
}

bool cache_commit(Cache *cache, Group *group, const Part *part, bool created, const VoteReply *vote,
                  uint64_t sent)
{
    bool leased = vote->leased && group->disturbed < sent;
    Writes writes = part_writes_in(part, &(Span){ .group = group->id });
    begin_change(cache, group);
    if (leased) {
        /* Only if this client has done nothing else here, in the meantime, is the rest empty. */
        if (group->filled == 0 && group->overwritten == 0 && created)
            range_map_fill(&group->map, (Slice){ 0 }, (Slice){ 0 }, NULL, 0);
        for (size_t i = 0; i < writes.count; i++)
            apply_write(cache, group, &writes.items[i]);
        group->since = MAX(group->since, vote->index);
        group->filled = cache_next_tick(cache);
        group->owned |= vote->owner;
    } else {
        forget_writes(cache, group, writes);
        group->overwritten = cache_next_tick(cache);
    }
    enqueue(cache, group, &cache->recent);
    return leased;
}

void cache_revoke(Cache *cache, Group *group, Slice name)
{
    begin_change(cache, group);
    range_map_forget(&group->map, name, name_successor(cache->scratch, name));
    group->disturbed = cache_next_tick(cache);
    group->owned = false;
    enqueue(cache, group, &cache->recent);
    if (group_reservation(group, name) == RESERVATION_ASKED)
        cache_set_reservation(cache, group, name, RESERVATION_SPOILED);
}

static void spoil_if_asked(void *name G_GNUC_UNUSED, void *state, void *context G_GNUC_UNUSED)
{
    if (*(Reservation *)state == RESERVATION_ASKED)
        *(Reservation *)state = RESERVATION_SPOILED;
}

static gboolean empty_group(void *key, void *value G_GNUC_UNUSED, void *context)
{
    Cache *cache = context;
    Group *group = key;
    dequeue(cache, group);
    if (!is_held(group))
        return true;
    range_map_clear(&group->map);
    group->since = 0;
    group->owned = false;
    group->disturbed = cache_next_tick(cache);
    if (group->reservations)
        g_hash_table_foreach(group->reservations, spoil_if_asked, NULL);
    enqueue(cache, group, &cache->recent);
    return false;
}

Micros cache_empty_shard(Cache *cache, uint32_t shard)
{
    g_hash_table_foreach_remove(cache->shards[shard].groups, empty_group, cache);
    g_array_set_size(cache->shards[shard].released, 0);
    return cache->shards[shard].used_at + CLIENT_TRUST;
}

GArray *cache_take_released(Cache *cache, uint32_t shard)
{
    release_emptied(cache);
    GArray *released = cache->shards[shard].released;
    cache->shards[shard].released = g_array_new(false, false, sizeof(Release));
    return released;
}

Reservation group_reservation(const Group *group, Slice name)
{
    if (!group || !group->reservations)
        return RESERVATION_NONE;
    g_autoptr(GBytes) key = g_bytes_new_static(name.data, name.len);
    const Reservation *state = g_hash_table_lookup(group->reservations, key);
    return state ? *state : RESERVATION_NONE;
}

void cache_set_reservation(Cache *cache, Group *group, Slice name, Reservation state)
{
    if (!group->reservations) {
        group->reservations = g_hash_table_new_full(g_bytes_hash, g_bytes_equal,
                                                    (GDestroyNotify)g_bytes_unref, g_free);
        g_hash_table_add(cache->shards[group->shard].reserved, group);
    }
    g_autoptr(GBytes) key = g_bytes_new(name.data, name.len);
    if (state == RESERVATION_NONE)
        g_hash_table_remove(group->reservations, key);
    else
        g_hash_table_insert(group->reservations, g_bytes_ref(key), g_memdup2(&state, sizeof state));

    if (g_hash_table_size(group->reservations) == 0) {
        g_clear_pointer(&group->reservations, g_hash_table_unref);
        g_hash_table_remove(cache->shards[group->shard].reserved, group);
    }
}

void cache_drop_reservations(Cache *cache, uint32_t shard)
{
    GHashTableIter groups;
    g_hash_table_iter_init(&groups, cache->shards[shard].reserved);
    for (Group *group; g_hash_table_iter_next(&groups, (void **)&group, NULL);) {
        g_clear_pointer(&group->reservations, g_hash_table_unref);
        g_hash_table_iter_remove(&groups);
    }
}

GArray *cache_reserved_groups(const Cache *cache, uint32_t shard)
{
    GArray *ids = g_array_new(false, false, sizeof(uint64_t));
    GHashTableIter groups;
    g_hash_table_iter_init(&groups, cache->shards[shard].reserved);
    for (Group *group; g_hash_table_iter_next(&groups, (void **)&group, NULL);)
        g_array_append_val(ids, group->id);
    return ids;
}
