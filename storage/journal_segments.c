/* The journal's files: their headers, their space and their reuse. */
#include <errno.h>
#include <inttypes.h>

#include "net/checksum.h"
#include "storage/journal_internal.h"

#define SEGMENT_VERSION 1
#define ZERO_CHUNK_BYTES (64u << 10)
#define SPARES_WHEN_CALM 1
#define CALM_TENDS 100

static const uint8_t magic[8] = { 'h', 'a', 'c', 'f', 's', 'j', 'n', 'l' };

enum {
    AT_VERSION = 8,
    AT_SALT = 16,
    AT_SEQUENCE = 24,
    AT_CHECKSUM = 32,
    LABEL_BYTES = 40,
};

static char *segment_path(const Segment *segment)
{
    return g_strdup_printf(JOURNAL_DIRECTORY "/%" PRIu64, segment->number);
}

static Segment *segment_new(uint64_t number)
{
    Segment *segment = g_new0(Segment, 1);
    segment->number = number;
    return segment;
}

void segment_free(void *segment)
{
    if (segment)
        disk_close(((Segment *)segment)->file);
    g_free(segment);
}

static void segment_remove(Journal *journal, Segment *segment)
{
    g_autofree char *path = segment_path(segment);
    /* A file that stays is found as a spare by the next run. */
    (void)disk_remove(journal->disk, path);
    segment_free(segment);
}

static int segment_open(Journal *journal, Segment *segment, DiskFlags flags)
{
    g_autofree char *path = segment_path(segment);
    int r = disk_open(journal->disk, path, flags, &segment->file);
    if (r != -ENOENT || !(flags & DISK_CREATE))
        return r;

    /* The directory was removed under us. */
    r = disk_make_directory(journal->disk, JOURNAL_DIRECTORY);
    if (r == 0)
        r = disk_sync_directory(journal->disk, ".");
    return r < 0 ? r : disk_open(journal->disk, path, flags, &segment->file);
}

static uint64_t file_bytes(const Journal *journal)
{
    return SEGMENT_HEADER_BYTES + journal->anchor.segment_bytes;
}

static uint64_t first_sequence(const Journal *journal)
{
    return journal->anchor.start / journal->anchor.segment_bytes;
}

uint64_t segments_limit(const Journal *journal)
{
    return (first_sequence(journal) + journal->live->len) * journal->anchor.segment_bytes;
}

/* Opening. */

static bool read_label(Journal *journal, Segment *segment, GError **error)
{
    uint8_t label[LABEL_BYTES];
    int r = segment_open(journal, segment, DISK_EXISTING);
    ssize_t length = r < 0 ? r : disk_read(segment->file, label, sizeof label, 0);
    g_autofree char *path = segment_path(segment);

    /* A sector that cannot be read is damage like any other. */
    if (length < 0 && !(r == 0 && length == -EIO)) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-length),
                    "could not read \"%s/%s\": %s", disk_name(journal->disk), path,
                    g_strerror(-length));
        return false;
    }
    if (length < LABEL_BYTES || memcmp(label, magic, sizeof magic) != 0 ||
        load_be64(label + AT_CHECKSUM) != checksum(slice_of(label, AT_CHECKSUM), 0))
        return true;
    if (load_be64(label + AT_VERSION) != SEGMENT_VERSION) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "\"%s/%s\" has journal format %" PRIu64 ", and this program knows only %d",
                    disk_name(journal->disk), path, load_be64(label + AT_VERSION), SEGMENT_VERSION);
        return false;
    }
    segment->labelled = load_be64(label + AT_SALT) == journal->anchor.salt;
    segment->sequence = load_be64(label + AT_SEQUENCE);
    return true;
}

