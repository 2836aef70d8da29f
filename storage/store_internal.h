/* storage/store_internal.h: what the files of the store and its replicas share.
 *
 * Anything that happens to a replica steps its Raft and wakes it. At the end of the turn the store
 * takes all that were woken through three steps: they apply and call their machines; their new
 * entries go to the journal in one write; they send. */
#pragma once

#include "storage/blob_store.h"
#include "storage/manifest.h"
#include "storage/notes.h"
#include "storage/table_store.h"

typedef struct Scrubber Scrubber;
typedef struct SnapshotSender SnapshotSender;
typedef struct SnapshotReceiver SnapshotReceiver;

/* The ways to another member. */
typedef struct {
    Peer *control;
    Peer *bulk;
    Peer *caller; /* Its last request came this way, and so the answer goes. A reference. */
    SnapshotSender *sender;
    Micros snapshot_after;
} Route;

/* A shard that the disk knows is a Replica even if nobody adds it, so that its data is kept. */
struct Replica {
    Store *store;
    uint32_t shard;
    char *owner; /* Names the cluster and the shard, in each checkpoint's record. */
    uint32_t nodes[REPLICAS_MAX];
    Route routes[REPLICAS_MAX];
    size_t member_count;

    /* As replayed. Raft takes these over. */
    struct {
        Ballot ballot;
        RaftLog log;
        uint64_t commit;
        uint64_t durable;
    } found;

    Raft *raft;   /* NULL until it is added. */
    RaftLog *log; /* Raft's, or else the one found. */
    Ballot saving;
    Notes notes;
    Table *table;
    Blobs *blobs;
    char *failure; /* While set, the table is neither applied to nor checkpointed. */
    SnapshotReceiver *receiver;
    Micros rebuild_at; /* The next snapshot comes no sooner; the last came then. */
    Micros rebuild_pause;
    int rebuild_error; /* Why the last snapshot could not be stored, or 0. */
    unsigned leaderless_ticks;

    bool woken;
    Timer *alarm;
    Micros alarm_at;
    GArray *outbox;

    ReplicaMachine machine;
    void *context;
    uint64_t applied;
    bool must_rewind;
    bool must_load;
    uint64_t led_term; /* Not 0 between lead() and step_down(). */
    uint64_t told_durable;
    bool wants_lease;
    bool wants_room;
    bool handing_over; /* It led when the store began to stop. */

    uint64_t checkpoint;
    uint64_t frozen_index;
    Micros checkpoint_at; /* When to freeze, or to try the write again; 0 while clean. */
    int checkpoint_error;
    Micros compact_after;
    size_t memory; /* Its part of the store's. */
};

typedef enum {
    STORE_OPEN,
    STORE_RUNNING,
    STORE_RETIRING, /* Hands over leadership. */
    STORE_CLOSING,  /* Takes no part any more, and finishes its disk work. */
    STORE_CLOSED,
} StorePhase;

struct Store {
    Endpoint *endpoint;
    Loop *loop;
    Disk *disk;
    char *cluster_id;
    uint32_t node;
    StoreLimits limits;
    StorePhase phase;
    char *failure;

    GPtrArray *replicas;
    GHashTable *by_shard;
    BlobStore *blob_store;
    Scrubber *scrubber;
    size_t memory; /* Log entries and table changes that no checkpoint holds yet. */
    size_t snapshot_senders;

    Timer *tick;
    Timer *turn_end;
    GPtrArray *woken;
    GPtrArray *acting;

    Journal *journal;
    const char *damage; /* What was found damaged on opening, for all shards; or NULL. */
    size_t unwritten;   /* The cost of the entries that this turn will write. */
    bool starved;       /* The journal was refused space since the last tick. */

    struct {
        bool wanted;
        unsigned parts; /* Under way: the journal's, and the blobs'. */
        unsigned unsynced_ticks;
    } sync;

    struct {
        DiskSpace disk; /* As of the last tick or checkpoint. */
        enum {
            BALLAST_UNKNOWN,
            BALLAST_HELD,
            BALLAST_RELEASED,
        } ballast;
    } space;

    /* After damage to the journal. */
    struct {
        bool wanted;
        uint64_t before; /* It must come to start here, or later. */
        unsigned ticks;  /* Since its files were last looked at. */
    } mend;

    /* The journal can start at `start` once it is synced through `after`. */
    struct {
        uint64_t start;
        uint64_t after;
    } trim;

    struct {
        uint64_t generation;
        uint64_t boot_id;
        bool stopped_cleanly;
        bool has_identity; /* Or else the next save writes it. */
        bool saving_identity;
        unsigned good_copy;
        bool wanted;
        GBytes *saving; /* NULL when no save is under way. */
        uint64_t saving_start;
        int error;
    } manifest;

    struct {
        Callback done;
        void *context;
        unsigned ticks;
    } stop;
};

static inline bool store_is_active(const Store *store)
{
    return (store->phase == STORE_RUNNING || store->phase == STORE_RETIRING) && !store->failure;
}

