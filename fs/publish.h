/* fs/publish.h: where a finished draft goes, and the writes that put it there. */
#pragma once

#include "fs/file.h"

typedef struct {
    Ino ino;
    bool is_new;
    bool is_salvage;
    Inode replaced; /* Unless it is new. */
    Place place;    /* If it is new... */
    Entry ousted;   /* ...and what had the name, if anything did. */
    bool exclusive;
} Destination;

/* The name of a new draft may have been taken since it was opened. Returns 0, -EAGAIN, or why the
 * draft cannot be committed. */
int destination_find(Txn *txn, const File *draft, Destination *ret);
Destination destination_for_salvage(Txn *txn, const File *draft, Ino ino);

/* `hidden` is op->file's inode, with its contents complete. */
int publish(Txn *txn, Op *op, const Destination *destination, const Inode *hidden);
