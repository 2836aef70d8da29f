/* net/rpc.h: typed messages, and requests with deadlines, between the processes of one cluster.
 *
 * I1. A message may be lost, late, repeated or reordered. Protocols above must bear all four.
 * I2. A call's callback runs exactly once, unless it is cancelled, and never inside peer_call().
 * I3. Nothing is resent here: only the caller knows whether that is safe. */
#pragma once

#include "net/codec.h"
#include "net/loop.h"

#define MESSAGE_MAX (16u << 20) /* Body and payload together. */
#define BACKLOG_MAX (32u << 20) /* The send queue of one connection. */

typedef struct Network Network;
typedef struct Endpoint Endpoint;
typedef struct Peer Peer;
typedef struct Call Call;

/* Ids are part of the wire protocol. storage/ has 16 to 47, and commit/ 48 to 95. */
typedef struct {
    uint8_t id;
    const char *name;
    const Schema *body;
    const Schema *reply; /* NULL for a one-way message. */
} MessageType;

/* A received message or reply. Take a reference to keep it past the callback. */
typedef struct {
    const MessageType *type;
    const void *body;
    GBytes *payload; /* Bulk data that travels beside the body, uncopied. NULL if none. */
    Peer *from;
} Message;

Message *message_ref(Message *message);
void message_unref(Message *message);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Message, message_unref)

/* Answers a request, now or later, at most once. Does nothing if its connection is gone. If the
 * reply is too large or the queue is full, the call fails with -EMSGSIZE or -ENOBUFS. */
void message_reply(Message *request, const void *reply, GBytes *payload);

/* Borrows `loop` and `network`. Freeing it cancels its calls and drops what is not yet written. */
Endpoint *endpoint_new(Loop *loop, Network *network);
void endpoint_free(Endpoint *endpoint);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Endpoint, endpoint_free)
Loop *endpoint_loop(Endpoint *endpoint);

/* `address` is HOST:PORT. On failure sets a G_FILE_ERROR whose message names the cause. */
bool endpoint_listen(Endpoint *endpoint, const char *address, GError **error);

/* One handler for each type; NULL removes it. A request without a handler fails at its caller. */
typedef void (*MessageHandler)(Message *message, void *context);
void endpoint_handle(Endpoint *endpoint, const MessageType *type, MessageHandler handler,
                     void *context);

/* Tells of each established connection that ends, whichever side made it. */
typedef void (*PeerLost)(Peer *peer, void *context);
void endpoint_watch(Endpoint *endpoint, PeerLost lost, void *context);
void endpoint_unwatch(Endpoint *endpoint, PeerLost lost, void *context);

/* Each lane is a connection of its own, so that blobs never queue ahead of a heartbeat. */
typedef enum {
    LANE_CONTROL,
    LANE_BULK,
} Lane;

/* The endpoint's one peer for this address and lane, valid as long as the endpoint. It connects
 * on first use, and again on use after a failure, with a back-off of at most 200 ms. */
Peer *endpoint_peer(Endpoint *endpoint, const char *address, Lane lane);

/* Keeps Message.from for later sends. A peer that connected to us is never reconnected. */
Peer *peer_ref(Peer *peer);
void peer_unref(Peer *peer);

bool peer_is_connected(const Peer *peer);
/* Bytes that are queued and not yet written. */
size_t peer_backlog(const Peer *peer);
/* Why the last connection failed, in words for a person, or NULL. */
const char *peer_failure(const Peer *peer);

/* Queues a one-way message, also while connecting. All that a turn queues leaves in one write.
 * Returns 0, -ENOTCONN during a back-off, -ENOBUFS if the queue is full, or -EMSGSIZE. */
int peer_send(Peer *peer, const MessageType *type, const void *body, GBytes *payload);

/* `error` is 0 with a reply. Otherwise `reply` is NULL and `error` is one of peer_send()'s, or
 * -ETIMEDOUT, -ECONNREFUSED, -ECONNRESET, -EKEYREJECTED (wrong key or cluster), -EPROTONOSUPPORT
 * (unknown version), -EOPNOTSUPP (no handler) or -EBADMSG. The request may have been carried out.
 */
typedef void (*ReplyHandler)(int error, Message *reply, void *context);

/* The result is valid until `handler` is called. */
Call *peer_call(Peer *peer, const MessageType *type, const void *body, GBytes *payload,
                Micros timeout, ReplyHandler handler, void *context);
void call_cancel(Call *call);
