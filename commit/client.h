/* commit/client.h: a session with the cluster: it coordinates transactions, caches under leases
 * and moves blobs. It stores nothing. Event loop only.
 *
 * I1. What the cache holds is current: a shard revokes it before voting YES on another's write.
 * I2. What a transaction read may be relied on outside the cache, by the kernel for instance, for
 *     txn_trusted_for(), or until the revoke hook names its key and the revocation is released. */
#pragma once

#include "commit/cluster.h"
#include "commit/key.h"

typedef struct Client Client;
typedef struct Revocation Revocation;

typedef struct {
    /* How long a transaction, a sync or a transfer may take before it fails with -EIO. */
    Micros timeout;
    /* The cache's bound. With 0 the client takes no leases, and cannot reserve keys. */
    size_t cache_bytes;
} ClientConfig;

/* Borrows both. An endpoint serves one client at most, and may serve a Server too. */
Client *client_new(Endpoint *endpoint, const Cluster *cluster, const ClientConfig *config);
/* Gives the leases back, so that nobody waits for them to run out. Takes a second at most. */
void client_close(Client *client, Callback closed, void *context);
/* Abandons whatever is under way, without calling back. Not for use inside a callback of a
 * transaction, a sync or a revocation. */
void client_free(Client *client);

Loop *client_loop(const Client *client);
Endpoint *client_endpoint(const Client *client);
const Cluster *client_cluster(const Client *client);
/* Random, and never 0. */
uint64_t client_id(const Client *client);

/* Another client is about to write `key`, though it may yet abort. The hook runs for each such key
 * in a group that this client has a lease on, whether or not that key was read. It must not start
 * a transaction before it returns. Writes by this client itself are not reported. */
typedef void (*RevokeHook)(Key key, Revocation *revocation, void *context);
void client_on_revoke(Client *client, RevokeHook hook, void *context);

/* The writer waits until each hold is released, so release within CLIENT_TRUST. */
void revocation_hold(Revocation *revocation);
void revocation_release(Revocation *revocation);

/* The most that txn_trusted_for() returns. A lease that ends for any reason other than a write,
 * such as a new leader or a full cache, is kept this long after its last use, with no hook. */
#define CLIENT_TRUST (300 * MILLISECONDS)

/* Ends a reservation made with txn_reserve(). */
void client_unreserve(Client *client, Key key);
/* False once released, or if this client was out of touch for so long that it may have lapsed. */
bool client_has_reserved(Client *client, Key key);

/* Callbacks below are called once, and never inside the call that starts the work. */
typedef void (*ClientDone)(int error, void *context);

/* Rises when a power cut turns out to have lost, perhaps, a commit that had finished. It is a count
 * so that each user of the client can be told once. */
uint64_t client_losses(const Client *client);

/* Waits until each commit that has finished is synced on a majority, or counted as a loss. Gives
 * -EIO on a timeout. */
void client_sync(Client *client, ClientDone done, void *context);

typedef struct {
    uint32_t shard;
    BlobId id;
} BlobAddress;

/* Stores up to BLOB_SIZE_MAX bytes on a majority of `shard`. `done` gets 0, -ENOSPC or -EIO.
 * The caller bounds how much it has under way, and refers to the blob within BLOB_UPLOAD_GRACE. */
BlobAddress client_put_blob(Client *client, uint32_t shard, GBytes *data, ClientDone done,
                            void *context);

/* Reads from whichever replica has a good copy. `done` borrows exactly `length` bytes, or gets
 * -EIO and NULL. */
typedef void (*BlobDone)(int error, GBytes *data, void *context);
void client_get_blob(Client *client, BlobAddress blob, uint32_t offset, uint32_t length,
                     BlobDone done, void *context);
