/* Decodes with msgpack-c's parser, instantiated with callbacks that fill the struct directly.
 *
 * The library's own instance builds a tree, and allocates for an array's declared count before any
 * element arrives: five bytes can ask for 96 GiB. Here each count is checked first. */
#include "net/codec.h"

#include <errno.h>
#include <msgpack.h>
#include <msgpack/unpack_define.h>

#define DEPTH_MAX 16
/* Lists may take this much memory. An honest byte of input becomes at most a Slice and padding;
 * the rest is room for structs that have grown since they were written. */
#define MEMORY_PER_BYTE 64
#define MEMORY_EXTRA ((size_t)1 << 20)

/* Where the next value goes. It is skipped if there is no schema. */
typedef struct {
    const Schema *schema;
    bool is_list;
    uint8_t *to;
} Slot;

/* An array that is being read: a struct if it has `field`, else a list. */
typedef struct {
    const Field *field;
    const Schema *item;
    uint8_t *base;
    size_t left;
} Level;

typedef struct {
    Arena *arena;
    size_t values_left; /* Each value takes at least a byte. */
    size_t memory_left;
    Level *level;
    Level *levels;
} Decoder;

static Slot next_slot(Decoder *decoder)
{
    while (decoder->level->left == 0)
        decoder->level--;
    Level *level = decoder->level;
    level->left--;

    if (level->field && level->field->name) {
        const Field *field = level->field++;
        return (Slot){ field->schema, field->is_list, level->base + field->offset };
    }
    Slot slot = { level->item, false, level->base };
    if (level->item)
        level->base += level->item->size;
    return slot;
}

static int store_integer(Slot slot, uint64_t bits)
{
    switch (slot.schema->size) {
    case sizeof(uint8_t):
        *slot.to = (uint8_t)bits;
        break;
    case sizeof(uint16_t):
        *(uint16_t *)slot.to = (uint16_t)bits;
        break;
    case sizeof(uint32_t):
        *(uint32_t *)slot.to = (uint32_t)bits;
        break;
    default:
        *(uint64_t *)slot.to = bits;
    }
    return 0;
}

static uint64_t largest_value(const Schema *schema)
{
    return UINT64_MAX >> (64 - 8 * schema->size + (schema->kind == SCHEMA_SIGNED));
}

static int on_unsigned(Decoder *decoder, uint64_t value)
{
    Slot slot = next_slot(decoder);
    if (!slot.schema)
        return 0;
    bool is_integer = slot.schema->kind == SCHEMA_UNSIGNED || slot.schema->kind == SCHEMA_SIGNED;
    if (slot.is_list || !is_integer || value > largest_value(slot.schema))
        return -1;
    return store_integer(slot, value);
}

static int on_signed(Decoder *decoder, int64_t value)
{
    if (value >= 0)
        return on_unsigned(decoder, (uint64_t)value);
    Slot slot = next_slot(decoder);
    if (!slot.schema)
        return 0;
    if (slot.is_list || slot.schema->kind != SCHEMA_SIGNED ||
        value < -(int64_t)largest_value(slot.schema) - 1)
        return -1;
    return store_integer(slot, (uint64_t)value);
}

static int on_bool(Decoder *decoder, bool value)
{
    Slot slot = next_slot(decoder);
    if (!slot.schema)
        return 0;
    if (slot.is_list || slot.schema->kind != SCHEMA_BOOL)
        return -1;
    *(bool *)slot.to = value;
    return 0;
}

static int on_bytes(Decoder *decoder, const char *data, size_t len)
{
    Slot slot = next_slot(decoder);
    if (!slot.schema)
        return 0;
    if (slot.is_list || slot.schema->kind != SCHEMA_SLICE)
        return -1;
    *(Slice *)slot.to = slice_of(len ? data : NULL, len);
    return 0;
}

static int allocate_list(Decoder *decoder, Slot slot, Level *level)
{
    size_t size = level->left * slot.schema->size;
    if (size > decoder->memory_left)
        return -1;
    decoder->memory_left -= size;

    g_assert(decoder->arena);
    LIST(uint8_t) list = { arena_alloc(decoder->arena, size), level->left };
    memcpy(slot.to, &list, sizeof list);
    level->item = slot.schema;
    level->base = list.items;
    return 0;
}

static int on_array(Decoder *decoder, size_t count)
{
    Slot slot = next_slot(decoder);
    if (count > decoder->values_left || decoder->level == decoder->levels + DEPTH_MAX)
        return -1;
    decoder->values_left -= count;

    Level *level = ++decoder->level;
    *level = (Level){ .left = count };
    if (!slot.schema)
        return 0;
    if (slot.is_list)
        return count ? allocate_list(decoder, slot, level) : 0;
    if (slot.schema->kind != SCHEMA_STRUCT)
        return -1;
    level->field = slot.schema->fields;
    level->base = slot.to;
    return 0;
}

/* The parser's interface. It builds no objects here, and refuses the types that we never write. */
typedef struct {
} NoObject;
#define parse_root(decoder) ((NoObject){})
#define parse_uint8(decoder, value, object) on_unsigned(decoder, value)
#define parse_uint16 parse_uint8
#define parse_uint32 parse_uint8
#define parse_uint64 parse_uint8
#define parse_int8(decoder, value, object) on_signed(decoder, value)
#define parse_int16 parse_int8
#define parse_int32 parse_int8
#define parse_int64 parse_int8
#define parse_true(decoder, object) on_bool(decoder, true)
#define parse_false(decoder, object) on_bool(decoder, false)
#define parse_bin(decoder, input, data, len, object) on_bytes(decoder, data, len)
#define parse_array(decoder, count, object) on_array(decoder, count)
#define parse_array_item(...) 0
#define parse_nil(...) (-1)
#define parse_float(...) (-1)
#define parse_double(...) (-1)
#define parse_str(...) (-1)
#define parse_ext(...) (-1)
#define parse_map(...) (-1)
#define parse_map_item(...) (-1)

typedef struct parser_context parser_context;
#define msgpack_unpack_struct(name) struct parser##name
#define msgpack_unpack_func(result, name) G_GNUC_UNUSED static result parser##name
#define msgpack_unpack_callback(name) parse##name
#define msgpack_unpack_object NoObject
#define msgpack_unpack_user Decoder
#include <msgpack/unpack_template.h>

int codec_decode(const Schema *schema, Slice input, Arena *arena, void *ret)
{
    memset(ret, 0, schema->size);
    if (input.len == 0)
        return -EBADMSG;

    Level levels[DEPTH_MAX + 1];
    levels[0] = (Level){ .item = schema, .base = ret, .left = 1 };

    parser_context parser;
    parser_init(&parser);
    parser.user = (Decoder){
        .arena = arena,
        .values_left = input.len - 1,
        .memory_left = input.len * MEMORY_PER_BYTE + MEMORY_EXTRA,
        .level = levels,
        .levels = levels,
    };

    size_t used = 0;
    int finished = parser_execute(&parser, (const char *)input.data, input.len, &used);
    if (finished > 0 && used == input.len)
        return 0;
    memset(ret, 0, schema->size);
    return -EBADMSG;
}

bool codec_needs_arena(const Schema *schema)
{
    if (schema->kind != SCHEMA_STRUCT)
        return false;
    for (const Field *field = schema->fields; field->name; field++)
        if (field->is_list || codec_needs_arena(field->schema))
            return true;
    return false;
}
