/* fs/draft.h: replacements that are still being written, and who sees them.
 *
 * A draft is a File of its own, with a generation that no stored inode has yet. One of a new file
 * is listed under its name, and one of an existing file under that inode, wherever it moves. */
#pragma once

#include "fs/file.h"

typedef struct Drafts Drafts;

struct Draft {
    File *file;
    uint64_t generation;
    uint64_t serial;
    Caller opener;
    Slice name; /* Owned. */
    Place place;
    bool is_new;
    bool listed;      /* Once it is not, it has nowhere to go. */
    bool exclusive;   /* Its name is reserved. */
    bool closing;     /* Its writer has gone: what is left is to commit or salvage it. */
    unsigned changed; /* The AttrFields that it does not take from the file that it replaces. */

    /* A program may create a file and keep it open while a child replaces it. If the program then
     * writes nothing, its draft has yielded: committing it would wipe out the child's work. */
    uint64_t opened_over;
    bool written;
    bool yielded;
};

Drafts *drafts_new(void);
void drafts_free(Drafts *drafts);

static inline Place place_of_inode(Ino ino)
{
    return (Place){ .directory = ino };
}

/* Starts a draft at `place`, which is a name or a place_of_inode(). Returns a reference. */
File *draft_new(Op *op, Ino ino, const Inode *inode, Place place, Slice name);
void draft_free(File *file);
/* Takes its name away. */
void draft_unlist(File *file);
void draft_written(File *file);
/* Hands the handles of a draft that has been committed to the File of inode `ino`. */
void draft_dissolve(File *file, Ino ino);

/* The inode that results when the draft's, `hidden`, takes the place of `current`. */
Inode draft_over(const Draft *draft, const Inode *hidden, const Inode *current);

/* These return a draft's File, without a reference, or NULL. */
File *drafts_find(Fs *fs, uint64_t generation);
/* The latest that the caller may see. */
File *drafts_visible_at(Fs *fs, Place place, Caller caller);
/* One that is being committed after its last close has returned: nobody may overtake that. */
File *drafts_closing_at(Fs *fs, Place place);
File *drafts_closing_in(Fs *fs, Ino directory);

bool drafts_exist(Fs *fs);
bool drafts_any_at(Fs *fs, Place place);
bool drafts_any_in(Fs *fs, Ino directory);

/* The new files in a directory that the caller may see, in order of name. */
GPtrArray *drafts_visible_in(Fs *fs, Ino directory, Caller caller);