/* The only copy of a shard has nobody to be rebuilt from, and just stops. */
static inline bool replica_is_active(const Replica *replica)
{
    return replica->raft && store_is_active(replica->store) &&
           !(replica->failure && replica->member_count == 1);
}

/* Whether it still leads in the term that its machine was told of. */
static inline bool replica_leads(const Replica *replica)
{
    return replica_is_active(replica) && replica->raft->role == ROLE_LEADER &&
           replica->led_term == replica->raft->ballot.term;
}

static inline Replica *store_replica_at(const Store *store, size_t i)
{
    return store->replicas->pdata[i];
}

/* store.c: the turn, the tick and the stop. */
Replica *store_find_replica(const Store *store, uint32_t shard);
void store_wake(Store *store);
void store_wake_all(Store *store);
void store_fail(Store *store, const char *what, int error);

/* store_open.c */
/* Makes the directory ready for a new run. Blocks. */
int store_resume(Store *store);

/* store_disk.c: syncs, saves of the manifest, and the journal's length. */
/* Claims journal space for `cost`. Unless `urgent`, a reserve must remain. */
int store_make_room(Store *store, size_t cost, bool urgent);
/* Returns 0 or -EIO. */
int store_write(Store *store);
/* Starts the sync and the save that are wanted, unless they are under way. */
void store_start_disk_work(Store *store);
void store_tend_disk(Store *store);
int store_save_manifest_now(Store *store);

/* store_space.c: what a disk that fills up may still be used for. */
void store_measure_space(Store *store);
void store_release_ballast_if_full(Store *store);
void store_tend_space(Store *store);
/* Whether the disk is at, or close to, where it takes no more blobs. */
bool store_space_is_short(const Store *store);
/* How much may wait in memory, if the disk is to keep up with it. */
size_t store_memory_that_fits(const Store *store);
void replica_update_fullness(Replica *replica);
/* Whether the next checkpoint should come now, while it still fits. */
bool replica_is_short_of_pages(const Replica *replica);
/* For table_limit_pruning(). */
size_t replica_prune_limit(const Replica *replica);
/* Whether to copy the table now, so as to give its spare space back; and doing so. */
bool replica_should_compact(const Replica *replica);
void replica_plan_compaction(Replica *replica);

/* store_mend.c: files that were damaged under the running node. */
void store_watch_files(Store *store);
void store_rewrite_manifest(Store *store);
void store_rewrite_journal(Store *store);
bool store_is_mending(const Store *store);
/* For when that is wanted, and no sync is under way. */
void store_mend_journal(Store *store);

/* scrub.c */
Scrubber *scrubber_new(Store *store);
void scrubber_free(Scrubber *scrubber);

/* replica.c */
Replica *replica_new(Store *store, uint32_t shard);
void replica_free(void *element);
void replica_wake(Replica *replica);
void replica_step(Replica *replica, RaftEvent event);
/* The position of `node` among the members, or -1. */
int replica_member(const Replica *replica, uint32_t node);
void replica_receive(Replica *replica, const RaftMessage *message, Peer *from);
void replica_disconnected(Replica *replica, Peer *peer);
/* It is sound, knows a leader, and has applied all that it knows to be committed. */
bool replica_is_current(const Replica *replica);
void replica_tick(Replica *replica);
/* The turn's steps: before the journal's write, and after it. The first says whether it added to
 * the journal. */
bool replica_act(Replica *replica);
void replica_send(Replica *replica);

/* replica_machine.c */
void replica_load_machine(Replica *replica);
void replica_run_machine(Replica *replica);
bool replica_has_machine_work(const Replica *replica);

/* replica_checkpoint.c: checkpoints, and the bounds on memory. */
void replica_tend_checkpoint(Replica *replica);
void replica_count_memory(Replica *replica);
/* Whether a leader may append: 0, -EAGAIN or -ENOSPC. */
int replica_check_memory(const Replica *replica);
/* Whether a follower should refuse entries. */
bool replica_is_overfull(const Replica *replica);
void store_trim_logs(Store *store);

/* replica_journal.c: the journal's records. */
bool replica_replay(Slice bytes, uint64_t position, void *store);
/* Adds the entries in (after, through] to the journal. */
void replica_journal_entries(Replica *replica, uint64_t after, uint64_t through);
/* The oldest position that it needs, or UINT64_MAX; and the cost of all that it needs. */
uint64_t replica_journal_start(const Replica *replica);
size_t replica_journal_cost(const Replica *replica);
/* Copies forward what it needs from before `position`, as far as there is room. */
void replica_journal_vacate(Replica *replica, uint64_t position);

/* snapshot.c */
extern const MessageType message_snapshot;
void snapshot_receive(Message *message, void *store);
/* Starts and abandons transfers, and installs one that is complete. */
void snapshot_tend(Replica *replica);
/* A snapshot is about to replace the table, which must be left alone meanwhile. */
bool snapshot_is_installing(const Replica *replica);
void snapshot_free_all(Replica *replica);
