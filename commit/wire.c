#include "commit/wire.h"

const Schema txn_id_schema = SCHEMA(TxnId, FIELD(TxnId, session), FIELD(TxnId, serial));

guint txn_id_hash(gconstpointer id)
{
    const TxnId *txn = id;
    return (guint)(txn->session ^ txn->serial);
}

gboolean txn_id_equal(gconstpointer a, gconstpointer b)
{
    return memcmp(a, b, sizeof(TxnId)) == 0;
}

static const Schema caller =
    SCHEMA(Caller, FIELD(Caller, shard), FIELD(Caller, term), FIELD(Caller, session),
           FIELD(Caller, opened), FIELD(Caller, lease), FIELD(Caller, tick));
static const Schema answer =
    SCHEMA(Answer, FIELD(Answer, status), FIELD(Answer, leader), FIELD(Answer, term));
static const Schema release = SCHEMA(Release, FIELD(Release, group), FIELD(Release, tick));
static const Schema sync_state =
    SCHEMA(SyncState, FIELD(SyncState, complete), FIELD(SyncState, overruled));
static const Schema plain_reply = SCHEMA(PlainReply, FIELD_STRUCT(PlainReply, answer, answer));

static const Schema renew_request = SCHEMA(RenewRequest, FIELD_STRUCT(RenewRequest, caller, caller),
                                           FIELD_LIST(RenewRequest, released, release),
                                           FIELD_LIST(RenewRequest, reserved, schema_u64),
                                           FIELD_LIST(RenewRequest, voting, schema_u64));
static const Schema renew_reply =
    SCHEMA(RenewReply, FIELD_STRUCT(RenewReply, answer, answer), FIELD(RenewReply, opened),
           FIELD(RenewReply, epoch), FIELD(RenewReply, lapsed_index),
           FIELD_STRUCT(RenewReply, sync, sync_state));

static const Schema query = SCHEMA(Query, FIELD_STRUCT(Query, span, span_schema),
                                   FIELD(Query, rows), FIELD(Query, bytes), FIELD(Query, hint));
static const Schema item = SCHEMA(Item, FIELD(Item, name), FIELD(Item, value));
static const Schema query_result =
    SCHEMA(QueryResult, FIELD(QueryResult, answered), FIELD(QueryResult, leased),
           FIELD(QueryResult, end), FIELD_LIST(QueryResult, items, item));
static const Schema read_request =
    SCHEMA(ReadRequest, FIELD_STRUCT(ReadRequest, caller, caller), FIELD(ReadRequest, epoch),
           FIELD_LIST(ReadRequest, queries, query), FIELD_LIST(ReadRequest, checks, check_schema));
static const Schema read_reply =
    SCHEMA(ReadReply, FIELD_STRUCT(ReadReply, answer, answer), FIELD(ReadReply, index),
           FIELD_LIST(ReadReply, results, query_result));

static const Schema vote_request = SCHEMA(
    VoteRequest, FIELD_STRUCT(VoteRequest, caller, caller), FIELD(VoteRequest, serial),
    FIELD_LIST(VoteRequest, shards, schema_u32), FIELD_STRUCT(VoteRequest, part, part_schema),
    FIELD(VoteRequest, epoch), FIELD(VoteRequest, born), FIELD(VoteRequest, after),
    FIELD(VoteRequest, durable), FIELD(VoteRequest, overruled));
static const Schema vote_reply =
    SCHEMA(VoteReply, FIELD_STRUCT(VoteReply, answer, answer), FIELD(VoteReply, time),
           FIELD(VoteReply, index), FIELD(VoteReply, leased), FIELD(VoteReply, owner));

static const Schema sync_request =
    SCHEMA(SyncRequest, FIELD_STRUCT(SyncRequest, caller, caller), FIELD(SyncRequest, index));
static const Schema sync_reply = SCHEMA(SyncReply, FIELD_STRUCT(SyncReply, answer, answer),
                                        FIELD_STRUCT(SyncReply, sync, sync_state));
static const Schema upload_request =
    SCHEMA(UploadRequest, FIELD_STRUCT(UploadRequest, caller, caller),
           FIELD_STRUCT(UploadRequest, id, blob_id_schema));
