#include "tools/settings.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define TEXT_BYTES_MAX (1 << 20)

static const struct {
    const char *encoding;
    const char *mark;
    size_t length;
} byte_order_marks[] = {
    { "UTF-32LE", "\xff\xfe\0\0", 4 }, { "UTF-32BE", "\0\0\xfe\xff", 4 },
    { "UTF-16LE", "\xff\xfe", 2 },     { "UTF-16BE", "\xfe\xff", 2 },
    { NULL, "\xef\xbb\xbf", 3 },
};

/* Skips the mark, if there is one. Returns NULL for bytes that need no conversion. */
static const char *detect_encoding(const char **bytes, size_t *length)
{
    for (size_t i = 0; i < G_N_ELEMENTS(byte_order_marks); i++) {
        size_t mark = byte_order_marks[i].length;
        if (*length >= mark && memcmp(*bytes, byte_order_marks[i].mark, mark) == 0) {
            *bytes += mark;
            *length -= mark;
            return byte_order_marks[i].encoding;
        }
    }
    /* These files begin with an ASCII character, which in UTF-16 has one zero byte. */
    if (*length >= 2 && !(*bytes)[0] != !(*bytes)[1])
        return (*bytes)[0] ? "UTF-16LE" : "UTF-16BE";
    return NULL;
}

static char *decode(const char *bytes, size_t length)
{
    const char *encoding = detect_encoding(&bytes, &length);
    g_autofree char *converted = NULL;
    if (encoding) {
        converted = g_convert(bytes, length, "UTF-8", encoding, NULL, &length, NULL);
        bytes = converted;
    }
    if (!bytes || memchr(bytes, '\0', length))
        return NULL;

    GString *text = g_string_new_len(bytes, length);
    g_string_replace(text, "\r\n", "\n", 0);
    g_string_replace(text, "\r", "\n", 0);
    return g_string_free(text, false);
}

static char *unreadable(GError **error, int code, const char *path, const char *cause)
{
    g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(code), "cannot read \"%s\": %s", path,
                cause ? cause : g_strerror(code));
    return NULL;
}

char *text_file_read(const char *path, GError **error)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return unreadable(error, errno, path, NULL);
    if (S_ISDIR(status.st_mode))
        return unreadable(error, EISDIR, path, NULL);
    if (!S_ISREG(status.st_mode) || status.st_size > TEXT_BYTES_MAX)
        return unreadable(error, EINVAL, path, "it is not a regular file of at most 1 MiB");
    if (access(path, R_OK) < 0)
        return unreadable(error, errno, path, NULL);

    g_autofree char *bytes = NULL;
    size_t length;
    if (!g_file_get_contents(path, &bytes, &length, error))
        return NULL;
    char *text = decode(bytes, length);
    return text ? text : unreadable(error, EINVAL, path, "it is not text");
}

static void setting_free(void *data)
{
    Setting *setting = data;
    g_free(setting->section);
    g_free(setting->key);
    g_free(setting->value);
    g_free(setting);
}

static char *fold(const char *name)
{
    return g_strstrip(g_ascii_strdown(name, -1));
}

/* Drops what other formats have taught people to write: a trailing comment, and quotes. */
static char *bare_value(const char *value)
{
    bool quoted = *value == '"' || *value == '\'';
    const char *closing = quoted ? strchr(value + 1, *value) : NULL;
    const char *end = closing ? closing : value;
    while (*end && !(g_ascii_isspace(end[0]) && end[1] == '#'))
        end++;

    g_autofree char *bare = g_strchomp(g_strndup(value, end - value));
    if (closing && !bare[closing - value + 1])
        return g_strndup(value + 1, closing - value - 1);
    return g_steal_pointer(&bare);
}

/* GKeyFile tells no line numbers, and lets a repeated key win in silence. So it gets one line at a
 * time, in a section that no file can name. Leaves `setting` alone for a comment or a blank. */
static bool parse_line(const char *line, Setting *setting)
{
    static const char outer[] = "\xef\xbf\xbf";
    g_autoptr(GString) trimmed = g_string_new(line);
    g_string_replace(trimmed, "\xc2\xa0", " ", 0); /* The no-break space of pasted text. */
    g_autofree char *text = g_strdup_printf("[%s]\n%s", outer, g_strstrip(trimmed->str));
    g_autoptr(GKeyFile) file = g_key_file_new();
    if (!g_key_file_load_from_data(file, text, -1, G_KEY_FILE_KEEP_TRANSLATIONS, NULL))
        return false;

    g_auto(GStrv) sections = g_key_file_get_groups(file, NULL);
    g_auto(GStrv) keys = g_key_file_get_keys(file, outer, NULL, NULL);
    if (sections[1]) {
        setting->section = fold(sections[1]);
    } else if (keys[0]) {
        setting->key = fold(keys[0]);
        g_autofree char *value = g_key_file_get_value(file, outer, keys[0], NULL);
        setting->value = bare_value(value);
    }
    return true;
}

static bool parse_lines(char **lines, const char *path, GPtrArray *settings, GError **error)
{
    const char *section = NULL;
    for (unsigned i = 0; lines[i]; i++) {
        Setting parsed = { .line = i + 1 };
        if (!parse_line(lines[i], &parsed)) {
            g_autofree char *shown = g_strescape(lines[i], NULL);
            return fail(error,
                        "%s, line %u: cannot understand \"%.60s\"" HINT
                        "write \"[section]\", \"key = value\" or \"# comment\"",
                        path, parsed.line, shown);
        }
        if (parsed.section)
            section = parsed.section;
        else if (parsed.key)
            parsed.section = g_strdup(section ? section : "");
        else
            continue;
        g_ptr_array_add(settings, g_memdup2(&parsed, sizeof parsed));
    }
    return true;
}

GPtrArray *settings_parse(const char *text, const char *path, GError **error)
{
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    g_autoptr(GPtrArray) settings = g_ptr_array_new_with_free_func(setting_free);
    return parse_lines(lines, path, settings, error) ? g_steal_pointer(&settings) : NULL;
}
