#include "fs/fuse/kernel_cache.h"

#include "fs/fuse/notifier.h"
#include "net/checksum.h"

/* The kernel starts a timeout when the caller wakes, and rounds it up to a tick. */
#define MARGIN (50 * MILLISECONDS)
#define CONTENTION_PAUSE (10 * SECONDS)
#define RETRY_INTERVAL (1 * MILLISECONDS)

typedef struct {
    Place place; /* Points to `name`. */
    Micros until;
    GList link;
    char name[];
} LentEntry;

/* Holds another mount's write back until the kernel has let go of something. */
typedef struct {
    KernelCache *cache;
    GList link;
    Revocation *revocation; /* NULL once released. */
    Timer *timer;
    Micros until;
    fuse_ino_t node;
} Recall;

struct KernelCache {
    Loop *loop;
    struct fuse_session *session;
    Nodes *nodes;
    Notifier *notifier;
    bool stopped;

    GHashTable *entries; /* Of LentEntry, by place. */
    GQueue entries_by_age;
    Micros no_entries_until;
    GQueue recalls;
};

static unsigned place_hash(const void *data)
{
    const Place *place = data;
    return checksum(place->name, place->directory);
}

static gboolean place_equal(const void *left, const void *right)
{
    const Place *a = left, *b = right;
    return a->directory == b->directory && slice_equal(a->name, b->name);
}

static void note_entry(KernelCache *cache, Place place, Micros until)
{
    LentEntry *entry = g_hash_table_lookup(cache->entries, &place);
    if (entry) {
        g_queue_unlink(&cache->entries_by_age, &entry->link);
    } else {
        entry = g_malloc0(sizeof *entry + place.name.len + 1);
        memcpy(entry->name, place.name.data, place.name.len);
        entry->place = (Place){ place.directory, slice_of(entry->name, place.name.len) };
        entry->link.data = entry;
        g_hash_table_insert(cache->entries, &entry->place, entry);
    }
    entry->until = MAX(entry->until, until);
    g_queue_push_tail_link(&cache->entries_by_age, &entry->link);
}

static void forget_expired_entries(KernelCache *cache, Micros now)
{
    for (LentEntry *oldest; (oldest = g_queue_peek_head(&cache->entries_by_age));) {
        if (oldest->until > now)
            return;
        g_queue_unlink(&cache->entries_by_age, &oldest->link);
        g_hash_table_remove(cache->entries, &oldest->place);
    }
}

static double timeout_for(const KernelCache *cache, Micros trusted_for)
{
    return trusted_for > MARGIN && !cache->stopped ? (double)(trusted_for - MARGIN) / SECONDS : 0;
}

double kernel_cache_lend_entry(KernelCache *cache, Place place, Micros trusted_for)
{
    Micros now = loop_now(cache->loop);
    double timeout = now < cache->no_entries_until ? 0 : timeout_for(cache, trusted_for);
    forget_expired_entries(cache, now);
    if (timeout > 0)
        note_entry(cache, place, now + trusted_for);
    return timeout;
}

void kernel_cache_entry_moved(KernelCache *cache, Place from, Place to)
{
    const LentEntry *entry = g_hash_table_lookup(cache->entries, &from);
    if (entry)
        note_entry(cache, to, entry->until);
}

static bool pages_are_stale(const Node *node, const Attr *attr)
{
    return node->has_pages &&
           (node->pages_generation != attr->generation || node->pages_version != attr->version);
}

double kernel_cache_lend_attributes(KernelCache *cache, Node *node, const Attr *attr,
                                    Micros trusted_for)
{
    node->size = attr->size;
    node->mode = attr->mode;
    node->uid = attr->uid;
    node->gid = attr->gid;
    double timeout =
        attr->draft || pages_are_stale(node, attr) ? 0 : timeout_for(cache, trusted_for);
    if (timeout > 0)
        node->attributes_cached_until =
            MAX(node->attributes_cached_until, loop_now(cache->loop) + trusted_for);
    return timeout;
}

/* An invalidation makes the kernel discard the attributes in replies that it has yet to act on, and
 * a read that asked for them would then stop at the old end of the file. Storing nothing at the new
 * end moves it. An end that has moved back shows in the read itself. */
static void restate_size(KernelCache *cache, const Node *node)
{
    struct fuse_bufvec nothing = FUSE_BUFVEC_INIT(0);
    if (node->readers + node->updaters > 0 && !cache->stopped)
        fuse_lowlevel_notify_store(cache->session, node->id, (off_t)node->size, &nothing, 0);
}

/* Never blocks. Fails if the kernel has forgotten the node, or has yet to act on a reply that tells
 * of it for the first time. */
static bool drop_attributes(KernelCache *cache, Node *node)
{
    if (node->attributes_cached_until <= loop_now(cache->loop) || cache->stopped)
        return true;
    restate_size(cache, node);
    if (fuse_lowlevel_notify_inval_inode(cache->session, node->id, -1, 0) == -ENOENT)
        return false;
    node->attributes_cached_until = 0;
    return true;
}

