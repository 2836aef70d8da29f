#include "tests/unit/fs/volume.h"

#include "fs/records.h"

#define CALL_LIMIT (600 * SECONDS)
#define COLLECTION_LIMIT (120 * SECONDS)

static bool is_family(uint32_t pid, uint32_t opener, G_GNUC_UNUSED void *context)
{
    return pid == opener;
}

static void changed(G_GNUC_UNUSED Ino ino, G_GNUC_UNUSED void *context)
{
}

static void renumbered(G_GNUC_UNUSED FileRef draft, G_GNUC_UNUSED Ino ino,
                       G_GNUC_UNUSED void *context)
{
}

static bool always(G_GNUC_UNUSED uint32_t shard, G_GNUC_UNUSED void *context)
{
    return true;
}

static Client *restart_with_cache(RigClient *client, size_t cache_bytes)
{
    rig_crash_client(client, CRASH_PROCESS);
    client->config.cache_bytes = cache_bytes;
    rig_start_client(client);
    return client->client;
}

static void user_start(User *user, Volume *volume, RigClient *client)
{
    static const FsHooks hooks = { is_family, changed, renumbered };
    Fs *fs = fs_new(restart_with_cache(client, 32 * MEBIBYTE), &hooks, NULL);
    *user = (User){ volume, fs, client, { .pid = 1 } };
    g_auto(Result) result;
    fs_attach(result_op(&result, user));
    g_assert_cmpint(result_wait(&result), ==, 0);
}

Volume *volume_new(uint64_t seed)
{
    Volume *volume = g_new0(Volume, 1);
    Rig *rig = volume->rig = rig_new(seed, (RigShape){ .nodes = 2, .replicas = 1, .clients = 3 });
    user_start(&volume->a, volume, &rig->clients[0]);
    user_start(&volume->b, volume, &rig->clients[1]);
    volume->collector = collector_new(restart_with_cache(&rig->clients[2], 0), always, NULL);
    return volume;
}

void user_crash(User *user)
{
    if (!user->fs)
        return;
    rig_crash_client(user->client, CRASH_PROCESS);
    g_clear_pointer(&user->fs, fs_free);
}

void volume_free(Volume *volume)
{
    user_crash(&volume->a);
    user_crash(&volume->b);
    rig_crash_client(&volume->rig->clients[2], CRASH_PROCESS);
    collector_free(volume->collector);
    rig_free(volume->rig);
    g_free(volume);
}

void volume_wait(Volume *volume, Micros duration)
{
    world_run_for(volume->rig->world, duration);
}

static bool is_set(void *flag)
{
    return *(bool *)flag;
}

typedef struct {
    TxnBody body;
    void *context;
    bool done;
    int result;
} Transaction;

static int transaction_body(Txn *txn, void *context)
{
    Transaction *transaction = context;
    return transaction->body(txn, transaction->context);
}

static void transaction_done(G_GNUC_UNUSED Txn *txn, int result, void *context)
{
    Transaction *transaction = context;
    transaction->result = result;
    transaction->done = true;
}

int volume_transact(Volume *volume, TxnBody body, void *context)
{
    Transaction transaction = { .body = body, .context = context };
    txn_start(txn_new(volume->b.client->client, transaction_body, transaction_done, &transaction));
    g_assert_true(world_run_until(volume->rig->world, is_set, &transaction.done, CALL_LIMIT));
    return transaction.result;
}

static int count_keys(Txn *txn, void *group)
{
    KeyRange range = group_range(*(uint64_t *)group);
    int count = 0;
    for (Listing listing = { .more = true }; listing.more; count += (int)listing.count) {
        int r = txn_peek_range(txn, range, 4096, &listing);
        if (r < 0)
            return r;
        if (listing.more)
            range.start = name_successor(txn_arena(txn), listing.items[listing.count - 1].name);
    }
    return count;
}

size_t volume_count_keys(Volume *volume, uint64_t group)
{
    int count = volume_transact(volume, count_keys, &group);
    g_assert_cmpint(count, >=, 0);
    return count;
}

size_t volume_count_blobs(Volume *volume)
{
    size_t count = 0;
    for (size_t i = 0; i < volume->rig->shape.nodes; i++) {
        g_autoptr(GPtrArray) files = sim_disk_find(volume->rig->nodes[i].disk, "blobs/");
        count += files->len;
    }
    return count;
}

void volume_assert_collected(Volume *volume)
{
    volume_wait(volume, COLLECTION_LIMIT);
    for (uint32_t shard = 0; shard < volume->rig->shape.shards; shard++) {
        g_assert_cmpuint(volume_count_keys(volume, INO(shard, GROUP_GARBAGE)), ==, 0);
        g_assert_cmpuint(volume_count_keys(volume, INO(shard, GROUP_PINS)), ==, 0);
        g_assert_cmpuint(volume_count_keys(volume, INO(shard, GROUP_HOLDS)), ==, 0);
    }
    g_assert_cmpuint(volume_count_blobs(volume), ==, 0);
}

static void result_done(const Outcome *outcome, void *context)
{
    Result *result = context;
    result->done = true;
    result->outcome = *outcome;
    result->entries = outcome->entries ? outcome->entries->len : 0;
    if (outcome->data)
        g_bytes_ref(outcome->data);
}

