/* tools/path.h: paths, which are bytes. */
#pragma once

#include <stdbool.h>

/* Absolute, and without symbolic links as far as it exists. Asks nothing of a filesystem that is
 * mounted at `path`, so it works on a dead or frozen mount too. */
char *path_resolve(const char *path);

/* `name`, taken from the directory that holds `path` unless it is absolute. */
char *path_beside(const char *path, const char *name);

/* Whether `path` is `directory` or lies below it. Both are resolved. */
bool path_is_within(const char *path, const char *directory);
