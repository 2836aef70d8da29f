/* storage/blob_checker.c: reads each listed blob in full, for a scrub. */
#include <errno.h>

#include "storage/blob_internal.h"

static bool take_first(BlobId id, const BlobInfo *info, void *context)
{
    BlobCheck *check = context;
    check->found = true;
    check->id = id;
    check->size = info->size;
    return false;
}

static void check_work(void *context)
{
    Blobs *blobs = context;
    BlobCheck *check = &blobs->check;
    g_autoptr(GBytes) bytes = NULL;
    check->error = blob_file_read(&blobs->directory, check->id, 0, check->size, &bytes);
}

static void check_done(void *context)
{
    Blobs *blobs = context;
    const BlobCheck *check = &blobs->check;
    BlobInfo info;

    /* The blob may have been unlisted meanwhile, or its copy may be on its way. */
    bool faulty = check->error < 0 && check->error != -EPROTONOSUPPORT &&
                  blobs_lookup(blobs, check->id, &info) == 0 &&
                  !blob_being_written(blobs, check->id);
    if (faulty) {
        blobs_complain(blobs, check->id, "read", check->error);
        blobs_file_lost(blobs, check->id, check->error != -ENOENT);
    }
    check->done(faulty, check->size, check->context);
}

int blobs_check_next(Blobs *blobs, BlobCursor *cursor, BlobChecked done, void *context)
{
    BlobCheck *check = &blobs->check;
    *check = (BlobCheck){ .done = done, .context = context };
    int r = catalogue_scan_after(blobs, cursor->begun ? &cursor->last : NULL, take_first, check);
    if (r < 0 || !check->found)
        return r < 0 ? r : -ENOENT;

    *cursor = (BlobCursor){ true, check->id };
    loop_offload(blobs->store->loop, WORK_BULK, check_work, check_done, blobs);
    return 0;
}
