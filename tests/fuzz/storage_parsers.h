/* tests/fuzz/storage_parsers.h: the inside of storage/, whose type names clash with commit/'s. */
#pragma once

#include "storage/store.h"

#define STORAGE_MESSAGE_TYPES 6
const MessageType *storage_message_type(size_t which);

/* As if the journal had held it. Returns false if it is not understood. */
bool storage_replay(Store *store, Slice record);
