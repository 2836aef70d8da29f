#include "commit/server/leases.h"

#include <errno.h>

#define RECALL_TIMEOUT (500 * MILLISECONDS)
#define RECALL_TIMEOUT_MAX (4 * SECONDS)
#define RECALL_RETRY (50 * MILLISECONDS)

typedef struct Watch {
    uint64_t group;
    Guest *guest;
    uint64_t tick;
    struct Watch *next; /* Of the same group. */
    GList link;         /* In its guest's watches. */
} Watch;

struct Leases {
    Shard *shard;
    GHashTable *guests;
    GHashTable *watches; /* The first Watch of each group. */
    size_t watch_count;
    size_t awaited_count;
    Micros quiet_at; /* When every lease of an earlier leader has run out. */
};

static Guest *find_guest(const Leases *leases, uint64_t session)
{
    return g_hash_table_lookup(leases->guests, &session);
}

static Watch *find_watch(const Leases *leases, const Guest *guest, uint64_t group)
{
    Watch *watch = g_hash_table_lookup(leases->watches, &group);
    while (watch && watch->guest != guest)
        watch = watch->next;
    return watch;
}

static void watch_free(Leases *leases, Watch *watch)
{
    Watch *before = g_hash_table_lookup(leases->watches, &watch->group);
    if (before != watch) {
        while (before->next != watch)
            before = before->next;
        before->next = watch->next;
    } else if (watch->next) {
        g_hash_table_add(leases->watches, watch->next);
    } else {
        g_hash_table_remove(leases->watches, watch);
    }
    g_queue_unlink(&watch->guest->watches, &watch->link);
    leases->watch_count--;
    g_free(watch);
}

/* The client holds nothing from before. */
static void wipe(Leases *leases, Guest *guest)
{
    for (GList *link = guest->watches.head, *next; link; link = next) {
        next = link->next;
        watch_free(leases, link->data);
    }
    leases->awaited_count -= guest->awaited;
    guest->awaited = false;
}

void leases_end(Leases *leases, Guest *guest)
{
    wipe(leases, guest);
    guest->live = false;
    guest->lapses++;
    shard_wake(leases->shard);
    g_clear_pointer(&guest->peer, peer_unref);
}

Guest *leases_greet(Leases *leases, uint64_t session)
{
    Guest *guest = find_guest(leases, session);
    if (!guest) {
        guest = g_new0(Guest, 1);
        guest->session = session;
        guest->serials = g_array_new(false, true, sizeof(uint64_t));
        g_hash_table_add(leases->guests, guest);
    }
    guest->heard_at = loop_now(leases->shard->loop);
    return guest;
}

void leases_sweep(Leases *leases, bool (*visit)(Guest *guest, void *context), void *context)
{
    GHashTableIter guests;
    g_hash_table_iter_init(&guests, leases->guests);
    for (Guest *guest; g_hash_table_iter_next(&guests, (void **)&guest, NULL);) {
        if (visit && !visit(guest, context))
            continue;
        g_hash_table_iter_remove(&guests);
        leases_end(leases, guest);
        g_array_unref(guest->serials);
        g_free(guest);
    }
}

Leases *leases_new(Shard *shard)
{
    Leases *leases = g_new0(Leases, 1);
    leases->shard = shard;
    leases->guests = g_hash_table_new(g_int64_hash, g_int64_equal);
    leases->watches = g_hash_table_new(g_int64_hash, g_int64_equal);
    leases->quiet_at = loop_now(shard->loop) + LEASE_TIME + DRIFT_MARGIN(LEASE_TIME);

    GHashTableIter sessions;
    g_hash_table_iter_init(&sessions, shard->ledger->sessions);
    for (Session *session; g_hash_table_iter_next(&sessions, NULL, (void **)&session);) {
        Guest *guest = leases_greet(leases, session->id);
        guest->awaited = session->leasing;
        guest->expires = leases->quiet_at;
        leases->awaited_count += session->leasing;
    }
    return leases;
}

void leases_free(Leases *leases)
{
    leases_sweep(leases, NULL, NULL);
    g_hash_table_unref(leases->guests);
    g_hash_table_unref(leases->watches);
    g_free(leases);
}

bool leases_has_run_out(const Leases *leases, const Guest *guest)
{
    return (guest->live || guest->awaited) && loop_now(leases->shard->loop) >= guest->expires;
}

bool leases_renew(Leases *leases, Guest *guest, const Caller *caller, Peer *peer)
{
    if (caller->lease > guest->lease) {
        wipe(leases, guest);
        guest->lease = caller->lease;
        guest->live = true;
        shard_wake(leases->shard);
    }
    if (caller->lease != guest->lease || !guest->live)
        return false;
    guest->expires = loop_now(leases->shard->loop) + LEASE_TIME;
    peer_ref(peer);
    g_clear_pointer(&guest->peer, peer_unref);
    guest->peer = peer;
    return true;
}

