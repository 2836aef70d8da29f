/* Files that were damaged or removed under a running node.
 *
 * The node reads its journal and its manifests only when it starts, and meanwhile has all that they
 * hold in memory. So it writes them again, and needs no peer. A table needs a snapshot. */
#include "storage/store_internal.h"

#define WATCH_TICKS 10

bool store_is_mending(const Store *store)
{
    return store->mend.wanted || journal_anchor(store->journal).start < store->mend.before ||
           !store->manifest.has_identity || store->manifest.saving_identity;
}

void store_rewrite_manifest(Store *store)
{
    store->manifest.has_identity = false;
    store_wake(store);
}

void store_rewrite_journal(Store *store)
{
    if (!store->mend.wanted)
        g_message("the journal in \"%s\" is damaged; it is written again from memory",
                  disk_name(store->disk));
    store->mend.wanted = true;
    /* Whatever took the journal may have taken these too. */
    store_rewrite_manifest(store);
    store->space.ballast = BALLAST_UNKNOWN;
}

void store_mend_journal(Store *store)
{
    /* store_tend_disk() copies forward whatever is needed from before here. */
    store->mend.wanted = false;
    store->mend.before = journal_end(store->journal);
    store->sync.wanted = true;
    int r = journal_mend(store->journal);
    if (r < 0)
        store_fail(store, "write the journal again", r);
}

void store_watch_files(Store *store)
{
    if (++store->mend.ticks < WATCH_TICKS)
        return;
    store->mend.ticks = 0;

    if (!journal_has_its_files(store->journal))
        store_rewrite_journal(store);
    for (size_t i = 0; i < store->replicas->len; i++) {
        Replica *replica = store_replica_at(store, i);
        if (replica->raft && table_was_removed(replica->table))
            replica_fail(replica, "its table was removed");
    }
}
