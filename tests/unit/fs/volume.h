/* tests/unit/fs/volume.h: two mounts and a collector on a simulated cluster, with calls that return
 * when they are done. Calls without a result assert that they succeed. */
#pragma once

#include "fs/collector.h"
#include "fs/fs.h"
#include "tests/sim/rig.h"

#define MEBIBYTE ((size_t)1 << 20)

typedef struct Volume Volume;

/* Who calls, and through which mount. A user sees only the drafts of its own pid. */
typedef struct {
    Volume *volume;
    Fs *fs;
    RigClient *client;
    Caller caller;
} User;

struct Volume {
    Rig *rig;
    User a;
    User b;
    Collector *collector;
};

Volume *volume_new(uint64_t seed);
void volume_free(Volume *volume);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Volume, volume_free)

void volume_wait(Volume *volume, Micros duration);
/* Runs a transaction on mount b's client. */
int volume_transact(Volume *volume, TxnBody body, void *context);
size_t volume_count_keys(Volume *volume, uint64_t group);
/* Waits for the collector, and asserts that it leaves no garbage, pins, holds or blobs. */
void volume_assert_collected(Volume *volume);
size_t volume_count_blobs(Volume *volume);

void user_crash(User *user);

/* One operation: pass result_op() to an fs_*() function, then call result_wait(). */
typedef struct {
    User *user;
    bool done;
    Outcome outcome; /* Of its pointers, only `handle` and `data` are kept. */
    size_t entries;
} Result;

Op *result_op(Result *result, User *user);
int result_wait(Result *result);
void result_clear(Result *result);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Result, result_clear)

typedef struct {
    User *user;
    Handle *handle;
    FileRef ref;
} Open;

/* Names are in the root. */
Place in_root(const char *name);
int user_lookup(User *user, const char *name, Attr *ret);
Open user_create(User *user, const char *name, unsigned flags);
Open user_open(User *user, const char *name, unsigned flags);
Open user_replace(User *user, const char *name);
void user_unlink(User *user, const char *name);
/* Creates a file with those contents. */
void user_put(User *user, const char *name, Slice contents);
void user_assert_contents(User *user, const char *name, Slice contents);

void open_write(Open *open, uint64_t offset, Slice data);
void open_truncate(Open *open, uint64_t size);
int open_commit(Open *open);
int open_release(Open *open);
/* The error of reading the first bytes. */
int open_try_read(Open *open);
void open_assert_range(Open *open, uint64_t offset, size_t length, Slice contents);
void open_assert_contents(Open *open, Slice contents);

GBytes *random_bytes(uint32_t seed, size_t size);
