/* Reading the journal back, and telling a torn end from damage. */
#include <errno.h>
#include <inttypes.h>

#include "net/checksum.h"
#include "storage/journal_internal.h"

#define SCAN_CHUNK_BYTES (64u << 10)
#define FRAME_COST_MIN 1024 /* The two reads of a small frame take as long as so many bytes. */

typedef struct {
    Journal *journal;
    const JournalConfig *config;
    GByteArray *body;
    uint64_t run; /* Of the last intact frame. */
    enum {
        AT_FRAME,
        AT_END_MARK,
        AT_RUBBISH,
        AT_HOLE, /* A file is missing or short. */
        AT_UNREADABLE,
        AT_UNKNOWN_RECORD,
    } state;
} Replay;

static bool is_current(const Replay *replay, const uint8_t *bytes, uint64_t position,
                       FrameHeader *ret)
{
    return load_be64(bytes) == position && frame_header_decode(replay->journal, bytes, ret) &&
           ret->run >= replay->run;
}

static bool read_stream(Replay *replay, uint64_t position, uint8_t *buffer, size_t length)
{
    int r = segments_read(replay->journal, position, buffer, length);
    if (r < 0)
        replay->state = r == -ENODATA ? AT_HOLE : AT_UNREADABLE;
    return r == 0;
}

static bool replay_records(const Replay *replay, Slice body, uint64_t position)
{
    while (body.len > 0) {
        uint32_t length;
        if (body.len < RECORD_PREFIX_BYTES)
            return false;
        memcpy(&length, body.data, sizeof length);
        Slice record = slice_of(body.data + RECORD_PREFIX_BYTES, GUINT32_FROM_BE(length));
        if (record.len > body.len - RECORD_PREFIX_BYTES ||
            !replay->config->replay(record, position, replay->config->context))
            return false;
        body = slice_of(record.data + record.len, body.len - RECORD_PREFIX_BYTES - record.len);
    }
    return true;
}

static void replay_frame(Replay *replay)
{
    Journal *journal = replay->journal;
    uint64_t body_at = journal->end + FRAME_HEADER_BYTES;
    uint8_t bytes[FRAME_HEADER_BYTES];
    FrameHeader header;

    replay->state = AT_RUBBISH;
    if (!read_stream(replay, journal->end, bytes, sizeof bytes) ||
        !is_current(replay, bytes, journal->end, &header))
        return;
    if (header.length == FRAME_END_MARK) {
        replay->state = AT_END_MARK;
        return;
    }
    if (header.length > MIN(segments_limit(journal) - body_at, (uint64_t)INT32_MAX)) {
        replay->state = AT_HOLE;
        return;
    }
    g_byte_array_set_size(replay->body, header.length);
    if (!read_stream(replay, body_at, replay->body->data, header.length) ||
        checksum(slice_of_array(replay->body), 0) != header.body_checksum)
        return;

    bool understood = replay_records(replay, slice_of_array(replay->body), journal->end);
    replay->state = understood ? AT_FRAME : AT_UNKNOWN_RECORD;
    replay->run = header.run;
    journal->anchor.synced = MAX(journal->anchor.synced, header.synced);
    journal->last_frame = journal->end;
    journal->end = body_at + frame_padded(header.length);
}

/* Looks past the end for a frame that cannot be there unless something before it was lost. */
static bool later_frame_proves_loss(const Replay *replay)
{
    const Journal *journal = replay->journal;
    uint64_t limit = segments_limit(journal);
    uint64_t chunk = MIN(SCAN_CHUNK_BYTES, journal->anchor.segment_bytes);
    g_autofree uint8_t *bytes = g_malloc(chunk + FRAME_HEADER_BYTES);

    for (uint64_t at = journal->end + FRAME_HEADER_BYTES; at < limit; at += chunk) {
        size_t length = MIN(chunk + FRAME_HEADER_BYTES, limit - at);
        /* What cannot be read stays zero. */
        memset(bytes, 0, length);
        (void)segments_read(journal, at, bytes, length);

        for (size_t i = 0; i + FRAME_HEADER_BYTES <= length; i += FRAME_ALIGNMENT) {
            FrameHeader header;
            if (is_current(replay, bytes + i, at + i, &header) &&
                (!replay->config->power_was_cut || header.synced > journal->end))
                return true;
        }
    }
    return false;
}

