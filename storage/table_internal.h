/* storage/table_internal.h: what the files of a table share. */
#pragma once

#include "storage/table_changes.h"
#include "storage/table_format.h"
#include "storage/table_store.h"

/* The file at one checkpoint. The loop keeps a single view until the next checkpoint, so slices
 * stay valid and reads cost no transaction. Being the newest, it holds back no free pages. */
typedef struct {
    TreeView *view; /* NULL if the file is damaged. */
    TableHeader header;
    Timestamp first_expiry; /* TIME_LATEST if there is nothing to prune. */
} TableBase;

/* From the newest to the oldest. The file lies beneath them. */
typedef enum {
    LAYER_ACTIVE,
    LAYER_FROZEN,
    LAYERS,
} Layer;

/* The checkpoint between table_freeze() and the end of table_write(). */
typedef struct {
    TableHeader header;
    GBytes *record;
    TableDone done;
    void *context;
    Timestamp latest; /* Of its changes. */
    char *side_path;  /* Where to compact the file to, or NULL. */
    size_t prune_limit;
    Tree *compacted;
    TableBase result;
    int error;
} TableWrite;

typedef struct {
    TableCursor *cursor;
    TableChecked done;
    void *context;
    ssize_t result;
} TableCheck;

struct Table {
    Loop *loop;
    Disk *disk;
    char *directory;
    char *path;

    Changes *layers[LAYERS]; /* The frozen one may be NULL. */
    Tree *tree;
    TableBase base;
    Timestamp horizon;
    Timestamp latest; /* Of any change since it was opened. */

    TableWrite write;
    TableCheck check;
    bool busy;
    bool importing; /* Busy with table_import_finish(). */

    GPtrArray *exports; /* These include freed ones whose job is still running. */
    GPtrArray *imports;
    unsigned side_files; /* How many have been named. */
};

/* A fresh path for a file that may become the table's. table_open() removes leftovers. */
char *table_side_path(Table *table);

/* Any thread. On -EPROTONOSUPPORT only the header's format is set. */
int table_base_load(Tree *tree, TableBase *ret);

/* Any thread. Durably gives a side file the table's name. */
int table_publish(const Table *table, const char *side_path);

/* Any thread. Checks and copies every record. */
int table_copy(TreeView *from, Tree *to);

/* Takes `tree` and `base`, and drops all changes. NULL for both leaves the table damaged. */
void table_replace_file(Table *table, Tree *tree, const TableBase *base);

/* Narrows an error to those that table_store.h promises. */
int table_io_error(int error);

/* For the arrays above: these free at once, whatever job is pending. */
void table_export_destroy(void *data);
void table_import_destroy(void *data);
