#include "commit/server/locks.h"

typedef struct {
    uint64_t group;
    GPtrArray *stakes;
} GroupStakes;

struct Locks {
    GHashTable *groups; /* Group to GroupStakes. */
    GPtrArray *found;
    GPtrArray *none;
    uint64_t visit;
};

static void group_stakes_free(void *pointer)
{
    GroupStakes *entry = pointer;
    g_ptr_array_unref(entry->stakes);
    g_free(entry);
}

Locks *locks_new(void)
{
    Locks *locks = g_new0(Locks, 1);
    locks->groups = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, group_stakes_free);
    locks->found = g_ptr_array_new();
    locks->none = g_ptr_array_new();
    return locks;
}

void locks_free(Locks *locks)
{
    g_hash_table_unref(locks->groups);
    g_ptr_array_unref(locks->found);
    g_ptr_array_unref(locks->none);
    g_free(locks);
}

/* A part mentions a group once for each write and each check. */
static size_t mentions(const Part *part)
{
    return part->writes.count + part->checks.count;
}

static uint64_t mentioned_group(const Part *part, size_t mention)
{
    if (mention < part->writes.count)
        return part->writes.items[mention].group;
    return part->checks.items[mention - part->writes.count].span.group;
}

/* The next mention that is of another group, since a large part has long runs of one. */
static size_t next_mention(const Part *part, size_t mention)
{
    uint64_t group = mentioned_group(part, mention);
    while (mention < mentions(part) && mentioned_group(part, mention) == group)
        mention++;
    return mention;
}

void locks_add(Locks *locks, Stake *stake)
{
    if (stake->listed)
        return;
    stake->listed = true;
    for (size_t i = 0; i < mentions(stake->part); i = next_mention(stake->part, i)) {
        uint64_t group = mentioned_group(stake->part, i);
        GroupStakes *entry = g_hash_table_lookup(locks->groups, &group);
        if (!entry) {
            entry = g_new(GroupStakes, 1);
            *entry = (GroupStakes){ group, g_ptr_array_new() };
            g_hash_table_add(locks->groups, entry);
        } else if (entry->stakes->pdata[entry->stakes->len - 1] == stake) {
            continue;
        }
        g_ptr_array_add(entry->stakes, stake);
    }
}

void locks_remove(Locks *locks, Stake *stake)
{
    if (!stake->listed)
        return;
    stake->listed = false;
    for (size_t i = 0; i < mentions(stake->part); i = next_mention(stake->part, i)) {
        uint64_t group = mentioned_group(stake->part, i);
        GroupStakes *entry = g_hash_table_lookup(locks->groups, &group);
        if (entry && g_ptr_array_remove(entry->stakes, stake) && entry->stakes->len == 0)
            g_hash_table_remove(locks->groups, &group);
    }
}

const GPtrArray *locks_in_group(const Locks *locks, uint64_t group)
{
    const GroupStakes *entry = g_hash_table_lookup(locks->groups, &group);
    return entry ? entry->stakes : locks->none;
}

const GPtrArray *locks_neighbours(Locks *locks, const Stake *stake)
{
    g_ptr_array_set_size(locks->found, 0);
    locks->visit++;
    for (size_t i = 0; i < mentions(stake->part); i = next_mention(stake->part, i)) {
        const GPtrArray *stakes = locks_in_group(locks, mentioned_group(stake->part, i));
        for (guint j = 0; j < stakes->len; j++) {
            Stake *other = stakes->pdata[j];
            if (other != stake && other->visit != locks->visit) {
                other->visit = locks->visit;
                g_ptr_array_add(locks->found, other);
            }
        }
    }
    return locks->found;
}