/* A segment that is missing, while a later one is there, leaves a NULL. */
static void gather_live(Journal *journal)
{
    for (size_t i = journal->spare->len; i-- > 0;) {
        Segment *segment = journal->spare->pdata[i];
        if (!segment->labelled || segment->sequence < first_sequence(journal))
            continue;
        uint64_t at = segment->sequence - first_sequence(journal);
        if (at > UINT16_MAX)
            continue;
        if (at >= journal->live->len)
            g_ptr_array_set_size(journal->live, (int)at + 1);
        if (!journal->live->pdata[at])
            journal->live->pdata[at] = g_ptr_array_steal_index(journal->spare, i);
    }
}

bool segments_open(Journal *journal, GError **error)
{
    g_autoptr(GPtrArray) names = NULL;
    int r = disk_list(journal->disk, JOURNAL_DIRECTORY, &names);

    if (r == -ENOENT)
        return true;
    if (r < 0) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r),
                    "could not list \"%s/" JOURNAL_DIRECTORY "\": %s", disk_name(journal->disk),
                    g_strerror(-r));
        return false;
    }
    for (size_t i = 0; i < names->len; i++) {
        guint64 number;
        if (!g_ascii_string_to_unsigned(names->pdata[i], 10, 0, INT64_MAX, &number, NULL))
            continue;
        Segment *segment = segment_new(number);
        g_ptr_array_add(journal->spare, segment);
        journal->next_number = MAX(journal->next_number, number + 1);
        if (!read_label(journal, segment, error))
            return false;
    }
    gather_live(journal);
    return true;
}

/* Space. */

/* Syncs are faster on blocks that have been written before. Runs on any thread. */
static int segment_create_written(Journal *journal, Segment *segment)
{
    g_autofree uint8_t *zeros = g_malloc0(ZERO_CHUNK_BYTES);
    uint64_t size = file_bytes(journal);
    int r = segment_open(journal, segment, DISK_CREATE);

    if (r == 0)
        r = disk_allocate(segment->file, size);
    for (uint64_t at = 0; r == 0 && at < size; at += ZERO_CHUNK_BYTES)
        r = disk_write(segment->file, slice_of(zeros, MIN(ZERO_CHUNK_BYTES, size - at)), at);
    if (r == 0)
        r = disk_sync(segment->file);
    return r < 0 ? r : disk_sync_directory(journal->disk, JOURNAL_DIRECTORY);
}

static int segment_create_unwritten(Journal *journal, Segment *segment)
{
    int r = segment_open(journal, segment, DISK_CREATE);
    journal->directory_changed = true;
    return r < 0 ? r : disk_allocate(segment->file, file_bytes(journal));
}

static int add_spare(Journal *journal, int (*create)(Journal *, Segment *))
{
    Segment *segment = segment_new(journal->next_number++);
    int r = create(journal, segment);

    if (r < 0)
        segment_remove(journal, segment);
    else
        g_ptr_array_insert(journal->spare, 0, segment);
    return r;
}

int segments_claim(Journal *journal, uint64_t limit)
{
    while (segments_limit(journal) + journal->spare->len * journal->anchor.segment_bytes < limit) {
        journal->calm_tends = 0;
        int r = add_spare(journal, segment_create_unwritten);
        if (r < 0)
            return r;
    }
    return 0;
}

/* Or else two files could come to claim one sequence. */
static int erase_label(Journal *journal, Segment *segment)
{
    static const uint8_t zeros[LABEL_BYTES];

    if (!segment->labelled || segment->sequence < first_sequence(journal))
        return 0;
    segment->labelled = false;
    int r = disk_write(segment->file, slice_of(zeros, sizeof zeros), 0);
    return r < 0 ? r : disk_sync(segment->file);
}