void kernel_cache_changed(KernelCache *cache, Ino ino)
{
    for (Node *node = nodes_first_of(cache->nodes, ino); node; node = node->sibling)
        drop_attributes(cache, node);
}

static Recall *recall_new(KernelCache *cache, Revocation *revocation, Callback fire, Micros delay)
{
    Recall *recall = g_new(Recall, 1);
    *recall = (Recall){ .cache = cache,
                        .link.data = recall,
                        .revocation = revocation,
                        .timer = timer_new(cache->loop, fire, recall) };
    g_queue_push_tail_link(&cache->recalls, &recall->link);
    revocation_hold(revocation);
    timer_start(recall->timer, delay);
    return recall;
}

static void recall_release(void *context)
{
    Recall *recall = context;
    g_clear_pointer(&recall->revocation, revocation_release);
}

static void recall_end(void *context)
{
    Recall *recall = context;
    recall_release(recall);
    g_queue_unlink(&recall->cache->recalls, &recall->link);
    timer_free(recall->timer);
    g_free(recall);
}

static void retry_attributes(void *context)
{
    Recall *recall = context;
    Node *node = nodes_by_id(recall->cache->nodes, recall->node);
    if (!node || loop_now(recall->cache->loop) >= recall->until ||
        drop_attributes(recall->cache, node))
        recall_end(recall);
    else
        timer_start(recall->timer, RETRY_INTERVAL);
}

static void recall_attributes(KernelCache *cache, Ino ino, Revocation *revocation)
{
    for (Node *node = nodes_first_of(cache->nodes, ino); node; node = node->sibling) {
        if (drop_attributes(cache, node))
            continue;
        Recall *recall = recall_new(cache, revocation, retry_attributes, RETRY_INTERVAL);
        recall->node = node->id;
        recall->until = node->attributes_cached_until;
    }
}

/* Probably a call here holds the directory, and waits for the mount that waits for this one. */
static void entry_timed_out(void *context)
{
    Recall *recall = context;
    if (recall->revocation)
        recall->cache->no_entries_until = loop_now(recall->cache->loop) + CONTENTION_PAUSE;
    recall_release(recall);
}

static void recall_entry(KernelCache *cache, Place place, Revocation *revocation)
{
    const LentEntry *entry = g_hash_table_lookup(cache->entries, &place);
    Micros left = entry ? entry->until - loop_now(cache->loop) : 0;
    if (left <= 0)
        return;
    for (Node *node = nodes_first_of(cache->nodes, place.directory); node; node = node->sibling)
        notifier_drop_entry(cache->notifier, node->id, entry->name, recall_end,
                            recall_new(cache, revocation, entry_timed_out, left));
}

static void on_revoke(Key key, Revocation *revocation, void *context)
{
    KernelCache *cache = context;
    Change change = fs_explain_key(key);
    if (cache->stopped)
        return;
    if (change.attributes)
        recall_attributes(cache, change.attributes, revocation);
    if (change.entry.directory)
        recall_entry(cache, change.entry, revocation);
}

typedef struct {
    KernelCache *cache;
    fuse_ino_t node;
    uint64_t generation;
    uint64_t version;
    Callback done;
    void *context;
} PageDrop;

static void pages_dropped(void *context)
{
    g_autofree PageDrop *drop = context;
    Node *node = nodes_by_id(drop->cache->nodes, drop->node);
    if (node) {
        node->pages_generation = drop->generation;
        node->pages_version = drop->version;
        restate_size(drop->cache, node);
    }
    drop->done(drop->context);
}

bool kernel_cache_check_pages(KernelCache *cache, Node *node, const Attr *attr, Callback done,
                              void *context)
{
    if (!pages_are_stale(node, attr) || cache->stopped) {
        node->pages_generation = attr->generation;
        node->pages_version = attr->version;
        return true;
    }
    PageDrop drop = { cache, node->id, attr->generation, attr->version, done, context };
    notifier_drop_pages(cache->notifier, node->id, pages_dropped, g_memdup2(&drop, sizeof drop));
    return false;
}

KernelCache *kernel_cache_new(Client *client, struct fuse_session *session, Nodes *nodes,
                              GError **error)
{
    Notifier *notifier = notifier_new(client_loop(client), session, error);
    if (!notifier)
        return NULL;
    KernelCache *cache = g_new(KernelCache, 1);
    *cache = (KernelCache){
        .loop = client_loop(client),
        .session = session,
        .nodes = nodes,
        .notifier = notifier,
        .entries = g_hash_table_new_full(place_hash, place_equal, NULL, g_free),
    };
    client_on_revoke(client, on_revoke, cache);
    return cache;
}

bool kernel_cache_stop(KernelCache *cache)
{
    cache->stopped = true;
    for (GList *link = cache->recalls.head; link; link = link->next)
        recall_release(link->data);
    return notifier_is_idle(cache->notifier);
}

void kernel_cache_free(KernelCache *cache)
{
    notifier_free(cache->notifier);
    while (cache->recalls.head)
        recall_end(cache->recalls.head->data);
    g_hash_table_unref(cache->entries);
    g_free(cache);
}
