#include "commit/cluster_scrub.h"

#include <errno.h>

#define POLL_INTERVAL (100 * MILLISECONDS)
#define POLL_TIMEOUT (2 * SECONDS)
#define POLL_ATTEMPTS 4

typedef struct {
    ClusterScrub *scrub;
    uint32_t node;
    Peer *peer;
    Timer *timer;
    Call *call;
    unsigned failures; /* In a row. */
    Message *reply;
    char *failure;
} Poll;

struct ClusterScrub {
    Poll *polls;
    size_t count;
    size_t unfinished;
    Callback done;
    void *context;
};

static char *describe_failure(const Peer *peer, int error)
{
    const char *failure = peer_is_connected(peer) ? NULL : peer_failure(peer);
    return g_strdup(error == -ETIMEDOUT ? "no answer in time"
                    : failure           ? failure
                                        : g_strerror(-error));
}

/* Returns whether this node's part is over. */
static bool take_answer(Poll *poll, int error, Message *reply)
{
    if (error < 0) {
        if (++poll->failures == POLL_ATTEMPTS)
            poll->failure = describe_failure(poll->peer, error);
        return poll->failure != NULL;
    }
    const ScrubReport *report = reply->body;
    if (report->node != poll->node) {
        poll->failure = g_strdup_printf("node %u answers at this address", report->node);
        return true;
    }
    poll->failures = 0;
    g_clear_pointer(&poll->reply, message_unref);
    poll->reply = message_ref(reply);
    return report->finished;
}

static void answered(int error, Message *reply, void *context)
{
    Poll *poll = context;
    ClusterScrub *scrub = poll->scrub;

    poll->call = NULL;
    if (!take_answer(poll, error, reply))
        timer_start(poll->timer, POLL_INTERVAL << poll->failures);
    else if (--scrub->unfinished == 0)
        scrub->done(scrub->context);
}

static void ask(void *context)
{
    Poll *poll = context;
    ScrubRequest request = { .start = !poll->reply };
    poll->call =
        peer_call(poll->peer, &message_scrub, &request, NULL, POLL_TIMEOUT, answered, poll);
}

ClusterScrub *cluster_scrub_new(Endpoint *endpoint, const Cluster *cluster, Callback done,
                                void *context)
{
    ClusterScrub *scrub = g_new(ClusterScrub, 1);
    size_t count = cluster->node_count;

    *scrub = (ClusterScrub){ g_new(Poll, count), count, count, done, context };
    for (size_t i = 0; i < count; i++) {
        Poll *poll = &scrub->polls[i];
        *poll = (Poll){
            .scrub = scrub,
            .node = cluster->nodes[i].node,
            .peer = endpoint_peer(endpoint, cluster->nodes[i].address, LANE_CONTROL),
            .timer = timer_new(endpoint_loop(endpoint), ask, poll),
        };
        ask(poll);
    }
    return scrub;
}

void cluster_scrub_free(ClusterScrub *scrub)
{
    for (Poll *poll = scrub->polls; poll < scrub->polls + scrub->count; poll++) {
        g_clear_pointer(&poll->call, call_cancel);
        g_clear_pointer(&poll->reply, message_unref);
        timer_free(poll->timer);
        g_free(poll->failure);
    }
    g_free(scrub->polls);
    g_free(scrub);
}

NodeScrub cluster_scrub_node(const ClusterScrub *scrub, uint32_t node)
{
    const Poll *poll = &scrub->polls[node - 1];
    return (NodeScrub){ poll->reply ? poll->reply->body : NULL, poll->failure };
}
