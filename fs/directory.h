/* fs/directory.h: the steps, inside a transaction, that operations on names are made of.
 *
 * I1. Whoever changes a directory's entries reads its inode, and so conflicts with its removal.
 * I2. Its times and its count of subdirectories are counters, so changes to different names in it
 *     never conflict. */
#pragma once

#include "fs/op.h"

/* Reads a directory and one of its entries. ret_entry->ino is 0 if the name is free. Returns
 * -ENOENT only if the directory is gone. */
int directory_find(Txn *txn, Place place, Inode *ret_directory, Entry *ret_entry);

/* As directory_find(), for a name that the caller means to make: -EEXIST if it is taken, even by a
 * draft, and -EPERM under /.hacfs. */
int directory_claim(Txn *txn, Op *op, Place place, Inode *ret_directory);

static inline bool directory_is_reserved(Ino directory)
{
    return directory == CONTROL_INO || directory == ABORTED_INO;
}

/* Whether the caller may know of an inode in that directory. */
bool directory_shows(Ino directory, const Inode *inode, Caller caller);

/* A directory's times and links; other inodes are complete without this. May return -EAGAIN. */
int directory_complete(Txn *txn, Ino ino, Inode *inode);
/* Reads and completes an inode. If that takes a fetch, a small file's contents or a small
 * directory's entries come with it. */
int inode_get_whole(Txn *txn, Ino ino, Inode *ret);
/* Makes the inode's mtime count until the directory's entries next change. */
int directory_fix_mtime(Txn *txn, Ino ino, Inode *inode);

/* The inode that the caller would make in `directory`. */
Inode inode_new(Op *op, Ino ino, const NewInode *wanted, const Inode *directory);

/* Makes a name lead to `entry`, in place of `previous`. Either may be zeros. With `exclusive`, the
 * transaction fails if another mount has reserved the name. */
void directory_set(Txn *txn, Op *op, Place place, Entry previous, Entry entry, bool exclusive);

/* Accounts for the loss of a name: deletes an empty directory, or counts down a file's links. */
int inode_lose_name(Txn *txn, Op *op, Entry entry);

Attr inode_attr(Ino ino, const Inode *inode);
