#include <glib/gstdio.h>

#include "tools/conf.h"

#define KEY "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"

static const char sample[] = "# Caf\xc3\xa9\n"
                             "[cluster]\n"
                             "format = 1\n"
                             "id = abc/3n4s3r\n"
                             "key-file = cluster.key\n"
                             "durability = memory\n"
                             "shards = 4\n"
                             "replicas = 3\n"
                             "[nodes]\n"
                             "1 = 10.0.0.1:7401\n"
                             "2 = db2.example:7401\n"
                             "3 = [fd00::3]:7401\n";

typedef struct {
    char *directory;
    char *conf;
    char *key;
} Files;

static void write_file(const char *path, const char *bytes, ssize_t length)
{
    g_assert_true(g_file_set_contents(path, bytes, length, NULL));
}

static Files files_new(void)
{
    Files files = { .directory = g_dir_make_tmp("hacfs-conf.XXXXXX", NULL) };
    files.conf = g_build_filename(files.directory, CONF_NAME, NULL);
    files.key = g_build_filename(files.directory, "cluster.key", NULL);
    write_file(files.key, KEY "\n", -1);
    return files;
}

static void files_clear(Files *files)
{
    g_unlink(files->conf);
    g_unlink(files->key);
    g_assert_cmpint(g_rmdir(files->directory), ==, 0);
    g_free(files->conf);
    g_free(files->key);
    g_free(files->directory);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Files, files_clear)

static char *edited(const char *old, const char *new)
{
    GString *text = g_string_new(sample);
    g_assert_cmpuint(g_string_replace(text, old, new, 0), >, 0);
    return g_string_free(text, false);
}

static void assert_is_sample(const Files *files)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(Conf) conf = conf_load(files->conf, &error);
    g_assert_no_error(error);
    g_assert_cmpstr(conf->cluster->id, ==, "abc/3n4s3r");
    g_assert_cmpint(conf->cluster->durability, ==, DURABILITY_MEMORY);
    g_assert_cmpuint(conf->cluster->shard_count, ==, 4);
    g_assert_cmpuint(conf->cluster->shards[0].count, ==, 3);
    g_assert_cmpuint(conf->cluster->node_count, ==, 3);
    g_assert_cmpstr(conf->cluster->nodes[1].address, ==, "db2.example:7401");
    g_assert_cmpstr(conf->cluster->nodes[2].address, ==, "[fd00::3]:7401");
    g_assert_cmpuint(conf->key.bytes[CLUSTER_KEY_SIZE - 1], ==, 0x1f);
}

static void assert_refused(const Files *files, const char *pattern)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(Conf) conf = conf_load(files->conf, &error);
    g_assert_null(conf);
    g_assert_nonnull(strstr(error->message, HINT));
    if (!g_pattern_match_simple(pattern, error->message))
        g_test_fail_printf("\"%s\" does not match \"%s\"", error->message, pattern);
}

static void test_spelling_does_not_matter(void)
{
    static const char *const edits[][2] = {
        { "\n", "\r\n" },
        { "\n", "\r" },
        { "\n", " \t\n\n  " },
        { " = ", "=" },
        { " = ", "\xc2\xa0=\t" },
        { "# Caf", "\xef\xbb\xbf# Caf" },
        { "\xc3\xa9", "\xe9" },
        { "[nodes]", "[ NODES ]" },
        { "durability = memory", "Durability = MEMORY" },
        { "abc/3n4s3r", "ABC/3N4S3R" },
        { "abc/3n4s3r", "abc" },
        { "db2", "DB2" },
        { "= 4", "= 4  # Four" },
        { "memory", "\"memory\" # Or 'safe'" },
        { "cluster.key", "'cluster.key'" },
        { "::3]:7401\n", "::3]:7401" },
    };
    g_auto(Files) files = files_new();
    for (size_t i = 0; i < G_N_ELEMENTS(edits); i++) {
        g_autofree char *text = edited(edits[i][0], edits[i][1]);
        write_file(files.conf, text, -1);
        assert_is_sample(&files);
    }
}

static void test_encoding_does_not_matter(void)
{
    static const char *const encodings[] = { "UTF-16", "UTF-16LE", "UTF-16BE", "UTF-32" };
    g_auto(Files) files = files_new();
    for (size_t i = 0; i < G_N_ELEMENTS(encodings); i++) {
        size_t length;
        g_autofree char *conf = g_convert(sample, -1, encodings[i], "UTF-8", NULL, &length, NULL);
        write_file(files.conf, conf, length);
        g_autofree char *key =
            g_convert(KEY "\r\n", -1, encodings[i], "UTF-8", NULL, &length, NULL);
        write_file(files.key, key, length);
        assert_is_sample(&files);
    }
}

