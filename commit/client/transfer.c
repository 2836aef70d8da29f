/* commit/client/transfer.c: blobs go to a shard's leader, and come from any of its members. */
#include "commit/client/state.h"

#include <errno.h>

#define READ_TIMEOUT (2 * SECONDS)
#define READ_TIMEOUT_MAX (16 * SECONDS)
#define READ_PAUSE (20 * MILLISECONDS)

typedef struct {
    Activity activity;
    Client *client;
    UploadRequest request;
    Errand errand;
    Timer *deadline;
    ClientDone done;
    void *context;
} Upload;

static void upload_free(Activity *activity)
{
    Upload *upload = (Upload *)activity;
    activity_end(upload->client, activity);
    errand_withdraw(&upload->errand);
    g_bytes_unref(upload->errand.payload);
    timer_free(upload->deadline);
    g_free(upload);
}

static void upload_finish(Upload *upload, int error)
{
    ClientDone done = upload->done;
    void *context = upload->context;
    upload_free(&upload->activity);
    done(error, context);
}

static void upload_timed_out(void *upload)
{
    upload_finish(upload, -EIO);
}

static void upload_answered(Message *reply, void *upload)
{
    Status status = ((const Answer *)reply->body)->status;
    upload_finish(upload, status == STATUS_OK ? 0 : status == STATUS_NO_SPACE ? -ENOSPC : -EIO);
}

BlobAddress client_put_blob(Client *client, uint32_t shard, GBytes *data, ClientDone done,
                            void *context)
{
    g_assert(g_bytes_get_size(data) > 0 && g_bytes_get_size(data) <= BLOB_SIZE_MAX);
    Upload *upload = g_new(Upload, 1);
    *upload = (Upload){
        .client = client,
        .request.id = { client->id, ++client->blob_serial },
        .errand = { &message_upload, &upload->request.caller, g_bytes_ref(data), upload_answered,
                    .context = upload },
        .deadline = timer_new(client->loop, upload_timed_out, upload),
        .done = done,
        .context = context,
    };
    activity_begin(client, &upload->activity, upload_free);
    timer_start(upload->deadline, client->config.timeout);
    route_send(client_route(client, shard), &upload->errand);
    return (BlobAddress){ shard, upload->request.id };
}

typedef struct {
    Activity activity;
    Route *route;
    BlobRead request;
    size_t member;
    size_t tries;
    unsigned lacking; /* A bit for each member whose last answer was that it has no good copy. */
    Call *call;
    Micros timeout;
    Micros deadline;
    Timer *pause;
    BlobDone done;
    void *context;
} Download;

static void download_free(Activity *activity)
{
    Download *download = (Download *)activity;
    activity_end(download->route->client, activity);
    g_clear_pointer(&download->call, call_cancel);
    timer_free(download->pause);
    g_free(download);
}

static void download_finish(Download *download, GBytes *data)
{
    BlobDone done = download->done;
    void *context = download->context;
    download_free(&download->activity);
    done(data ? 0 : -EIO, data, context);
}

static void download_answered(int error, Message *reply, void *context)
{
    Download *download = context;
    Route *route = download->route;
    download->call = NULL;
    int refusal = error == 0 ? ((const BlobReadReply *)reply->body)->error : -EAGAIN;
    if (refusal == 0 && reply->payload &&
        g_bytes_get_size(reply->payload) == download->request.length) {
        route->blob_source = download->member;
        download_finish(download, reply->payload);
        return;
    }

    size_t members = route->placement->count;
    download->lacking &= ~(1U << download->member);
    download->lacking |= (unsigned)(refusal != -EAGAIN) << download->member;
    if (download->lacking == (1U << members) - 1 ||
        loop_now(route->client->loop) >= download->deadline) {
        download_finish(download, NULL);
        return;
    }
    if (error == -ETIMEDOUT)
        download->timeout = MIN(2 * download->timeout, READ_TIMEOUT_MAX);
    download->member = (download->member + 1) % members;
    timer_start(download->pause, ++download->tries % members == 0 ? READ_PAUSE : 0);
}

static void download_ask(void *context)
{
    Download *download = context;
    Micros left = download->deadline - loop_now(download->route->client->loop);
    download->call =
        peer_call(route_peer(download->route, download->member, LANE_BULK), &message_blob_read,
                  &download->request, NULL, CLAMP(left, READ_PAUSE, download->timeout),
                  download_answered, download);
}

void client_get_blob(Client *client, BlobAddress blob, uint32_t offset, uint32_t length,
                     BlobDone done, void *context)
{
    g_assert(length > 0);
    Route *route = client_route(client, blob.shard);
    Download *download = g_new(Download, 1);
    *download = (Download){
        .route = route,
        .request = { blob.shard, blob.id, offset, length },
        .member = route->blob_source,
        .timeout = READ_TIMEOUT,
        .deadline = loop_now(client->loop) + client->config.timeout,
        .pause = timer_new(client->loop, download_ask, download),
        .done = done,
        .context = context,
    };
    activity_begin(client, &download->activity, download_free);
    download_ask(download);
}