int segments_cut(Journal *journal)
{
    uint64_t last = (journal->end + FRAME_HEADER_BYTES - 1) / journal->anchor.segment_bytes;
    size_t needed = 0;
    int r = disk_make_directory(journal->disk, JOURNAL_DIRECTORY);

    if (r == 0)
        r = disk_sync_directory(journal->disk, ".");
    /* Names that the last run made may not have been synced. */
    journal->directory_changed = true;

    while (needed < journal->live->len && journal->live->pdata[needed] &&
           first_sequence(journal) + needed <= last)
        needed++;
    while (journal->live->len > needed) {
        Segment *segment = g_ptr_array_steal_index(journal->live, journal->live->len - 1);
        if (segment)
            g_ptr_array_add(journal->spare, segment);
    }
    for (size_t i = 0; r == 0 && i < journal->live->len; i++)
        r = disk_allocate(((Segment *)journal->live->pdata[i])->file, file_bytes(journal));
    for (size_t i = journal->spare->len; r == 0 && i-- > 0;) {
        Segment *segment = journal->spare->pdata[i];
        r = erase_label(journal, segment);
        if (r == 0 && disk_allocate(segment->file, file_bytes(journal)) < 0)
            segment_remove(journal, g_ptr_array_steal_index(journal->spare, i));
    }
    if (r == 0 && journal->live->len + journal->spare->len == 0)
        r = add_spare(journal, segment_create_written);
    return r;
}

void journal_release(Journal *journal, uint64_t start)
{
    g_assert(start >= journal->anchor.start && start <= journal->anchor.synced);
    for (uint64_t n = start / journal->anchor.segment_bytes - first_sequence(journal); n > 0; n--)
        g_ptr_array_add(journal->spare, g_ptr_array_steal_index(journal->live, 0));
    journal->anchor.start = start;
}

static void prepare_work(void *context)
{
    Journal *journal = context;
    journal->preparing.error = segment_create_written(journal, journal->preparing.segment);
}

static void prepare_done(void *context)
{
    Journal *journal = context;
    Segment *segment = g_steal_pointer(&journal->preparing.segment);

    if (journal->preparing.error < 0) {
        segment_remove(journal, segment);
        journal->preparing.pause = CALM_TENDS;
    } else {
        g_ptr_array_add(journal->spare, segment);
    }
}

void journal_tend(Journal *journal, bool space_is_short)
{
    if (journal->calm_tends < CALM_TENDS)
        journal->calm_tends++;
    if ((journal->calm_tends == CALM_TENDS || space_is_short) &&
        journal->spare->len > SPARES_WHEN_CALM)
        segment_remove(journal, g_ptr_array_steal_index(journal->spare, 0));

    if (journal->preparing.pause > 0) {
        journal->preparing.pause--;
    } else if (journal->spare->len == 0 && !journal->preparing.segment && !journal->error &&
               !space_is_short) {
        journal->preparing.segment = segment_new(journal->next_number++);
        loop_offload(journal->loop, WORK_BULK, prepare_work, prepare_done, journal);
    }
}

/* The stream. */

/* The part of [position, position + length) that lies in one file. */
typedef struct {
    Segment *segment; /* NULL if it is missing. */
    uint64_t offset;
    size_t length;
} Piece;

static Piece locate(const Journal *journal, uint64_t position, size_t length)
{
    uint64_t size = journal->anchor.segment_bytes;
    uint64_t at = position / size - first_sequence(journal);

    return (Piece){
        .segment = at < journal->live->len ? journal->live->pdata[at] : NULL,
        .offset = SEGMENT_HEADER_BYTES + position % size,
        .length = MIN(length, size - position % size),
    };
}

int segments_read(const Journal *journal, uint64_t position, uint8_t *buffer, size_t length)
{
    for (size_t done = 0; done < length;) {
        Piece piece = locate(journal, position + done, length - done);
        if (!piece.segment)
            return -ENODATA;
        ssize_t got = disk_read(piece.segment->file, buffer + done, piece.length, piece.offset);
        if (got < (ssize_t)piece.length)
            return got < 0 ? (int)got : -ENODATA;
        done += piece.length;
    }
    return 0;
}

