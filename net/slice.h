/* net/slice.h: a borrowed run of bytes, ordered as memcmp orders them. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    const uint8_t *data; /* May be NULL when len is 0. */
    size_t len;
} Slice;

static inline Slice slice_of(const void *data, size_t len)
{
    return (Slice){ data, len };
}

static inline Slice slice_of_string(const char *text)
{
    return slice_of(text, strlen(text));
}

static inline Slice slice_of_bytes(GBytes *bytes)
{
    Slice slice = { 0 };
    if (bytes)
        slice.data = g_bytes_get_data(bytes, &slice.len);
    return slice;
}

static inline Slice slice_of_array(const GByteArray *array)
{
    return slice_of(array->data, array->len);
}

static inline int slice_compare(Slice a, Slice b)
{
    size_t shared = MIN(a.len, b.len);
    int order = shared ? memcmp(a.data, b.data, shared) : 0;
    return order ? order : (a.len > b.len) - (a.len < b.len);
}

static inline bool slice_equal(Slice a, Slice b)
{
    return a.len == b.len && slice_compare(a, b) == 0;
}

/* Big-endian, so that keys sort as their numbers do. */
static inline void store_be64(uint8_t *to, uint64_t value)
{
    value = GUINT64_TO_BE(value);
    memcpy(to, &value, sizeof value);
}

static inline uint64_t load_be64(const uint8_t *from)
{
    uint64_t value;
    memcpy(&value, from, sizeof value);
    return GUINT64_FROM_BE(value);
}
