#include "net/checksum.h"

#ifdef HAVE_XXH_DISPATCH
#include <xxh_x86dispatch.h> /* Redirects the XXH3 names to code chosen at run time. */
#else
#include <xxhash.h>
#endif

uint64_t checksum(Slice bytes, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes.data, bytes.len, seed);
}
