#include "commit/survey.h"

#include <errno.h>

static const Schema replica_status_schema =
    SCHEMA(ReplicaStatus, FIELD(ReplicaStatus, shard), FIELD(ReplicaStatus, term),
           FIELD(ReplicaStatus, leading), FIELD(ReplicaStatus, recovering),
           FIELD(ReplicaStatus, applied), FIELD(ReplicaStatus, missing_blobs),
           FIELD(ReplicaStatus, in_doubt), FIELD(ReplicaStatus, failure));

static const Schema node_status_schema =
    SCHEMA(NodeStatus, FIELD(NodeStatus, node), FIELD(NodeStatus, total_bytes),
           FIELD(NodeStatus, free_bytes), FIELD_LIST(NodeStatus, replicas, replica_status_schema));

static const Schema status_request_schema = SCHEMA(StatusRequest, FIELD(StatusRequest, node));

const MessageType message_status = { 48, "status", &status_request_schema, &node_status_schema };

typedef struct {
    Survey *survey;
    uint32_t node;
    Peer *peer;
    Call *call;
    Message *reply;
    char *failure;
} Question;

struct Survey {
    Question *questions;
    NodeReport *reports;
    size_t count;
    size_t unanswered;
    SurveyDone done;
    void *context;
};

void survey_cancel(Survey *survey)
{
    for (size_t i = 0; i < survey->count; i++) {
        Question *question = &survey->questions[i];
        g_clear_pointer(&question->call, call_cancel);
        g_clear_pointer(&question->reply, message_unref);
        g_free(question->failure);
    }
    g_free(survey->questions);
    g_free(survey->reports);
    g_free(survey);
}

static char *describe_failure(const Peer *peer, int error)
{
    if (error == -ETIMEDOUT)
        return g_strdup("no answer in time");
    const char *failure = peer_is_connected(peer) ? NULL : peer_failure(peer);
    return g_strdup(failure ? failure : g_strerror(-error));
}

static void answered(int error, Message *reply, void *context)
{
    Question *question = context;
    Survey *survey = question->survey;
    NodeReport *report = &survey->reports[question->node - 1];
    const NodeStatus *status = error < 0 ? NULL : reply->body;

    question->call = NULL;
    if (!status) {
        question->failure = describe_failure(question->peer, error);
    } else if (status->node != question->node) {
        error = -EBADMSG;
        question->failure = g_strdup_printf("node %u answers at this address", status->node);
    } else {
        question->reply = message_ref(reply);
        report->status = status;
    }
    report->error = error;
    report->failure = question->failure;

    if (--survey->unanswered == 0) {
        survey->done(survey->reports, survey->context);
        survey_cancel(survey);
    }
}

Survey *survey_start(Endpoint *endpoint, const Cluster *cluster, Micros timeout, SurveyDone done,
                     void *context)
{
    Survey *survey = g_new(Survey, 1);
    *survey = (Survey){
        .questions = g_new0(Question, cluster->node_count),
        .reports = g_new0(NodeReport, cluster->node_count),
        .count = cluster->node_count,
        .unanswered = cluster->node_count,
        .done = done,
        .context = context,
    };
    for (size_t i = 0; i < cluster->node_count; i++) {
        Question *question = &survey->questions[i];
        StatusRequest request = { .node = cluster->nodes[i].node };
        question->survey = survey;
        question->node = request.node;
        question->peer = endpoint_peer(endpoint, cluster->nodes[i].address, LANE_CONTROL);
        question->call =
            peer_call(question->peer, &message_status, &request, NULL, timeout, answered, question);
    }
    return survey;
}