static const Schema close_request =
    SCHEMA(CloseRequest, FIELD_STRUCT(CloseRequest, caller, caller));

static const Schema revoke_request = SCHEMA(RevokeRequest, FIELD(RevokeRequest, shard),
                                            FIELD_LIST(RevokeRequest, writes, write_schema));
static const Schema revoke_reply =
    SCHEMA(RevokeReply, FIELD(RevokeReply, objects), FIELD(RevokeReply, reserving),
           FIELD_LIST(RevokeReply, released, release));

static const Schema decide_request = SCHEMA(
    DecideRequest, FIELD(DecideRequest, shard), FIELD_STRUCT(DecideRequest, txn, txn_id_schema),
    FIELD(DecideRequest, index), FIELD(DecideRequest, time));
static const Schema decide_reply = SCHEMA(DecideReply, FIELD(DecideReply, verdict));
static const Schema abort_notice =
    SCHEMA(AbortNotice, FIELD(AbortNotice, shard), FIELD_STRUCT(AbortNotice, txn, txn_id_schema));

static const Schema fence = SCHEMA(Fence, FIELD(Fence, shard),
                                   FIELD_STRUCT(Fence, txn, txn_id_schema), FIELD(Fence, index));
static const Schema report =
    SCHEMA(Report, FIELD(Report, shard), FIELD_STRUCT(Report, txn, txn_id_schema),
           FIELD(Report, node), FIELD(Report, heard), FIELD(Report, time));
static const Schema prepare = SCHEMA(
    Prepare, FIELD(Prepare, shard), FIELD_STRUCT(Prepare, txn, txn_id_schema),
    FIELD(Prepare, proposer), FIELD(Prepare, ballot), FIELD_LIST(Prepare, shards, schema_u32));
const Schema decision_schema = SCHEMA(Decision, FIELD(Decision, outcome), FIELD(Decision, time),
                                      FIELD(Decision, chosen), FIELD(Decision, doubtful));
static const Schema promise =
    SCHEMA(Promise, FIELD(Promise, shard), FIELD_STRUCT(Promise, txn, txn_id_schema),
           FIELD(Promise, from), FIELD(Promise, ballot), FIELD(Promise, outbid_by),
           FIELD_STRUCT(Promise, known, decision_schema));
const Schema settle_schema =
    SCHEMA(Settle, FIELD(Settle, shard), FIELD_STRUCT(Settle, txn, txn_id_schema),
           FIELD(Settle, ballot), FIELD_STRUCT(Settle, decision, decision_schema));
static const Schema finished = SCHEMA(Finished, FIELD(Finished, shard), FIELD(Finished, from),
                                      FIELD_LIST(Finished, txns, txn_id_schema));

/* 48 is message_status, in survey.c. */
const MessageType message_renew = { 49, "renew", &renew_request, &renew_reply };
const MessageType message_read = { 50, "read", &read_request, &read_reply };
const MessageType message_vote = { 51, "vote", &vote_request, &vote_reply };
const MessageType message_sync = { 52, "sync", &sync_request, &sync_reply };
const MessageType message_upload = { 53, "upload", &upload_request, &plain_reply };
const MessageType message_close = { 54, "close", &close_request, &plain_reply };
const MessageType message_revoke = { 55, "revoke", &revoke_request, &revoke_reply };
const MessageType message_decide = { 56, "decide", &decide_request, &decide_reply };
const MessageType message_abort = { 57, "abort", &abort_notice, NULL };
const MessageType message_fence = { 58, "fence", &fence, NULL };
const MessageType message_report = { 59, "report", &report, NULL };
const MessageType message_prepare = { 60, "prepare", &prepare, NULL };
const MessageType message_promise = { 61, "promise", &promise, NULL };
const MessageType message_settle = { 62, "settle", &settle_schema, NULL };
const MessageType message_ask_finished = { 63, "ask-finished", &finished, NULL };
const MessageType message_finished = { 64, "finished", &finished, NULL };

void wire_answer(Message *request, Answer answer_alone)
{
    g_autofree Answer *reply = g_malloc0(request->type->reply->size);
    *reply = answer_alone;
    message_reply(request, reply, NULL);
}
