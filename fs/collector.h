/* fs/collector.h: frees the contents that no name and no open file leads to any more. */
#pragma once

#include "commit/client.h"

typedef struct Collector Collector;

/* Says whether this collector should work on `shard` now. Two on one shard are safe. */
typedef bool (*CollectorDuty)(uint32_t shard, void *context);

/* Works in the background, a bounded batch at a time. Free it right after `client`. */
Collector *collector_new(Client *client, CollectorDuty duty, void *context);
void collector_free(Collector *collector);