Op *result_op(Result *result, User *user)
{
    *result = (Result){ .user = user };
    return op_new(user->fs, user->caller, result_done, result);
}

int result_wait(Result *result)
{
    World *world = result->user->volume->rig->world;
    g_assert_true(world_run_until(world, is_set, &result->done, CALL_LIMIT));
    return result->outcome.error;
}

void result_clear(Result *result)
{
    g_clear_pointer(&result->outcome.data, g_bytes_unref);
}

Place in_root(const char *name)
{
    return (Place){ ROOT_INO, slice_of_string(name) };
}

int user_lookup(User *user, const char *name, Attr *ret)
{
    g_auto(Result) result;
    fs_lookup(result_op(&result, user), in_root(name));
    int r = result_wait(&result);
    *ret = result.outcome.attr;
    return r;
}

static FileRef find(User *user, const char *name)
{
    Attr attr;
    g_assert_cmpint(user_lookup(user, name, &attr), ==, 0);
    return (FileRef){ .ino = attr.ino, .generation = attr.generation };
}

static Open wait_for_open(Result *result, bool writes)
{
    g_assert_cmpint(result_wait(result), ==, 0);
    const Outcome *outcome = &result->outcome;
    return (Open){ result->user,
                   outcome->handle,
                   { outcome->attr.ino, outcome->attr.generation, writes } };
}

Open user_create(User *user, const char *name, unsigned flags)
{
    g_auto(Result) result;
    fs_create(result_op(&result, user), in_root(name), 0644, flags | OPEN_WRITE);
    return wait_for_open(&result, true);
}

Open user_open(User *user, const char *name, unsigned flags)
{
    FileRef file = find(user, name);
    g_auto(Result) result;
    fs_open(result_op(&result, user), file, flags);
    return wait_for_open(&result, flags & OPEN_WRITE);
}

Open user_replace(User *user, const char *name)
{
    FileRef file = find(user, name);
    g_auto(Result) result;
    fs_replace(result_op(&result, user), file, slice_of_string(name));
    return wait_for_open(&result, true);
}

void user_unlink(User *user, const char *name)
{
    g_auto(Result) result;
    fs_unlink(result_op(&result, user), in_root(name));
    g_assert_cmpint(result_wait(&result), ==, 0);
}

void user_put(User *user, const char *name, Slice contents)
{
    Open open = user_create(user, name, OPEN_DRAFT);
    open_write(&open, 0, contents);
    g_assert_cmpint(open_release(&open), ==, 0);
}

void user_assert_contents(User *user, const char *name, Slice contents)
{
    Open open = user_open(user, name, 0);
    open_assert_contents(&open, contents);
    g_assert_cmpint(open_release(&open), ==, 0);
}

void open_write(Open *open, uint64_t offset, Slice data)
{
    for (size_t at = 0; at < data.len; at += FS_WRITE_MAX) {
        g_auto(Result) result;
        fs_write(result_op(&result, open->user), open->handle,
                 offset == FS_APPEND ? FS_APPEND : offset + at,
                 slice_of(data.data + at, MIN(data.len - at, FS_WRITE_MAX)));
        g_assert_cmpint(result_wait(&result), ==, 0);
    }
}

void open_truncate(Open *open, uint64_t size)
{
    g_auto(Result) result;
    fs_setattr(result_op(&result, open->user), open->ref, open->handle,
               &(AttrChange){ .fields = SET_SIZE, .size = size });
    g_assert_cmpint(result_wait(&result), ==, 0);
    g_assert_cmpuint(result.outcome.attr.size, ==, size);
}

int open_commit(Open *open)
{
    g_auto(Result) result;
    fs_commit(result_op(&result, open->user), open->handle, false);
    return result_wait(&result);
}

int open_release(Open *open)
{
    g_auto(Result) result;
    fs_release(result_op(&result, open->user), g_steal_pointer(&open->handle));
    return result_wait(&result);
}

int open_try_read(Open *open)
{
    g_auto(Result) result;
    fs_read(result_op(&result, open->user), open->handle, open->ref, 0, 100);
    return result_wait(&result);
}

void open_assert_range(Open *open, uint64_t offset, size_t length, Slice contents)
{
    g_auto(Result) result;
    fs_read(result_op(&result, open->user), open->handle, open->ref, offset, length);
    g_assert_cmpint(result_wait(&result), ==, 0);
    Slice got = slice_of_bytes(result.outcome.data);
    size_t start = MIN(offset, contents.len);
    g_assert_cmpuint(got.len, ==, MIN(length, contents.len - start));
    g_assert_true(got.len == 0 || memcmp(got.data, contents.data + start, got.len) == 0);
}

void open_assert_contents(Open *open, Slice contents)
{
    for (size_t at = 0; at <= contents.len; at += MEBIBYTE / 2)
        open_assert_range(open, at, MEBIBYTE / 2, contents);
}

GBytes *random_bytes(uint32_t seed, size_t size)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    uint32_t *words = g_new(uint32_t, size / sizeof *words + 1);
    for (size_t i = 0; i <= size / sizeof *words; i++)
        words[i] = g_rand_int(random);
    return g_bytes_new_take(words, size);
}