static void encode_label(const Journal *journal, const Segment *segment, uint8_t *label)
{
    memcpy(label, magic, sizeof magic);
    store_be64(label + AT_VERSION, SEGMENT_VERSION);
    store_be64(label + AT_SALT, journal->anchor.salt);
    store_be64(label + AT_SEQUENCE, segment->sequence);
    store_be64(label + AT_CHECKSUM, checksum(slice_of(label, AT_CHECKSUM), 0));
}

static int write_label(const Journal *journal, const Segment *segment)
{
    uint8_t label[LABEL_BYTES];
    encode_label(journal, segment, label);
    return disk_write(segment->file, slice_of(label, sizeof label), 0);
}

int segments_relabel(Journal *journal, uint64_t position)
{
    uint64_t at = position / journal->anchor.segment_bytes - first_sequence(journal);
    int r = 0;

    for (; r == 0 && at < journal->live->len; at++)
        r = write_label(journal, journal->live->pdata[at]);
    return r;
}

static int enlist_spare(Journal *journal)
{
    Segment *segment = g_ptr_array_steal_index(journal->spare, journal->spare->len - 1);

    segment->labelled = true;
    segment->sequence = first_sequence(journal) + journal->live->len;
    g_ptr_array_add(journal->live, segment);
    journal->calm_tends = 0;
    return write_label(journal, segment);
}

int segments_write(Journal *journal, uint64_t position, Slice bytes)
{
    int r = segments_claim(journal, position + bytes.len);

    /* Labels first, so that a kill never leaves a frame that runs into a missing file. */
    while (r == 0 && segments_limit(journal) < position + bytes.len)
        r = enlist_spare(journal);
    for (size_t done = 0; r == 0 && done < bytes.len;) {
        Piece piece = locate(journal, position + done, bytes.len - done);
        g_assert(piece.segment);
        r = disk_write(piece.segment->file, slice_of(bytes.data + done, piece.length),
                       piece.offset);
        done += piece.length;
    }
    return r;
}

void segments_list_files(const Journal *journal, uint64_t position, GPtrArray *files)
{
    uint64_t at = position / journal->anchor.segment_bytes - first_sequence(journal);
    for (; at < journal->live->len; at++)
        g_ptr_array_add(files, ((Segment *)journal->live->pdata[at])->file);
}

/* Damage under a running node. */

static size_t segment_count(const Journal *journal)
{
    return journal->live->len + journal->spare->len;
}

static Segment *segment_at(const Journal *journal, size_t i)
{
    size_t live = journal->live->len;
    return i < live ? journal->live->pdata[i] : journal->spare->pdata[i - live];
}

bool journal_has_its_files(const Journal *journal)
{
    for (size_t i = 0; i < segment_count(journal); i++) {
        DiskFile *file = segment_at(journal, i)->file;
        uint64_t size = 0;
        if (!disk_is_linked(file) || (disk_size(file, &size) == 0 && size < file_bytes(journal)))
            return false;
    }
    return true;
}

bool segments_have_their_labels(const Journal *journal)
{
    for (size_t i = 0; i < journal->live->len; i++) {
        const Segment *segment = journal->live->pdata[i];
        uint8_t expected[LABEL_BYTES];
        uint8_t found[LABEL_BYTES];
        encode_label(journal, segment, expected);
        if (disk_read(segment->file, found, sizeof found, 0) != LABEL_BYTES ||
            memcmp(found, expected, sizeof found) != 0)
            return false;
    }
    return true;
}

int segments_restore(Journal *journal)
{
    int r = 0;
    for (size_t i = 0; r == 0 && i < segment_count(journal); i++) {
        Segment *segment = segment_at(journal, i);
        /* Closed first, so that its space is there for the new one. */
        if (!disk_is_linked(segment->file)) {
            g_clear_pointer(&segment->file, disk_close);
            r = segment_open(journal, segment, DISK_CREATE | DISK_TRUNCATE);
        }
        if (r == 0)
            r = disk_allocate(segment->file, file_bytes(journal));
    }
    journal->directory_changed = true;
    return r < 0 ? r : segments_relabel(journal, journal->anchor.start);
}
