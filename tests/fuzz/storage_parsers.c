#include "tests/fuzz/storage_parsers.h"

#include "storage/store_internal.h"

G_STATIC_ASSERT(STORAGE_MESSAGE_TYPES == RAFT_MESSAGE_KINDS + 1);

const MessageType *storage_message_type(size_t which)
{
    return which < RAFT_MESSAGE_KINDS ? &raft_message_types[which] : &message_snapshot;
}

bool storage_replay(Store *store, Slice record)
{
    return replica_replay(record, 0, store);
}
