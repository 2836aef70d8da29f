/* tools/settings.h: small text files that people edit, however their editors save them. */
#pragma once

#include "tools/problem.h"

/* Gives UTF-8 with "\n" line ends, from UTF-8, UTF-16 or UTF-32 with any line ends. Bytes of a
 * legacy code page pass unchanged. The error is a G_FILE_ERROR with the cause alone. */
char *text_file_read(const char *path, GError **error);

typedef struct {
    unsigned line;
    char *section; /* In lower case, as is the key. */
    char *key;     /* NULL for the line that opens a section. */
    char *value;
} Setting;

/* The Settings of a key file, in order. `path` is for errors. */
GPtrArray *settings_parse(const char *text, const char *path, GError **error);
