/* fs/fuse/request.h: a request from the kernel until it is answered, and the mount that it is for.
 *
 * I1. Each request gets exactly one reply.
 * I2. A caller that is interrupted need not wait for the cluster. Its request is answered with
 *     EINTR and becomes an orphan, whose operation is cancelled or else runs its course. */
#pragma once

#include "fs/fuse/custody.h"
#include "fs/fuse/kernel_cache.h"
#include "fs/fuse/mount.h"

struct Mount {
    Loop *loop;
    Fs *fs;
    bool atomic;
    uint32_t tag; /* See KernelFile. */
    Nodes *nodes;
    KernelCache *cache;
    Proc *proc;
    GQueue requests;
    GQueue open_files;
    GQueue open_directories;
    GHashTable *replacers; /* See open.c. */

    /* For mount.c. */
    struct fuse_session *session;
    struct fuse_buf buffer;
    struct event *event;
    bool initialized;
    Timer *stop_timer;
    Timer *end_timer;
    bool ending;
    Callback ended;
    void *context;
};

typedef struct {
    GList link;
    Handle *handle;
    Node *node;
    int access; /* O_RDONLY, O_WRONLY or O_RDWR. */
    bool direct;
    pid_t opener;      /* A process, if it may write. 0 if unknown. */
    bool others_wrote; /* Some other process has, or the kernel for a mapping. */
    Custody custody;   /* While the handle is replacing. */
} OpenFile;

typedef struct Request Request;
/* Answers the request, or takes it a step further. It is not called for an orphan. */
typedef void (*Reply)(Request *request, const Outcome *outcome);

struct Request {
    Mount *mount;
    fuse_req_t req; /* NULL for an orphan. */
    Caller caller;
    Node *node;
    struct fuse_file_info info;

    /* Kept for the reply; each kind of request uses a few. */
    Place place;
    Place destination;
    fuse_ino_t destination_node;
    size_t size;
    uint64_t offset;
    Attr attr;
    Handle *handle; /* Opened, and not yet given to the kernel. */
    uint32_t opener;
    fuse_ino_t created;

    /* For request.c. */
    GList link;
    Op *op;
    Reply reply;
    Micros started_at;
    bool waits_by_design; /* So any signal ends it at once. */
    bool cancelled;
    Timer *timer;
    char *names[2];
};

/* Returns NULL, having answered, if the node is unknown. `info` may be NULL. */
Request *request_new(fuse_req_t req, fuse_ino_t node, const struct fuse_file_info *info);
/* The same, and sets `place` to that name in the node. */
Request *request_new_at(fuse_req_t req, fuse_ino_t directory, const char *name);
/* Sets `destination`. Returns false, having answered, if that fails. */
bool request_set_destination(Request *request, fuse_ino_t directory, const char *name);

/* An operation whose outcome goes to `reply`. */
Op *request_op(Request *request, Reply reply);

/* Answers with 0 or a negative errno, and frees the request. */
void request_finish(Request *request, int result);
/* Finishes it and returns true if the outcome is an error. */
bool request_failed(Request *request, const Outcome *outcome);
/* After any other fuse_reply_*(). */
void request_free(Request *request);
/* For a callback other than a Reply: frees an orphan and returns true. */
bool request_is_gone(Request *request);

void reply_status(Request *request, const Outcome *outcome);

/* Makes orphans of all requests, and answers them with `error`. */
void requests_abort(Mount *mount, int error);

/* Lets go of a handle in the background. If it opened a draft, a `reason` abandons that. */
void handle_discard(Mount *mount, Handle *handle, int reason);

/* What `fh` holds. */
void *request_file(const Request *request);
