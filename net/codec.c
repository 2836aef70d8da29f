/* Walks a value by its schema, to encode or to describe it. The way back is in codec_decode.c. */
#include "net/codec.h"

#include <inttypes.h>
#include <msgpack.h>

#define DESCRIBED_BYTES_MAX 48

const Schema schema_bool = { SCHEMA_BOOL, sizeof(bool), NULL };
const Schema schema_u8 = { SCHEMA_UNSIGNED, sizeof(uint8_t), NULL };
const Schema schema_u16 = { SCHEMA_UNSIGNED, sizeof(uint16_t), NULL };
const Schema schema_u32 = { SCHEMA_UNSIGNED, sizeof(uint32_t), NULL };
const Schema schema_u64 = { SCHEMA_UNSIGNED, sizeof(uint64_t), NULL };
const Schema schema_i32 = { SCHEMA_SIGNED, sizeof(int32_t), NULL };
const Schema schema_i64 = { SCHEMA_SIGNED, sizeof(int64_t), NULL };
const Schema schema_slice = { SCHEMA_SLICE, sizeof(Slice), NULL };

typedef LIST(const uint8_t) AnyList;

static const void *member_of(const void *value, const Field *field)
{
    return (const uint8_t *)value + field->offset;
}

static AnyList load_list(const void *member)
{
    AnyList list;
    memcpy(&list, member, sizeof list);
    return list;
}

static uint64_t load_unsigned(const Schema *schema, const void *value)
{
    switch (schema->size) {
    case sizeof(uint8_t):
        return *(const uint8_t *)value;
    case sizeof(uint16_t):
        return *(const uint16_t *)value;
    case sizeof(uint32_t):
        return *(const uint32_t *)value;
    default:
        return *(const uint64_t *)value;
    }
}

static int64_t load_signed(const Schema *schema, const void *value)
{
    return schema->size == sizeof(int32_t) ? *(const int32_t *)value : *(const int64_t *)value;
}

/* msgpack-c writes a few bytes at a time; gathering them saves a call into GLib for each. */
typedef struct {
    GByteArray *out;
    size_t len;
    uint8_t gathered[512];
} Writer;

static void writer_flush(Writer *writer)
{
    g_byte_array_append(writer->out, writer->gathered, (guint)writer->len);
    writer->len = 0;
}

static int writer_write(void *context, const char *data, size_t len)
{
    Writer *writer = context;
    if (len > sizeof writer->gathered - writer->len) {
        g_assert(len <= G_MAXINT);
        writer_flush(writer);
        g_byte_array_append(writer->out, (const uint8_t *)data, (guint)len);
    } else if (len) {
        memcpy(writer->gathered + writer->len, data, len);
        writer->len += len;
    }
    return 0;
}

static void pack_value(msgpack_packer *packer, const Schema *schema, const void *value);

static void pack_list(msgpack_packer *packer, const Schema *schema, AnyList list)
{
    msgpack_pack_array(packer, list.count);
    for (size_t i = 0; i < list.count; i++)
        pack_value(packer, schema, list.items + i * schema->size);
}

static void pack_struct(msgpack_packer *packer, const Schema *schema, const void *value)
{
    size_t count = 0;
    while (schema->fields[count].name)
        count++;
    msgpack_pack_array(packer, count);

    for (const Field *field = schema->fields; field->name; field++) {
        if (field->is_list)
            pack_list(packer, field->schema, load_list(member_of(value, field)));
        else
            pack_value(packer, field->schema, member_of(value, field));
    }
}

static void pack_slice(msgpack_packer *packer, const Slice *slice)
{
    msgpack_pack_bin(packer, slice->len);
    msgpack_pack_bin_body(packer, slice->data, slice->len);
}

