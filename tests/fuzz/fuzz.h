/* tests/fuzz/fuzz.h: what libFuzzer calls, and taking its input apart. Past the end come zeros. */
#pragma once

#include "net/slice.h"

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline Slice take(Slice *input, size_t size)
{
    Slice taken = slice_of(input->data, MIN(size, input->len));
    if (taken.len > 0)
        *input = slice_of(input->data + taken.len, input->len - taken.len);
    return taken;
}

static inline uint8_t take_byte(Slice *input)
{
    return input->len > 0 ? take(input, 1).data[0] : 0;
}
