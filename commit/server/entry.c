#include "commit/server/entry.h"

#include <errno.h>

static const Schema session = SCHEMA(SessionEntry, FIELD(SessionEntry, session),
                                     FIELD(SessionEntry, time), FIELD(SessionEntry, leasing));
static const Schema vote =
    SCHEMA(VoteEntry, FIELD_STRUCT(VoteEntry, txn, txn_id_schema), FIELD(VoteEntry, opened),
           FIELD(VoteEntry, time), FIELD_STRUCT(VoteEntry, part, part_schema),
           FIELD_LIST(VoteEntry, shards, schema_u32), FIELD(VoteEntry, born));
static const Schema promise =
    SCHEMA(PromiseEntry, FIELD_STRUCT(PromiseEntry, txn, txn_id_schema),
           FIELD(PromiseEntry, ballot), FIELD_LIST(PromiseEntry, shards, schema_u32));
static const Schema forget = SCHEMA(ForgetEntry, FIELD_LIST(ForgetEntry, txns, txn_id_schema));
static const Schema list_blob =
    SCHEMA(ListBlobEntry, FIELD_STRUCT(ListBlobEntry, id, blob_id_schema),
           FIELD(ListBlobEntry, size), FIELD(ListBlobEntry, time));
static const Schema unlist_blobs =
    SCHEMA(UnlistBlobsEntry, FIELD_LIST(UnlistBlobsEntry, ids, blob_id_schema));
static const Schema quiet = SCHEMA(QuietEntry, FIELD(QuietEntry, epoch));

static const Schema *const schemas[ENTRY_KINDS] = {
    [ENTRY_SESSION] = &session,
    [ENTRY_CLOSE] = &session,
    [ENTRY_COMMIT] = &vote,
    [ENTRY_VOTE] = &vote,
    [ENTRY_PROMISE] = &promise,
    [ENTRY_OUTCOME] = &settle_schema,
    [ENTRY_FORGET] = &forget,
    [ENTRY_LIST_BLOB] = &list_blob,
    [ENTRY_UNLIST_BLOBS] = &unlist_blobs,
    [ENTRY_QUIET] = &quiet,
};

GBytes *entry_encode(const Entry *entry)
{
    GByteArray *out = g_byte_array_sized_new(256);
    uint8_t kind = (uint8_t)entry->kind;
    g_byte_array_append(out, &kind, 1);
    /* Every member of the union starts where `session` does. */
    codec_append(out, schemas[kind], &entry->session);
    /* The log keeps entries, and counts their length, so give back the array's spare room. */
    size_t size = out->len;
    return g_bytes_new_take(g_realloc(g_byte_array_free(out, false), size), size);
}

int entry_decode(Slice bytes, Arena *arena, Entry *ret)
{
    if (bytes.len == 0 || bytes.data[0] >= ENTRY_KINDS || !schemas[bytes.data[0]])
        return -EBADMSG;
    ret->kind = bytes.data[0];
    int r = codec_decode(schemas[ret->kind], slice_of(bytes.data + 1, bytes.len - 1), arena,
                         &ret->session);
    if (r == 0 && (ret->kind == ENTRY_COMMIT || ret->kind == ENTRY_VOTE) &&
        !part_is_valid(&ret->vote.part))
        return -EBADMSG;
    return r;
}
