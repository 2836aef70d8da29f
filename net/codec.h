/* net/codec.h: C structs to and from msgpack, for messages and stored records alike.
 *
 * A struct is a msgpack array of its fields, in the order of its schema. Fields that a reader does
 * not know are skipped and missing ones are zero, so a struct may grow at its end.
 *
 *     typedef struct { uint64_t term; Slice name; LIST(uint32_t) shards; } Hello;
 *     const Schema hello_schema = SCHEMA(Hello, FIELD(Hello, term), FIELD(Hello, name),
 *                                        FIELD_LIST(Hello, shards, schema_u32));
 */
#pragma once

#include "net/arena.h"

#define LIST(Type)    \
    struct {          \
        Type *items;  \
        size_t count; \
    }

typedef struct Schema Schema;

typedef struct {
    const char *name;
    size_t offset;
    const Schema *schema;
    bool is_list; /* The member is a LIST of `schema`. */
} Field;

struct Schema {
    enum {
        SCHEMA_BOOL,
        SCHEMA_UNSIGNED,
        SCHEMA_SIGNED,
        SCHEMA_SLICE,
        SCHEMA_STRUCT
    } kind;
    size_t size;
    const Field *fields; /* SCHEMA_STRUCT only; ends with a field that has no name. */
};

extern const Schema schema_bool, schema_u8, schema_u16, schema_u32, schema_u64, schema_i32,
    schema_i64, schema_slice;

/* clang-format off */
#define SCHEMA(Type, ...) { SCHEMA_STRUCT, sizeof(Type), (const Field[]){ __VA_ARGS__, { 0 } } }

/* A bool, a fixed-width integer, an enum without negative values, or a Slice. */
#define FIELD(Type, member) { #member, offsetof(Type, member), _Generic(((Type *)0)->member, \
    bool: &schema_bool, uint8_t: &schema_u8, uint16_t: &schema_u16, uint32_t: &schema_u32,   \
    uint64_t: &schema_u64, int32_t: &schema_i32, int64_t: &schema_i64, Slice: &schema_slice), false }
#define FIELD_STRUCT(Type, member, schema) { #member, offsetof(Type, member), &(schema), false }
#define FIELD_LIST(Type, member, schema) { #member, offsetof(Type, member), &(schema), true }
/* clang-format on */

void codec_append(GByteArray *out, const Schema *schema, const void *value);
GBytes *codec_encode(const Schema *schema, const void *value);

/* Fills `ret`, whose slices point into `input` and whose lists live in `arena`. The arena may be
 * NULL if the schema has no list. Memory use is bounded by a constant times the input's length.
 * Returns 0, or -EBADMSG for anything but exactly one well-formed value. */
int codec_decode(const Schema *schema, Slice input, Arena *arena, void *ret);
bool codec_needs_arena(const Schema *schema);

/* Appends "name=value ..." for traces and logs. Leaves out zero fields and escapes bytes. */
void codec_describe(GString *out, const Schema *schema, const void *value);