static JournalHealth judge(const Replay *replay)
{
    const JournalConfig *config = replay->config;

    if (config->anchor.synced == 0)
        return JOURNAL_INTACT;
    if (replay->journal->end < config->anchor.synced || replay->state == AT_UNREADABLE ||
        (replay->state == AT_HOLE && !config->power_was_cut) || later_frame_proves_loss(replay))
        return JOURNAL_DAMAGED;
    return replay->state == AT_END_MARK ? JOURNAL_INTACT : JOURNAL_TORN;
}

static Journal *journal_new(const JournalConfig *config)
{
    Journal *journal = g_new0(Journal, 1);

    g_assert(config->anchor.segment_bytes > 0 &&
             config->anchor.segment_bytes % FRAME_ALIGNMENT == 0);
    journal->loop = config->loop;
    journal->disk = config->disk;
    journal->anchor = config->anchor;
    journal->end = journal->last_frame = config->anchor.start;
    journal->frame = g_byte_array_set_size(g_byte_array_new(), FRAME_HEADER_BYTES);
    journal->live = g_ptr_array_new_with_free_func(segment_free);
    journal->spare = g_ptr_array_new_with_free_func(segment_free);
    journal->sync.files = g_ptr_array_new();
    return journal;
}

Journal *journal_open(const JournalConfig *config, JournalHealth *ret_health, GError **error)
{
    g_autoptr(Journal) journal = journal_new(config);
    g_autoptr(GByteArray) body = g_byte_array_new();
    Replay replay = { .journal = journal, .config = config, .body = body };

    if (!segments_open(journal, error))
        return NULL;
    while (replay.state == AT_FRAME)
        replay_frame(&replay);
    if (replay.state == AT_UNKNOWN_RECORD) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "the journal in \"%s\" has a record of an unknown kind at position %" PRIu64,
                    disk_name(config->disk), journal->last_frame);
        return NULL;
    }

    *ret_health = judge(&replay);
    journal->anchor.synced = MIN(journal->anchor.synced, journal->end);
    journal->anchor.run++;
    return g_steal_pointer(&journal);
}

static bool read_header(const Journal *journal, uint64_t position, FrameHeader *ret)
{
    uint8_t bytes[FRAME_HEADER_BYTES];
    return segments_read(journal, position, bytes, sizeof bytes) == 0 &&
           frame_header_decode(journal, bytes, ret) && ret->position == position;
}

ssize_t journal_check(const Journal *journal, uint64_t *position, size_t budget)
{
    g_autoptr(GByteArray) body = g_byte_array_new();
    uint64_t from = MAX(*position, journal->anchor.start);
    uint64_t at = from;
    FrameHeader header;

    for (size_t cost = 0; at < journal->end && cost < budget;) {
        if (!read_header(journal, at, &header) || header.length > journal->end - at)
            return -EUCLEAN;
        g_byte_array_set_size(body, header.length);
        if (segments_read(journal, at + FRAME_HEADER_BYTES, body->data, body->len) < 0 ||
            checksum(slice_of_array(body), 0) != header.body_checksum)
            return -EUCLEAN;
        at += FRAME_HEADER_BYTES + frame_padded(header.length);
        cost += MAX(header.length, FRAME_COST_MIN);
    }
    if (at == journal->end &&
        !(read_header(journal, at, &header) && journal_has_its_files(journal) &&
          segments_have_their_labels(journal)))
        return -EUCLEAN;
    *position = at;
    return (ssize_t)(at - from);
}
