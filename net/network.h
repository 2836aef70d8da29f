/* net/network.h: the seam between rpc.c and what carries its frames: TCP, or the simulator.
 *
 * I1. No event is reported inside an operation. An event's handler may use any operation.
 * I2. A frame leaves only after the turn-end timers of the turn that sent it.
 * I3. A link's owner closes it exactly once, also after `failed`, and hears nothing afterwards. */
#pragma once

#include "net/rpc.h"

/* The values are part of the wire protocol. */
typedef enum {
    FRAME_MESSAGE,
    FRAME_REQUEST,
    FRAME_REPLY,
    FRAME_REFUSAL, /* In place of a reply. The body is one byte that says why. */
    FRAME_KINDS,
} FrameKind;

/* Its body and payload are borrowed. */
typedef struct {
    FrameKind kind;
    uint8_t type_id;
    uint64_t call_id;
    Slice body;
    GBytes *payload;
    const MessageType *type; /* For traces: known to the sender only, and not in a refusal. */
} Frame;

static inline size_t frame_content_size(const Frame *frame)
{
    return frame->body.len + slice_of_bytes(frame->payload).len;
}

typedef struct {
    /* Only for a link from `connect`: one that is accepted is open already. */
    void (*opened)(void *owner);
    void (*received)(const Frame *frame, void *owner);
    /* `error` is one that rpc.h lists for a call, and `reason` is for a person. */
    void (*failed)(int error, const char *reason, void *owner);
} LinkEvents;

/* One connection: the first member of an implementation's own struct. Whoever gets a link fills
 * this in at once. */
typedef struct {
    const LinkEvents *events;
    void *owner;
} Link;

typedef void (*LinkAccepted)(Link *link, void *context);

/* The first member of an implementation's own struct. */
typedef struct {
    LinkAccepted accepted;
    void *context;
} Listener;

typedef struct {
    Listener *(*listen)(Network *network, const char *address, Listener handler, GError **error);
    void (*unlisten)(Listener *listener);

    Link *(*connect)(Network *network, const char *address);
    /* Queues the frame, also before `opened`. The caller bounds the backlog. */
    void (*send)(Link *link, const Frame *frame);
    size_t (*backlog)(const Link *link);
    /* Drops what is still queued: to write it now would break I2. */
    void (*close)(Link *link);
} NetworkOps;

/* The first member of an implementation's own struct. */
struct Network {
    const NetworkOps *ops;
};
