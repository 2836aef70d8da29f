/* storage/journal.h: a node's one stream of records, on recycled files of a fixed size.
 *
 * A position counts bytes from the stream's beginning. Each write adds one frame, and an end mark
 * that the next frame overwrites.
 *
 * I1. A replay yields whole frames, in order, and stops at the first that is not intact.
 * I2. A frame names its position and its run, under a salted checksum. So neither what a recycled
 *     file held, nor what an earlier run wrote beyond a torn frame, is ever taken for current.
 * I3. Space is claimed before it is written to, so a full disk fails no write.
 * I4. After a failed write or sync, every later one fails. */
#pragma once

#include "net/codec.h"
#include "net/loop.h"
#include "storage/disk.h"

typedef struct Journal Journal;

/* What the journal's owner keeps on disk for it. */
typedef struct {
    uint64_t salt;
    uint64_t segment_bytes;
    uint64_t run;    /* Rises with each opening. */
    uint64_t start;  /* The first frame that is needed. */
    uint64_t synced; /* Less than this is damage. 0 for a new journal. */
} JournalAnchor;
extern const Schema journal_anchor_schema;

typedef enum {
    JOURNAL_INTACT,
    JOURNAL_TORN,    /* Its last write was cut short. */
    JOURNAL_DAMAGED, /* It has lost what it should have kept. */
} JournalHealth;

typedef struct {
    Loop *loop;
    Disk *disk;
    JournalAnchor anchor;
    bool power_was_cut; /* Else even unsynced frames must be there. */
    /* Gets each record and its frame's position. Returns false if it is not understood. */
    bool (*replay)(Slice record, uint64_t position, void *context);
    void *context;
} JournalConfig;

/* Only reads. Save journal_anchor(), for its new run, and then call journal_resume(). */
Journal *journal_open(const JournalConfig *config, JournalHealth *ret_health, GError **error);
/* Makes what was replayed durable, and the journal ready for more. Blocks. */
int journal_resume(Journal *journal);
/* Writes nothing. Offloaded work must be over, or never run. */
void journal_free(Journal *journal);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Journal, journal_free)

JournalAnchor journal_anchor(const Journal *journal);
/* The position of the frame that is being gathered, and of the one before it. */
uint64_t journal_end(const Journal *journal);
uint64_t journal_last_frame(const Journal *journal);

/* Claims space for `bytes` more than has been added. Returns 0, -ENOSPC or -EIO. */
int journal_make_room(Journal *journal, size_t bytes);
/* Adds to the frame at journal_end(). */
void journal_add(Journal *journal, const Schema *schema, const void *record);
/* Writes that frame, if it has any record. */
int journal_write(Journal *journal);

/* Syncs what is written, on WORK_JOURNAL. One at a time. */
typedef void (*JournalDone)(int error, void *context);
void journal_sync(Journal *journal, JournalDone done, void *context);

/* Reuses the files before `start`, once an anchor with that start is on disk. */
void journal_release(Journal *journal, uint64_t start);

/* Call several times a second. Prepares a spare file, or removes those that are not needed. While
 * `space_is_short`, a file is made only when an entry needs it. */
void journal_tend(Journal *journal, bool space_is_short);

/* Whether no file has been removed or cut short. Does not block. */
bool journal_has_its_files(const Journal *journal);

/* Reads back about `budget` bytes of frames, from *position or else from the start, and moves
 * *position on, at most to journal_end(). Returns the bytes read, or -EUCLEAN. */
ssize_t journal_check(const Journal *journal, uint64_t *position, size_t budget);

/* Restores the files, and writes a frame from which a replay can start: what lies before it stays
 * as it is. Blocks. No sync may be under way. */
int journal_mend(Journal *journal);
