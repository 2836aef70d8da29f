/* commit/client/revoke.h: a client answers recalls, and defends the keys that it has reserved.
 *
 * No server stores a reservation. Its holder keeps a watch on the group, so it is asked about every
 * write there, and objects. That is why a reservation ends with its client's lease. */
#pragma once

#include "net/rpc.h"

void revoke_on_request(Message *request, void *client);
