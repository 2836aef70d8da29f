/* commit/server/uploads.h: a leader lists new blobs once a majority holds them, and unlists those
 * that nothing refers to.
 *
 * I1. A YES that adds a reference finds the blob listed, and no blob is unlisted under such a vote.
 */
#pragma once

#include "commit/server/shard.h"

Uploads *uploads_new(Shard *shard);
/* Call after freeing the store. */
void uploads_free(Uploads *uploads);

void uploads_on_upload(Shard *shard, Message *request);
void uploads_tick(Shard *shard);
