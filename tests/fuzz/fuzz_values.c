/* Any bytes are refused as a stored value or a message, or survive being encoded again. */
#include "commit/server/entry.h"
#include "storage/journal.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/messages.h"

static void try_schema(const Schema *schema, Slice bytes, Arena *arena)
{
    void *value = arena_alloc(arena, schema->size);
    if (codec_decode(schema, bytes, arena, value) < 0)
        return;
    g_autoptr(GString) text = g_string_new("");
    codec_describe(text, schema, value);

    g_autoptr(GBytes) first = codec_encode(schema, value);
    g_assert(codec_decode(schema, slice_of_bytes(first), arena, value) == 0);
    g_autoptr(GBytes) second = codec_encode(schema, value);
    g_assert(g_bytes_equal(first, second));
}

static void try_log_entry(Slice bytes, Arena *arena)
{
    Entry entry;
    if (entry_decode(bytes, arena, &entry) < 0)
        return;
    g_autoptr(GBytes) first = entry_encode(&entry);
    g_assert(entry_decode(slice_of_bytes(first), arena, &entry) == 0);
    g_autoptr(GBytes) second = entry_encode(&entry);
    g_assert(g_bytes_equal(first, second));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(Arena) arena = arena_new();
    Slice input = slice_of(data, size);
    try_log_entry(input, arena);

    const MessageType *type = choose_message_type(take_byte(&input));
    try_schema(type->body, input, arena);
    if (type->reply)
        try_schema(type->reply, input, arena);
    try_schema(&journal_anchor_schema, input, arena);
    try_schema(&part_schema, input, arena);
    return 0;
}
