#include "storage/notes.h"

#include "net/checksum.h"

#define NOTE_OVERHEAD 128

static guint key_hash(const void *key)
{
    return (guint)checksum(*(const Slice *)key, 0);
}

static gboolean key_equal(const void *a, const void *b)
{
    return slice_equal(*(const Slice *)a, *(const Slice *)b);
}

void notes_init(Notes *notes)
{
    *notes = (Notes){ .by_key = g_hash_table_new_full(key_hash, key_equal, NULL, g_free) };
}

void notes_clear(Notes *notes)
{
    g_clear_pointer(&notes->by_key, g_hash_table_unref);
}

size_t note_cost(Slice key, Slice value)
{
    return key.len + value.len + NOTE_OVERHEAD;
}

static Slice copy_to(uint8_t *to, Slice from)
{
    if (from.len > 0)
        memcpy(to, from.data, from.len);
    return slice_of(to, from.len);
}

void notes_put(Notes *notes, Slice key, Slice value, uint64_t position)
{
    Note *note = g_malloc(sizeof *note + key.len + value.len);

    note->key = copy_to(note->bytes, key);
    note->value = copy_to(note->bytes + key.len, value);
    note->position = position;
    note->link = (GList){ .data = note };

    notes_remove(notes, notes_find(notes, key));
    g_hash_table_insert(notes->by_key, &note->key, note);
    g_queue_push_tail_link(&notes->by_age, &note->link);
    notes->cost += note_cost(note->key, note->value);
}

Note *notes_find(const Notes *notes, Slice key)
{
    return g_hash_table_lookup(notes->by_key, &key);
}

void notes_remove(Notes *notes, Note *note)
{
    if (!note)
        return;
    notes->cost -= note_cost(note->key, note->value);
    g_queue_unlink(&notes->by_age, &note->link);
    g_hash_table_remove(notes->by_key, &note->key);
}
