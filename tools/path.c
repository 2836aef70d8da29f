#include "tools/path.h"

#include <fcntl.h>
#include <glib.h>
#include <string.h>
#include <unistd.h>

char *path_resolve(const char *path)
{
    int fd = open(path, O_PATH | O_CLOEXEC);
    if (fd >= 0) {
        g_autofree char *link = g_strdup_printf("/proc/self/fd/%d", fd);
        char *resolved = g_file_read_link(link, NULL);
        close(fd);
        if (resolved)
            return resolved;
    }

    g_autofree char *absolute = g_canonicalize_filename(path, NULL);
    g_autofree char *parent = g_path_get_dirname(absolute);
    if (g_str_equal(parent, absolute))
        return g_steal_pointer(&absolute);
    g_autofree char *resolved_parent = path_resolve(parent);
    return g_build_filename(resolved_parent, strrchr(absolute, '/') + 1, NULL);
}

char *path_beside(const char *path, const char *name)
{
    g_autofree char *directory = g_path_get_dirname(path);
    return g_path_is_absolute(name) ? g_strdup(name) : g_build_filename(directory, name, NULL);
}

bool path_is_within(const char *path, const char *directory)
{
    if (!g_str_has_prefix(path, directory))
        return false;
    char next = path[strlen(directory)];
    return next == '\0' || next == '/' || g_str_equal(directory, "/");
}
