/* Gathering, writing and syncing frames. */
#include <errno.h>

#include "net/checksum.h"
#include "storage/journal_internal.h"

/* A larger buffer is given back after its write. */
#define FRAME_BUFFER_KEPT (1u << 20)

enum {
    AT_POSITION = 0,
    AT_RUN = 8,
    AT_SYNCED = 16,
    AT_LENGTH = 24,
    AT_BODY_CHECKSUM = 32,
    AT_CHECKSUM = 40,
};

const Schema journal_anchor_schema =
    SCHEMA(JournalAnchor, FIELD(JournalAnchor, salt), FIELD(JournalAnchor, segment_bytes),
           FIELD(JournalAnchor, run), FIELD(JournalAnchor, start), FIELD(JournalAnchor, synced));

void frame_header_encode(const Journal *journal, const FrameHeader *header, uint8_t *to)
{
    store_be64(to + AT_POSITION, header->position);
    store_be64(to + AT_RUN, header->run);
    store_be64(to + AT_SYNCED, header->synced);
    store_be64(to + AT_LENGTH, header->length);
    store_be64(to + AT_BODY_CHECKSUM, header->body_checksum);
    store_be64(to + AT_CHECKSUM, checksum(slice_of(to, AT_CHECKSUM), journal->anchor.salt));
}

bool frame_header_decode(const Journal *journal, const uint8_t *from, FrameHeader *ret)
{
    if (load_be64(from + AT_CHECKSUM) !=
        checksum(slice_of(from, AT_CHECKSUM), journal->anchor.salt))
        return false;
    *ret = (FrameHeader){
        .position = load_be64(from + AT_POSITION),
        .run = load_be64(from + AT_RUN),
        .synced = load_be64(from + AT_SYNCED),
        .length = load_be64(from + AT_LENGTH),
        .body_checksum = load_be64(from + AT_BODY_CHECKSUM),
    };
    return true;
}

void journal_free(Journal *journal)
{
    if (!journal)
        return;
    g_byte_array_unref(journal->frame);
    g_ptr_array_unref(journal->live);
    g_ptr_array_unref(journal->spare);
    g_ptr_array_unref(journal->sync.files);
    segment_free(journal->preparing.segment);
    g_free(journal);
}

JournalAnchor journal_anchor(const Journal *journal)
{
    return journal->anchor;
}

uint64_t journal_end(const Journal *journal)
{
    return journal->end;
}

uint64_t journal_last_frame(const Journal *journal)
{
    return journal->last_frame;
}

int journal_make_room(Journal *journal, size_t bytes)
{
    if (journal->error)
        return -EIO;
    uint64_t limit = journal->end + frame_padded(journal->frame->len + bytes) + FRAME_HEADER_BYTES;
    int r = segments_claim(journal, limit);
    return r == -EDQUOT ? -ENOSPC : r < 0 && r != -ENOSPC ? -EIO : r;
}

void journal_add(Journal *journal, const Schema *schema, const void *record)
{
    GByteArray *frame = journal->frame;
    size_t at = frame->len;

    g_byte_array_set_size(frame, at + RECORD_PREFIX_BYTES);
    codec_append(frame, schema, record);
    uint32_t length = GUINT32_TO_BE(frame->len - at - RECORD_PREFIX_BYTES);
    memcpy(frame->data + at, &length, sizeof length);
}

static void seal_frame(Journal *journal)
{
    GByteArray *frame = journal->frame;
    size_t used = frame->len;
    size_t padded = frame_padded(used);
    Slice body = slice_of(frame->data + FRAME_HEADER_BYTES, used - FRAME_HEADER_BYTES);
    FrameHeader header = {
        .position = journal->end,
        .run = journal->anchor.run,
        .synced = journal->anchor.synced,
        .length = body.len,
        .body_checksum = checksum(body, 0),
    };
    FrameHeader mark = header;

    mark.position += padded;
    mark.length = FRAME_END_MARK;
    g_byte_array_set_size(frame, padded + FRAME_HEADER_BYTES);
    memset(frame->data + used, 0, padded - used);
    frame_header_encode(journal, &header, frame->data);
    frame_header_encode(journal, &mark, frame->data + padded);
}

int journal_write_frame(Journal *journal)
{
    seal_frame(journal);
    if (!journal->error)
        journal->error = segments_write(journal, journal->end, slice_of_array(journal->frame));
    if (!journal->error) {
        journal->last_frame = journal->end;
        journal->end += journal->frame->len - FRAME_HEADER_BYTES;
    }

    if (journal->frame->len > FRAME_BUFFER_KEPT) {
        g_byte_array_unref(journal->frame);
        journal->frame = g_byte_array_new();
    }
    g_byte_array_set_size(journal->frame, FRAME_HEADER_BYTES);
    return journal->error;
}

int journal_write(Journal *journal)
{
    return journal->frame->len > FRAME_HEADER_BYTES ? journal_write_frame(journal) : journal->error;
}

static void sync_prepare(Journal *journal)
{
    g_ptr_array_set_size(journal->sync.files, 0);
    segments_list_files(journal, journal->anchor.synced, journal->sync.files);
    journal->sync.through = journal->end;
    journal->sync.error = journal->error;
    journal->sync.directory = journal->directory_changed;
    journal->directory_changed = false;
}

static void sync_work(void *context)
{
    Journal *journal = context;
    int r = journal->sync.error;

    for (size_t i = 0; r == 0 && i < journal->sync.files->len; i++)
        r = disk_sync(journal->sync.files->pdata[i]);
    if (r == 0 && journal->sync.directory)
        r = disk_sync_directory(journal->disk, JOURNAL_DIRECTORY);
    journal->sync.error = r;
}

static int sync_conclude(Journal *journal)
{
    if (journal->sync.error < 0)
        journal->error = journal->sync.error;
    else
        journal->anchor.synced = journal->sync.through;
    return journal->sync.error;
}

static void sync_done(void *context)
{
    Journal *journal = context;
    JournalDone done = journal->sync.done;

    journal->sync.done = NULL;
    done(sync_conclude(journal), journal->sync.context);
}

void journal_sync(Journal *journal, JournalDone done, void *context)
{
    g_assert(!journal->sync.done);
    journal->sync.done = done;
    journal->sync.context = context;
    sync_prepare(journal);
    loop_offload(journal->loop, WORK_JOURNAL, sync_work, sync_done, journal);
}

/* After a failed sync the kernel may hold these bytes as clean, and never write them. */
static int rewrite_unsynced(Journal *journal)
{
    g_autofree uint8_t *buffer = g_malloc(FRAME_BUFFER_KEPT);

    for (uint64_t at = journal->anchor.synced; at < journal->end; at += FRAME_BUFFER_KEPT) {
        size_t length = MIN(FRAME_BUFFER_KEPT, journal->end - at);
        int r = segments_read(journal, at, buffer, length);
        if (r == 0)
            r = segments_write(journal, at, slice_of(buffer, length));
        if (r < 0)
            return r;
    }
    return segments_relabel(journal, journal->anchor.synced);
}

int journal_mend(Journal *journal)
{
    if (!journal->error)
        journal->error = segments_restore(journal);
    return journal_write_frame(journal);
}

int journal_resume(Journal *journal)
{
    journal->error = segments_cut(journal);
    if (!journal->error)
        journal->error = rewrite_unsynced(journal);
    /* I2: from this frame on, those of earlier runs are stale. */
    if (journal_write_frame(journal) < 0)
        return journal->error;

    sync_prepare(journal);
    sync_work(journal);
    return sync_conclude(journal);
}
