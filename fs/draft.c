#include "fs/draft.h"

struct Drafts {
    GTree *by_place; /* The listed ones, and at each place the latest first. */
    GHashTable *by_generation;
    uint64_t serial;
};

static int place_compare(Place a, Place b)
{
    if (a.directory != b.directory)
        return a.directory < b.directory ? -1 : 1;
    return slice_compare(a.name, b.name);
}

static int draft_compare(const void *left, const void *right)
{
    const Draft *a = left, *b = right;
    int order = place_compare(a->place, b->place);
    return order ? order : (a->serial < b->serial) - (a->serial > b->serial);
}

Drafts *drafts_new(void)
{
    Drafts *drafts = g_new0(Drafts, 1);
    drafts->by_place = g_tree_new(draft_compare);
    drafts->by_generation = g_hash_table_new(g_int64_hash, g_int64_equal);
    return drafts;
}

void drafts_free(Drafts *drafts)
{
    g_tree_unref(drafts->by_place);
    g_hash_table_unref(drafts->by_generation);
    g_free(drafts);
}

File *draft_new(Op *op, Ino ino, const Inode *inode, Place place, Slice name)
{
    Fs *fs = op->fs;
    File *file = file_new(fs, ino);
    file->shadow = g_new0(Shadow, 1);
    file->shadow->inode = (Inode){ .mode = inode->mode,
                                   .uid = inode->uid,
                                   .gid = inode->gid,
                                   .links = inode->links,
                                   .atime = inode->atime,
                                   .generation = fs_new_id(fs),
                                   .contents = { ino, fs_new_id(fs) } };

    Draft *draft = file->draft = g_new(Draft, 1);
    *draft = (Draft){ .file = file,
                      .generation = file->shadow->inode.generation,
                      .serial = ++fs->drafts->serial,
                      .opener = op->caller,
                      .name = slice_of(g_memdup2(name.data, name.len), name.len),
                      .place = place,
                      .is_new = place.name.len > 0,
                      .listed = true };
    if (draft->is_new) {
        draft->place.name = draft->name;
        draft->changed = SET_MODE | SET_UID | SET_GID | SET_ATIME;
    }
    g_tree_insert(fs->drafts->by_place, draft, NULL);
    g_hash_table_insert(fs->drafts->by_generation, &draft->generation, file);

    file->dirty = true;
    file->mtime = file->ctime = fs_now(fs);
    file->drops_privileges = !draft->is_new && op->caller.uid != 0;
    return file;
}

void draft_unlist(File *file)
{
    Draft *draft = file->draft;
    if (!draft->listed)
        return;
    draft->listed = false;
    file->shadow->inode.links = 0;
    g_tree_remove(file->fs->drafts->by_place, draft);
    if (draft->exclusive && file->fs->client) {
        g_autoptr(Arena) arena = arena_new();
        client_unreserve(file->fs->client, entry_key(arena, draft->place));
    }
}

void draft_free(File *file)
{
    draft_unlist(file);
    g_hash_table_remove(file->fs->drafts->by_generation, &file->draft->generation);
    g_free((void *)file->draft->name.data);
    g_clear_pointer(&file->draft, g_free);
}

void draft_written(File *file)
{
    file->draft->written = true;
    file->draft->yielded = false;
}

void draft_dissolve(File *file, Ino ino)
{
    Fs *fs = file->fs;
    FileRef ref = { .ino = file->ino, .generation = file->draft->generation };
    File *under = drafts_find(fs, file->draft->opened_over);
    if (under && !under->draft->written && !file->error)
        under->draft->yielded = true;
    draft_free(file);
    file_reset(file);
    file->ino = ino;

    g_autoptr(File) shared = file_get(fs, ino);
    while (file->handles.head) {
        Handle *handle = file->handles.head->data;
        handle->has_replaced = handle->replacing;
        handle->replacing = false;
        handle_move(handle, shared);
    }
    if (ino != ref.ino)
        fs->hooks.renumbered(ref, ino, fs->hooks_context);
}

Inode draft_over(const Draft *draft, const Inode *hidden, const Inode *current)
{
    Inode inode = *hidden;
    inode.links = current->links;
    inode.version = current->version + 1;
    if (!(draft->changed & SET_MODE))
        inode.mode = current->mode;
    if (!(draft->changed & SET_UID))
        inode.uid = current->uid;
    if (!(draft->changed & SET_GID))
        inode.gid = current->gid;
    if (!(draft->changed & SET_ATIME))
        inode.atime = current->atime;
    return inode;
}

File *drafts_find(Fs *fs, uint64_t generation)
{
    return g_hash_table_lookup(fs->drafts->by_generation, &generation);
}

bool drafts_exist(Fs *fs)
{
    return g_tree_nnodes(fs->drafts->by_place) > 0;
}

/* Walks the drafts at one place, or at all those of a directory. */
typedef struct {
    GTreeNode *node;
    Place place;
    bool whole_directory;
} Walk;

static Walk walk_at(Fs *fs, Place place)
{
    Draft first = { .place = place, .serial = UINT64_MAX };
    return (Walk){ g_tree_lower_bound(fs->drafts->by_place, &first), place, false };
}

static Walk walk_in(Fs *fs, Ino directory)
{
    Walk walk = walk_at(fs, place_of_inode(directory));
    walk.whole_directory = true;
    return walk;
}

static Draft *walk_next(Walk *walk)
{
    if (!walk->node)
        return NULL;
    Draft *draft = g_tree_node_key(walk->node);
    walk->node = g_tree_node_next(walk->node);
    if (walk->whole_directory)
        return draft->place.directory == walk->place.directory ? draft : NULL;
    return place_compare(draft->place, walk->place) == 0 ? draft : NULL;
}

static bool is_in_sight(const Draft *draft)
{
    return !draft->yielded && !draft->closing;
}

static bool sees(Fs *fs, Caller caller, const Draft *draft)
{
    return fs->hooks.is_family(caller.pid, draft->opener.pid, fs->hooks_context);
}

File *drafts_visible_at(Fs *fs, Place place, Caller caller)
{
    Walk walk = walk_at(fs, place);
    for (Draft *draft; (draft = walk_next(&walk));)
        if (is_in_sight(draft) && sees(fs, caller, draft))
            return draft->file;
    return NULL;
}

GPtrArray *drafts_visible_in(Fs *fs, Ino directory, Caller caller)
{
    GPtrArray *visible = g_ptr_array_new();
    const Draft *judged = NULL;
    bool seen = false;
    Walk walk = walk_in(fs, directory);
    for (Draft *draft; (draft = walk_next(&walk));) {
        if (!judged || judged->opener.pid != draft->opener.pid)
            seen = sees(fs, caller, judged = draft);
        if (seen && is_in_sight(draft))
            g_ptr_array_add(visible, draft);
    }
    return visible;
}

static File *first_closing(Walk walk)
{
    for (Draft *draft; (draft = walk_next(&walk));)
        if (draft->closing && draft->file->flush)
            return draft->file;
    return NULL;
}

File *drafts_closing_at(Fs *fs, Place place)
{
    return first_closing(walk_at(fs, place));
}

File *drafts_closing_in(Fs *fs, Ino directory)
{
    return first_closing(walk_in(fs, directory));
}

bool drafts_any_at(Fs *fs, Place place)
{
    Walk walk = walk_at(fs, place);
    return walk_next(&walk) != NULL;
}

bool drafts_any_in(Fs *fs, Ino directory)
{
    Walk walk = walk_in(fs, directory);
    return walk_next(&walk) != NULL;
}
