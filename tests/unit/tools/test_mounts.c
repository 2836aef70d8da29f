#include "tools/mount_options.h"
#include "tools/mounts.h"

static const char mountinfo[] =
    "21 1 254:0 / / rw shared:1 - ext4 /dev/vda rw\n"
    "30 21 0:40 / /mnt/a\\040-\\040b rw shared:2 master:3 - fuse.hacfs /x\\012y,\\134\xff rw\n"
    "31 21 0:41 / /srv rw - fuse.hacfs /old.conf rw\n"
    "32 31 0:42 / /srv rw - fuse.hacfs /new.conf rw\n"
    "33 32 0:43 / /srv/tmp rw - tmpfs  rw\n";

static void test_escapes_are_undone(void)
{
    g_autoptr(GPtrArray) mounts = mounts_parse(mountinfo);
    g_assert_cmpuint(mounts->len, ==, 5);
    g_assert_true(mount_entry_is_hacfs(mounts_find_at(mounts, "/mnt/a - b"), "/x\ny,\\\xff"));
}

static void test_innermost_and_newest_mount_holds_a_path(void)
{
    g_autoptr(GPtrArray) mounts = mounts_parse(mountinfo);
    g_assert_cmpstr(mounts_find_holding(mounts, "/srv/tmpfile")->source, ==, "/new.conf");
    g_assert_cmpstr(mounts_find_holding(mounts, "/srv/tmp/file")->type, ==, "tmpfs");
    g_assert_cmpstr(mounts_find_holding(mounts, "/srv2")->point, ==, "/");
    g_assert_null(mounts_find_at(mounts, "/srv/directory"));
}

static void test_options_go_to_whom_they_concern(void)
{
    g_auto(MountOptions) options;
    mount_options_init(&options);
    g_assert_true(options.atomic && options.timeout == 60 * SECONDS);

    g_assert_true(mount_options_parse(&options, "ro,_netdev,timeout=9,,x-a.b=c,user=me", 0, NULL));
    g_assert_true(mount_options_parse(&options, "atomic=off,unheard-of,noexec", true, NULL));
    g_assert_true(!options.atomic && options.timeout == 9 * SECONDS);
    g_assert_cmpstr(options.fuse->str, ==, "ro,noexec");
}

static void test_bad_options_are_refused(void)
{
    static const char *const lists[] = { "timeout", "timeout=0",  "timeout=-1", "timeout=1.5",
                                         "atomic",  "atomic=yes", "ro=1",       "remount" };
    for (size_t i = 0; i < G_N_ELEMENTS(lists); i++) {
        g_auto(MountOptions) options;
        mount_options_init(&options);
        g_autoptr(GError) error = NULL;
        g_assert_false(mount_options_parse(&options, lists[i], false, &error));
        g_assert_error(error, problem_quark(), PROBLEM_USAGE);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/mounts/escapes-are-undone", test_escapes_are_undone);
    g_test_add_func("/mounts/innermost-and-newest-mount-holds-a-path",
                    test_innermost_and_newest_mount_holds_a_path);
    g_test_add_func("/mounts/options-go-to-whom-they-concern",
                    test_options_go_to_whom_they_concern);
    g_test_add_func("/mounts/bad-options-are-refused", test_bad_options_are_refused);
    return g_test_run();
}
