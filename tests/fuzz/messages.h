/* tests/fuzz/messages.h: the types of message that the targets try. */
#pragma once

#include "commit/survey.h"
#include "commit/wire.h"
#include "tests/fuzz/storage_parsers.h"

static inline const MessageType *choose_message_type(uint8_t choice)
{
    static const MessageType *const types[] = {
        &message_renew,   &message_read,      &message_vote,         &message_sync,
        &message_upload,  &message_close,     &message_revoke,       &message_decide,
        &message_abort,   &message_fence,     &message_report,       &message_prepare,
        &message_promise, &message_settle,    &message_ask_finished, &message_finished,
        &message_status,  &message_blob_read,
    };
    size_t which = choice % (G_N_ELEMENTS(types) + STORAGE_MESSAGE_TYPES);
    return which < G_N_ELEMENTS(types) ? types[which]
                                       : storage_message_type(which - G_N_ELEMENTS(types));
}
