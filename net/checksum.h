/* net/checksum.h: XXH3, with the fastest code that this processor runs. Detects damage only. */
#pragma once

#include "net/slice.h"

/* Pass one part's checksum as the next part's `seed` to cover several parts. */
uint64_t checksum(Slice bytes, uint64_t seed);
