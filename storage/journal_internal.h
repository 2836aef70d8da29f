/* storage/journal_internal.h: the journal's layout. Numbers are big-endian and 64 bits wide.
 *
 *   file    "hacfsjnl" version salt sequence checksum, zeros up to 512, then the stream's bytes
 *           from sequence * segment_bytes on. A frame may span files.
 *   frame   position run synced length body-checksum checksum, then the body, padded to 8.
 *           An end mark is a frame without a body whose length is all ones.
 *   body    for each record, a 32-bit length and that much msgpack. */
#pragma once

#include "storage/journal.h"

#define JOURNAL_DIRECTORY "journal"
#define SEGMENT_HEADER_BYTES 512
#define FRAME_HEADER_BYTES 48
#define FRAME_ALIGNMENT 8
#define FRAME_END_MARK UINT64_MAX
#define RECORD_PREFIX_BYTES 4

typedef struct {
    uint64_t position;
    uint64_t run;
    uint64_t synced; /* How much of the stream was, when this was written. */
    uint64_t length;
    uint64_t body_checksum;
} FrameHeader;

typedef struct {
    uint64_t number; /* Its file's name, which never changes. */
    DiskFile *file;
    bool labelled; /* Its header is intact and ours, and names... */
    uint64_t sequence;
} Segment;

struct Journal {
    Loop *loop;
    Disk *disk;
    JournalAnchor anchor;
    uint64_t end;
    uint64_t last_frame;
    GByteArray *frame; /* Starts with room for the header. */
    int error;

    GPtrArray *live; /* Consecutive segments, from the one that holds anchor.start. */
    GPtrArray *spare;
    uint64_t next_number;
    bool directory_changed;
    unsigned calm_tends; /* Since a spare was last taken. */

    struct {
        Segment *segment; /* NULL when none is being prepared. */
        int error;
        unsigned pause; /* Tends to skip, after a failure. */
    } preparing;

    struct {
        GPtrArray *files;
        bool directory;
        uint64_t through;
        int error;
        JournalDone done; /* NULL when no sync is under way. */
        void *context;
    } sync;
};

static inline uint64_t frame_padded(uint64_t length)
{
    return (length + FRAME_ALIGNMENT - 1) / FRAME_ALIGNMENT * FRAME_ALIGNMENT;
}

/* journal.c */
void frame_header_encode(const Journal *journal, const FrameHeader *header, uint8_t *to);
bool frame_header_decode(const Journal *journal, const uint8_t *from, FrameHeader *ret);
/* Writes the gathered frame, even an empty one. */
int journal_write_frame(Journal *journal);

/* journal_segments.c: the stream of bytes, and the files beneath it. */
void segment_free(void *segment);
/* Sorts the files into live and spare. Only reads. */
bool segments_open(Journal *journal, GError **error);
/* Makes spares of the segments past the end, and gives every file its full size. */
int segments_cut(Journal *journal);
/* Makes every file anew that was removed, and gives it its full size and its label. */
int segments_restore(Journal *journal);
bool segments_have_their_labels(const Journal *journal);
/* Where the live segments end. */
uint64_t segments_limit(const Journal *journal);
/* Claims space for the stream up to `limit`. */
int segments_claim(Journal *journal, uint64_t limit);
/* Returns 0, -ENODATA if a file is missing or short, or another error. */
int segments_read(const Journal *journal, uint64_t position, uint8_t *buffer, size_t length);
int segments_write(Journal *journal, uint64_t position, Slice bytes);
/* These two act on the files that hold the stream from `position` on. */
int segments_relabel(Journal *journal, uint64_t position);
void segments_list_files(const Journal *journal, uint64_t position, GPtrArray *files);