bool leases_watch(Leases *leases, const Caller *caller, uint64_t group, bool reserved)
{
    Guest *guest = find_guest(leases, caller->session);
    if (!guest || !guest->live || guest->lease != caller->lease)
        return false;

    Watch *watch = find_watch(leases, guest, group);
    if (!watch) {
        if (leases->watch_count >= WATCHES_MAX && !reserved)
            return false;
        watch = g_new(Watch, 1);
        *watch = (Watch){
            .group = group,
            .guest = guest,
            .next = g_hash_table_lookup(leases->watches, &group),
            .link.data = watch,
        };
        g_hash_table_add(leases->watches, watch);
        g_queue_push_tail_link(&guest->watches, &watch->link);
        leases->watch_count++;
    }
    watch->tick = MAX(watch->tick, caller->tick);
    return true;
}

void leases_release(Leases *leases, Guest *guest, const Release *released, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        Watch *watch = find_watch(leases, guest, released[i].group);
        if (watch && watch->tick < released[i].tick)
            watch_free(leases, watch);
    }
}

bool leases_allow_writes(const Leases *leases)
{
    const Ledger *ledger = leases->shard->ledger;
    return leases->awaited_count == 0 && (ledger->quiet_epoch == ledger->epoch ||
                                          loop_now(leases->shard->loop) >= leases->quiet_at);
}

/* A recall's business with one client. */
typedef struct {
    Recall *recall;
    uint64_t session;
    uint64_t lapses;
    GArray *writes;
    Call *call;
    Micros send_at;
    Micros timeout;
    bool answered;
} Notice;

struct Recall {
    Leases *leases;
    GPtrArray *notices;
    RecallState state;
};

static void notice_free(void *pointer)
{
    Notice *notice = pointer;
    g_clear_pointer(&notice->call, call_cancel);
    g_array_unref(notice->writes);
    g_free(notice);
}

static Notice *notice_for(Recall *recall, const Guest *guest)
{
    for (guint i = 0; i < recall->notices->len; i++) {
        Notice *notice = recall->notices->pdata[i];
        if (notice->session == guest->session)
            return notice;
    }
    Notice *notice = g_new(Notice, 1);
    *notice = (Notice){
        .recall = recall,
        .session = guest->session,
        .lapses = guest->lapses,
        .writes = g_array_new(false, false, sizeof(Write)),
        .timeout = RECALL_TIMEOUT,
    };
    g_ptr_array_add(recall->notices, notice);
    return notice;
}

static void notice_add(Notice *notice, Writes writes)
{
    for (size_t i = 0; i < writes.count; i++) {
        Write write = writes.items[i];
        write.value = (Slice){ 0 };
        g_array_append_val(notice->writes, write);
    }
}

Recall *recall_start(Leases *leases, uint64_t writer, const Part *part)
{
    Recall *recall = NULL;
    for (size_t i = 0; i < part->writes.count;) {
        uint64_t group = part->writes.items[i].group;
        Writes writes = part_writes_in(part, &(Span){ .group = group });
        i += writes.count;
        for (const Watch *watch = g_hash_table_lookup(leases->watches, &group); watch;
             watch = watch->next) {
            if (watch->guest->session == writer)
                continue;
            if (!recall) {
                recall = g_new0(Recall, 1);
                recall->leases = leases;
                recall->notices = g_ptr_array_new_with_free_func(notice_free);
            }
            notice_add(notice_for(recall, watch->guest), writes);
        }
    }
    return recall;
}

static void notice_answered(int error, Message *message, void *context)
{
    Notice *notice = context;
    Recall *recall = notice->recall;
    notice->call = NULL;
    shard_wake(recall->leases->shard);
    if (error == -ETIMEDOUT)
        notice->timeout = MIN(2 * notice->timeout, RECALL_TIMEOUT_MAX);
    if (error < 0)
        return;

    const RevokeReply *reply = message->body;
    notice->answered = true;
    recall->state.objection |= reply->objects;
    recall->state.reserving |= reply->reserving;
    Guest *guest = find_guest(recall->leases, notice->session);
    if (guest)
        leases_release(recall->leases, guest, reply->released.items, reply->released.count);
}

static bool notice_poll(Notice *notice)
{
    Shard *shard = notice->recall->leases->shard;
    const Guest *guest = find_guest(shard->leases, notice->session);
    if (notice->answered || !guest || !guest->live || guest->lapses != notice->lapses)
        return true;

    Micros now = loop_now(shard->loop);
    if (!notice->call && now >= notice->send_at) {
        RevokeRequest request = {
            .shard = shard->id,
            .writes = { (Write *)notice->writes->data, notice->writes->len },
        };
        notice->call = peer_call(guest->peer, &message_revoke, &request, NULL, notice->timeout,
                                 notice_answered, notice);
        notice->send_at = now + RECALL_RETRY;
    }
    return false;
}

RecallState recall_poll(Recall *recall)
{
    recall->state.finished = true;
    for (guint i = 0; i < recall->notices->len; i++)
        recall->state.finished &= notice_poll(recall->notices->pdata[i]);
    return recall->state;
}

void recall_free(Recall *recall)
{
    g_ptr_array_unref(recall->notices);
    g_free(recall);
}