static void pack_value(msgpack_packer *packer, const Schema *schema, const void *value)
{
    switch (schema->kind) {
    case SCHEMA_BOOL:
        if (*(const bool *)value)
            msgpack_pack_true(packer);
        else
            msgpack_pack_false(packer);
        break;
    case SCHEMA_UNSIGNED:
        msgpack_pack_uint64(packer, load_unsigned(schema, value));
        break;
    case SCHEMA_SIGNED:
        msgpack_pack_int64(packer, load_signed(schema, value));
        break;
    case SCHEMA_SLICE:
        pack_slice(packer, value);
        break;
    case SCHEMA_STRUCT:
        pack_struct(packer, schema, value);
        break;
    }
}

void codec_append(GByteArray *out, const Schema *schema, const void *value)
{
    Writer writer;
    writer.out = out;
    writer.len = 0;

    msgpack_packer packer;
    msgpack_packer_init(&packer, &writer, writer_write);
    pack_value(&packer, schema, value);
    writer_flush(&writer);
}

GBytes *codec_encode(const Schema *schema, const void *value)
{
    GByteArray *out = g_byte_array_new();
    codec_append(out, schema, value);
    return g_byte_array_free_to_bytes(out);
}

static bool field_is_zero(const Field *field, const void *value)
{
    const Schema *schema = field->schema;
    const void *member = member_of(value, field);
    if (field->is_list)
        return load_list(member).count == 0;
    if (schema->kind == SCHEMA_SLICE)
        return ((const Slice *)member)->len == 0;
    if (schema->kind != SCHEMA_STRUCT)
        return load_unsigned(schema, member) == 0;

    for (const Field *inner = schema->fields; inner->name; inner++)
        if (!field_is_zero(inner, member))
            return false;
    return true;
}

static void describe_slice(GString *out, const Slice *slice)
{
    g_string_append_c(out, '"');
    for (size_t i = 0; i < MIN(slice->len, DESCRIBED_BYTES_MAX); i++) {
        uint8_t byte = slice->data[i];
        if (g_ascii_isprint(byte) && byte != '"' && byte != '\\')
            g_string_append_c(out, (char)byte);
        else
            g_string_append_printf(out, "\\x%02x", byte);
    }
    g_string_append_c(out, '"');
    if (slice->len > DESCRIBED_BYTES_MAX)
        g_string_append_printf(out, "...(%zu bytes)", slice->len);
}

static void describe_nested(GString *out, const Schema *schema, const void *value)
{
    if (schema->kind == SCHEMA_STRUCT)
        g_string_append_c(out, '{');
    codec_describe(out, schema, value);
    if (schema->kind == SCHEMA_STRUCT)
        g_string_append_c(out, '}');
}

static void describe_list(GString *out, const Schema *schema, AnyList list)
{
    g_string_append_c(out, '[');
    for (size_t i = 0; i < list.count; i++) {
        if (i)
            g_string_append_c(out, ' ');
        describe_nested(out, schema, list.items + i * schema->size);
    }
    g_string_append_c(out, ']');
}

static void describe_fields(GString *out, const Schema *schema, const void *value)
{
    const char *separator = "";
    for (const Field *field = schema->fields; field->name; field++) {
        if (field_is_zero(field, value))
            continue;
        g_string_append_printf(out, "%s%s=", separator, field->name);
        separator = " ";
        if (field->is_list)
            describe_list(out, field->schema, load_list(member_of(value, field)));
        else
            describe_nested(out, field->schema, member_of(value, field));
    }
}

void codec_describe(GString *out, const Schema *schema, const void *value)
{
    switch (schema->kind) {
    case SCHEMA_BOOL:
        g_string_append(out, *(const bool *)value ? "true" : "false");
        break;
    case SCHEMA_UNSIGNED:
        g_string_append_printf(out, "%" PRIu64, load_unsigned(schema, value));
        break;
    case SCHEMA_SIGNED:
        g_string_append_printf(out, "%" PRId64, load_signed(schema, value));
        break;
    case SCHEMA_SLICE:
        describe_slice(out, value);
        break;
    case SCHEMA_STRUCT:
        describe_fields(out, schema, value);
        break;
    }
}
