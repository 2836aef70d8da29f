/* commit/server/ledger_state.h: how ledger.c creates, stores and removes what it keeps.
 *
 * In SPACE_STATE, "L" holds the ledger's own fields, "S" and an id a session, and "T" and a TxnId
 * an intent. Intents are stored as they change; sessions, which change with each commit, only at a
 * checkpoint. */
#pragma once

#include "commit/server/ledger.h"

Session *ledger_add_session(Ledger *ledger, uint64_t id, Timestamp opened);
void ledger_remove_session(Ledger *ledger, uint64_t id);

/* Stores a copy of `record`, in place of any with its id. Keeps that one's Progress. */
void ledger_put_intent(Ledger *ledger, const IntentRecord *record);
void ledger_remove_intent(Ledger *ledger, Intent *intent);
