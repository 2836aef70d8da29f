#include "tools/mount_options.h"

#include <string.h>

#include "tools/cli.h"

#define TIMEOUT_DEFAULT (60 * SECONDS)
#define TIMEOUT_SECONDS_MAX 1000000

/* clang-format off */
static const char *const own[] = { "timeout", "atomic", NULL };

static const char *const for_fuse[] = {
    "ro", "rw", "suid", "nosuid", "dev", "nodev", "exec", "noexec", "sync", "async", "dirsync",
    "noatime", "allow_other", "allow_root", NULL,
};

/* Meant for mount(8) and systemd, or without effect here. */
static const char *const ignored[] = {
    "defaults", "auto", "noauto", "user", "nouser", "users", "owner", "group", "_netdev", "nofail",
    "comment", "atime", "diratime", "nodiratime", "relatime", "norelatime", "strictatime",
    "nostrictatime", "lazytime", "nolazytime", "iversion", "noiversion", "nomand", "silent", "loud",
    "default_permissions", NULL,
};
/* clang-format on */

void mount_options_init(MountOptions *options)
{
    *options = (MountOptions){ TIMEOUT_DEFAULT, true, g_string_new(NULL) };
}

void mount_options_clear(MountOptions *options)
{
    g_string_free(options->fuse, true);
}

static bool set_timeout(MountOptions *options, const char *value, GError **error)
{
    size_t seconds;
    if (!parse_count(value, TIMEOUT_SECONDS_MAX, &seconds))
        return fail_usage(error,
                          "mount option timeout cannot be \"%s\"" HINT
                          "give whole seconds from 1 to %d, as in timeout=60",
                          value, TIMEOUT_SECONDS_MAX);
    options->timeout = (Micros)seconds * SECONDS;
    return true;
}

static bool set_atomic(MountOptions *options, const char *value, GError **error)
{
    options->atomic = g_ascii_strcasecmp(value, "on") == 0;
    return options->atomic || g_ascii_strcasecmp(value, "off") == 0 ||
           fail_usage(error,
                      "mount option atomic cannot be \"%s\"" HINT "give atomic=on or atomic=off",
                      value);
}

static bool refuse_unknown(const char *option, const char *name, GError **error)
{
    const char *const *lists[] = { own, for_fuse, ignored };
    Guess guess = { .typed = name };
    for (size_t i = 0; i < G_N_ELEMENTS(lists); i++)
        for (const char *const *word = lists[i]; *word; word++)
            guess_offer(&guess, *word);
    g_autofree char *hint = guess_hint(&guess, "", "\"man hacfs\" lists the options");
    return fail_usage(error, "unknown mount option \"%s\"" HINT "%s", option, hint);
}

static bool apply(MountOptions *options, const char *option, bool sloppy, GError **error)
{
    size_t length = strcspn(option, "=");
    g_autofree char *name = g_strndup(option, length);
    const char *value = option[length] ? option + length + 1 : "";

    if (g_str_equal(name, "timeout"))
        return set_timeout(options, value, error);
    if (g_str_equal(name, "atomic"))
        return set_atomic(options, value, error);
    if (g_str_equal(name, "remount"))
        return fail_usage(error, "a mount's options cannot be changed" HINT
                                 "unmount it, and mount it again");
    if (g_strv_contains(for_fuse, option)) {
        g_string_append_printf(options->fuse, "%s%s", options->fuse->len ? "," : "", option);
        return true;
    }
    return sloppy || !*option || g_strv_contains(ignored, name) ||
           g_ascii_strncasecmp(name, "x-", 2) == 0 || refuse_unknown(option, name, error);
}

bool mount_options_parse(MountOptions *options, const char *list, bool sloppy, GError **error)
{
    g_auto(GStrv) words = g_strsplit(list, ",", -1);
    for (char **word = words; *word; word++)
        if (!apply(options, g_strstrip(*word), sloppy, error))
            return false;
    return true;
}