static void test_mistakes_are_named(void)
{
    static const char *const edits[][3] = {
        { "shards = 4", "shards", "*line 7: cannot understand*" },
        { "shards = 4", "sahrds = 4", "*line 7: unknown key*did you mean \"shards\"?" },
        { "key-file", "key_file", "*line 5: unknown key*did you mean \"key-file\"?" },
        { "shards = 4", "colour = 4", "*line 7: unknown key*man cluster.conf*" },
        { "shards = 4", "shards = 0", "*line 7: shards cannot be \"0\"*" },
        { "shards = 4", "shards = 4x", "*line 7: shards cannot be \"4x\"*" },
        { "shards = 4\n", "", "*\"shards\" is missing*" },
        { "shards = 4", "shards = 4\nSHARDS = 4", "*line 8: *already set on line 7*" },
        { "replicas = 3", "replicas = 2", "*line 8: replicas cannot be*" },
        { "replicas = 3", "replicas = 5", "*line 8: 5 replicas need*" },
        { "memory", "fast", "*line 6: durability cannot be*" },
        { "format = 1", "zones = 2\nformat = 2", "*line 4: format \"2\" is unknown*" },
        { "[cluster]\n", "", "*line 2: *outside any section*" },
        { "[nodes]", "[node]", "*line 9: unknown section*did you mean \"nodes\"?" },
        { "abc/3n4s3r", "a b", "*line 4: id cannot be*" },
        { "2 = db2", "4 = db2", "*node 2 is missing*" },
        { "2 = db2", "two = db2", "*line 11: *not a node's number*" },
        { "example:7401", "example", "*line 11: *not an address*" },
        { "example:7401", "example:65536", "*line 11: *not an address*" },
        { "db2.example", "10.0.0.1", "*line 11: node 1 has the address*" },
        { "cluster.key", "absent.key", "*line 5: *absent.key*No such file*" },
        { "shards = 4", "shards = 5", "*made with 3 nodes, 4 shards and 3 replicas*3, 5 and 3*" },
        { "replicas = 3", "replicas = 1", "*made with*3, 4 and 1*" },
        { "[nodes]", "[nodes]\n4 = db4:1", "*made with*4, 4 and 3*" },
    };
    g_auto(Files) files = files_new();
    for (size_t i = 0; i < G_N_ELEMENTS(edits); i++) {
        g_autofree char *text = edited(edits[i][0], edits[i][1]);
        write_file(files.conf, text, -1);
        assert_refused(&files, edits[i][2]);
    }
    write_file(files.conf, "", 0);
    assert_refused(&files, "*\"format\" is missing*");
    write_file(files.conf, "\177ELF\0\0", 6);
    assert_refused(&files, "*not text*");
}

static void test_key_must_be_whole(void)
{
    static const char *const keys[] = { "", "0001", KEY "00", KEY "0", "zz" KEY };
    g_auto(Files) files = files_new();
    write_file(files.conf, sample, -1);
    for (size_t i = 0; i < G_N_ELEMENTS(keys); i++) {
        write_file(files.key, keys[i], -1);
        assert_refused(&files, "*cluster.key\" is not a cluster key*");
    }
}

static Conf *create(const Files *files)
{
    char *addresses[] = { "a:1", "b:2" };
    g_assert_true(conf_create(files->conf, (Shape){ 2, 7, 1 }, DURABILITY_SAFE, addresses, NULL));
    Conf *conf = conf_load(files->conf, NULL);
    g_assert_nonnull(conf);
    g_assert_true(g_str_has_suffix(conf->cluster->id, "/2n7s1r"));
    return conf;
}

static void test_creating_never_overwrites_a_key(void)
{
    g_auto(Files) files = files_new();
    g_autoptr(Conf) with_old_key = create(&files);
    g_assert_cmpuint(with_old_key->key.bytes[CLUSTER_KEY_SIZE - 1], ==, 0x1f);

    g_unlink(files.key);
    g_autoptr(Conf) with_new_key = create(&files);
    g_assert_cmpstr(with_old_key->cluster->id, !=, with_new_key->cluster->id);
    g_assert_true(memcmp(&with_old_key->key, &with_new_key->key, sizeof(ClusterKey)) != 0);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/conf/spelling-does-not-matter", test_spelling_does_not_matter);
    g_test_add_func("/conf/encoding-does-not-matter", test_encoding_does_not_matter);
    g_test_add_func("/conf/mistakes-are-named", test_mistakes_are_named);
    g_test_add_func("/conf/key-must-be-whole", test_key_must_be_whole);
    g_test_add_func("/conf/creating-never-overwrites-a-key", test_creating_never_overwrites_a_key);
    return g_test_run();
}
