#include "fs/fuse/request.h"

/* Programs do not expect EINTR from a disk, so a signal ends only a call that seems stuck. */
#define PATIENCE (1 * SECONDS)
#define SIGNAL_CHECK_INTERVAL (200 * MILLISECONDS)
#define CANCEL_GRACE (100 * MILLISECONDS)

static void answer(Request *request, int result)
{
    bool internal = result == -EUCLEAN || result == -E2BIG;
    fuse_reply_err(g_steal_pointer(&request->req), internal ? EIO : -result);
}

static void interrupt_due(void *context)
{
    Request *request = context;
    if (!request->req)
        return;
    if (request->cancelled) {
        answer(request, -EINTR);
    } else if (request->waits_by_design || proc_is_asked_to_stop((pid_t)request->caller.pid)) {
        request->cancelled = true;
        timer_start(request->timer, CANCEL_GRACE);
        if (request->op)
            op_cancel(request->op);
    } else {
        timer_start(request->timer, SIGNAL_CHECK_INTERVAL);
    }
}

/* Runs under libfuse's lock on the request, where it cannot be answered. */
static void interrupted(G_GNUC_UNUSED fuse_req_t req, void *context)
{
    Request *request = context;
    Loop *loop = request->mount->loop;
    if (request->timer)
        return;
    Micros delay = request->waits_by_design ? 0 : request->started_at + PATIENCE - loop_now(loop);
    request->timer = timer_new(loop, interrupt_due, request);
    timer_start(request->timer, MAX(delay, 0));
}

Request *request_new(fuse_req_t req, fuse_ino_t node, const struct fuse_file_info *info)
{
    Mount *mount = fuse_req_userdata(req);
    const struct fuse_ctx *caller = fuse_req_ctx(req);
    Request *request = g_new(Request, 1);
    *request = (Request){ .mount = mount,
                          .req = req,
                          .caller = { caller->uid, caller->gid, caller->pid },
                          .node = nodes_by_id(mount->nodes, node),
                          .link.data = request,
                          .started_at = loop_now(mount->loop) };
    if (info)
        request->info = *info;
    g_queue_push_tail_link(&mount->requests, &request->link);
    if (!request->node) {
        request_finish(request, -ESTALE);
        return NULL;
    }
    fuse_req_interrupt_func(req, interrupted, request);
    return request;
}

static bool set_place(Request *request, Place *place, char **copy, fuse_ino_t id, const char *name)
{
    const Node *directory = nodes_by_id(request->mount->nodes, id);
    if (!directory || strlen(name) > FILE_NAME_MAX) {
        request_finish(request, directory ? -ENAMETOOLONG : -ESTALE);
        return false;
    }
    *copy = g_strdup(name);
    *place = (Place){ directory->ino, slice_of_string(*copy) };
    return true;
}

Request *request_new_at(fuse_req_t req, fuse_ino_t directory, const char *name)
{
    Request *request = request_new(req, directory, NULL);
    if (!request || !set_place(request, &request->place, &request->names[0], directory, name))
        return NULL;
    return request;
}

bool request_set_destination(Request *request, fuse_ino_t directory, const char *name)
{
    request->destination_node = directory;
    return set_place(request, &request->destination, &request->names[1], directory, name);
}

void request_free(Request *request)
{
    if (request->handle)
        handle_discard(request->mount, request->handle, -EINTR);
    g_queue_unlink(&request->mount->requests, &request->link);
    g_clear_pointer(&request->timer, timer_free);
    g_free(request->names[0]);
    g_free(request->names[1]);
    g_free(request);
}

bool request_is_gone(Request *request)
{
    if (request->req)
        return false;
    request_free(request);
    return true;
}

static void op_done(const Outcome *outcome, void *context)
{
    Request *request = context;
    request->op = NULL;
    if (outcome->handle)
        request->handle = outcome->handle;
    if (!request_is_gone(request))
        request->reply(request, outcome);
}

Op *request_op(Request *request, Reply reply)
{
    request->reply = reply;
    request->op = op_new(request->mount->fs, request->caller, op_done, request);
    return request->op;
}

void request_finish(Request *request, int result)
{
    answer(request, result);
    request_free(request);
}

bool request_failed(Request *request, const Outcome *outcome)
{
    if (outcome->error < 0)
        request_finish(request, outcome->error);
    return outcome->error < 0;
}

void reply_status(Request *request, const Outcome *outcome)
{
    request_finish(request, outcome->error);
}

static Request *first_unanswered(Mount *mount)
{
    for (GList *link = mount->requests.head; link; link = link->next)
        if (((Request *)link->data)->req)
            return link->data;
    return NULL;
}

void requests_abort(Mount *mount, int error)
{
    for (Request *request; (request = first_unanswered(mount));) {
        answer(request, error);
        if (request->op)
            op_cancel(request->op);
    }
}

void handle_discard(Mount *mount, Handle *handle, int reason)
{
    if (reason < 0 && handle_is_replacing(handle))
        handle_spoil(handle, reason);
    fs_release(op_new(mount->fs, (Caller){ 0 }, NULL, NULL), handle);
}

void *request_file(const Request *request)
{
    return (void *)(uintptr_t)request->info.fh; /* NOLINT(performance-no-int-to-ptr) */
}
