/* storage/notes.h: a replica's notes in memory, by key and by their age in the journal. */
#pragma once

#include "net/slice.h"

typedef struct {
    Slice key;
    Slice value;
    uint64_t position; /* In the journal. */
    GList link;
    uint8_t bytes[];
} Note;

typedef struct {
    GHashTable *by_key;
    GQueue by_age;
    size_t cost; /* Memory, which is more than they take in the journal. */
} Notes;

void notes_init(Notes *notes);
void notes_clear(Notes *notes);

size_t note_cost(Slice key, Slice value);

/* Copies both, which may be those of the note that it replaces. Positions must not fall. */
void notes_put(Notes *notes, Slice key, Slice value, uint64_t position);
Note *notes_find(const Notes *notes, Slice key);
/* Accepts NULL. */
void notes_remove(Notes *notes, Note *note);

/* NULL if there is none. */
static inline Note *notes_oldest(const Notes *notes)
{
    return notes->by_age.head ? notes->by_age.head->data : NULL;
}
