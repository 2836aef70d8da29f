#include "tools/conf.h"

#include <openssl/crypto.h>
#include <openssl/rand.h>

#include "tools/cli.h"
#include "tools/path.h"
#include "tools/settings.h"

#define CONF_FORMAT "1"
#define KEY_FILE_NAME "cluster.key"
#define ID_BYTES 8
#define ID_PATTERN "^[a-z0-9._-]{1,64}(/[0-9]+n[0-9]+s[0-9]+r)?$"
#define ADDRESS_PATTERN "^([a-z0-9._-]{1,253}|\\[[a-z0-9:.%]{2,64}\\]):[0-9]+$"

typedef enum {
    KEY_FORMAT,
    KEY_ID,
    KEY_KEY_FILE,
    KEY_DURABILITY,
    KEY_SHARDS,
    KEY_REPLICAS,
    KEYS,
} ConfKey;

static const char *const key_names[KEYS] = { "format",     "id",     "key-file",
                                             "durability", "shards", "replicas" };

/* A file's settings, each in its place. */
typedef struct {
    const char *path;
    const Setting *cluster[KEYS];
    const Setting *nodes[NODES_MAX];
    size_t node_count;
} Form;

#define refuse(error, form, setting, format, ...) \
    fail(error, "%s, line %u: " format, (form)->path, (setting)->line, ##__VA_ARGS__)

const char *durability_name(Durability durability)
{
    return durability == DURABILITY_SAFE ? "safe" : "memory";
}

bool parse_durability(const char *text, Durability *ret)
{
    for (Durability durability = DURABILITY_SAFE; durability <= DURABILITY_MEMORY; durability++) {
        if (g_ascii_strcasecmp(text, durability_name(durability)) == 0) {
            *ret = durability;
            return true;
        }
    }
    return false;
}

bool parse_replicas(const char *text, size_t *ret)
{
    return parse_count(text, REPLICAS_MAX, ret) && *ret % 2 == 1;
}

static char *id_with_shape(const char *id, Shape shape)
{
    return g_strdup_printf("%.*s/%zun%zus%zur", (int)strcspn(id, "/"), id, shape.nodes,
                           shape.shards, shape.replicas);
}

static bool fill(Form *form, const Setting **place, const Setting *setting, GError **error)
{
    if (*place)
        return refuse(error, form, setting, "\"%s\" is already set on line %u" HINT "keep one",
                      setting->key, (*place)->line);
    *place = setting;
    return true;
}

static bool place_cluster_key(Form *form, const Setting *setting, GError **error)
{
    Guess guess = { .typed = setting->key };
    for (ConfKey key = 0; key < KEYS; key++) {
        if (g_str_equal(setting->key, key_names[key]))
            return fill(form, &form->cluster[key], setting, error);
        guess_offer(&guess, key_names[key]);
    }
    g_autofree char *hint = guess_hint(&guess, "", "\"man cluster.conf\" lists the keys");
    return refuse(error, form, setting, "unknown key \"%s\"" HINT "%s", setting->key, hint);
}

static bool place_node(Form *form, const Setting *setting, GError **error)
{
    size_t node;
    if (!parse_count(setting->key, NODES_MAX, &node))
        return refuse(error, form, setting,
                      "\"%s\" is not a node's number" HINT
                      "write \"N = HOST:PORT\", N from 1 to %d",
                      setting->key, NODES_MAX);
    form->node_count = MAX(form->node_count, node);
    return fill(form, &form->nodes[node - 1], setting, error);
}

static bool place(Form *form, const Setting *setting, GError **error)
{
    if (g_str_equal(setting->section, "cluster"))
        return !setting->key || place_cluster_key(form, setting, error);
    if (g_str_equal(setting->section, "nodes"))
        return !setting->key || place_node(form, setting, error);
    if (setting->key)
        return refuse(error, form, setting,
                      "\"%s\" is outside any section" HINT "begin the file with \"[cluster]\"",
                      setting->key);

    Guess guess = { .typed = setting->section };
    guess_offer(&guess, "cluster");
    guess_offer(&guess, "nodes");
    g_autofree char *hint = guess_hint(&guess, "", "the sections are [cluster] and [nodes]");
    return refuse(error, form, setting, "unknown section \"%s\"" HINT "%s", setting->section, hint);
}

/* Comes first, because another format may have other keys. */
static bool check_format(const Form *form, const GPtrArray *settings, GError **error)
{
    for (size_t i = 0; i < settings->len; i++) {
        const Setting *setting = settings->pdata[i];
        if (g_strcmp0(setting->key, key_names[KEY_FORMAT]) == 0 &&
            !g_str_equal(setting->value, CONF_FORMAT))
            return refuse(error, form, setting,
                          "format \"%s\" is unknown to hacfs " HACFS_VERSION ", which reads "
                          "format " CONF_FORMAT HINT "use the release that wrote this file",
                          setting->value);
    }
    return true;
}

static bool fill_form(Form *form, const GPtrArray *settings, GError **error)
{
    if (!check_format(form, settings, error))
        return false;
    for (size_t i = 0; i < settings->len; i++)
        if (!place(form, settings->pdata[i], error))
            return false;

    for (ConfKey key = 0; key < KEYS; key++)
        if (!form->cluster[key])
            return fail(error,
                        "%s: \"%s\" is missing from [cluster]" HINT
                        "restore the file from a copy, or see \"man cluster.conf\"",
                        form->path, key_names[key]);
    for (size_t i = 0; i < MAX(form->node_count, 1); i++)
        if (!form->nodes[i])
            return fail(error,
                        "%s: node %zu is missing from [nodes]" HINT "add \"%zu = HOST:PORT\" there",
                        form->path, i + 1, i + 1);
    return true;
}

static bool read_shape(const Form *form, Shape *shape, GError **error)
{
    const Setting *shards = form->cluster[KEY_SHARDS];
    const Setting *replicas = form->cluster[KEY_REPLICAS];

    shape->nodes = form->node_count;
    if (!parse_count(shards->value, SHARDS_MAX, &shape->shards))
        return refuse(error, form, shards, "shards cannot be \"%s\"" HINT "give 1 to %d",
                      shards->value, SHARDS_MAX);
    if (!parse_replicas(replicas->value, &shape->replicas))
        return refuse(error, form, replicas, "replicas cannot be \"%s\"" HINT "give 1, 3 or 5",
                      replicas->value);
    if (shape->replicas > shape->nodes)
        return refuse(error, form, replicas,
                      "%zu replicas need as many nodes, and [nodes] has %zu" HINT
                      "list every node of the cluster",
                      shape->replicas, shape->nodes);
    return true;
}

/* An id in the file may leave the shape out. With it, an edit is caught here, by name. */
static bool read_id(const Form *form, Shape shape, char **ret, GError **error)
{
    const Setting *setting = form->cluster[KEY_ID];
    g_autofree char *written = g_ascii_strdown(setting->value, -1);
    if (!g_str_is_ascii(written) || !g_regex_match_simple(ID_PATTERN, written, 0, 0))
        return refuse(error, form, setting,
                      "id cannot be \"%s\"" HINT "copy it from a node's " CONF_NAME,
                      setting->value);

    g_autofree char *id = id_with_shape(written, shape);
    const char *made = strchr(written, '/');
    if (made && !g_str_equal(id, written)) {
        g_auto(GStrv) counts = g_strsplit_set(made + 1, "nsr", -1);
        return refuse(error, form, setting,
                      "this cluster was made with %s nodes, %s shards and %s replicas, but the "
                      "file now has %zu, %zu and %zu" HINT
                      "undo the edit: these numbers decide where the data is",
                      counts[0], counts[1], counts[2], shape.nodes, shape.shards, shape.replicas);
    }
    *ret = g_steal_pointer(&id);
    return true;
}

static bool is_address(const char *text)
{
    size_t port;
    return g_str_is_ascii(text) && g_regex_match_simple(ADDRESS_PATTERN, text, 0, 0) &&
           parse_count(strrchr(text, ':') + 1, UINT16_MAX, &port);
}

static bool read_addresses(const Form *form, GPtrArray *addresses, GError **error)
{
    for (size_t i = 0; i < form->node_count; i++) {
        const Setting *setting = form->nodes[i];
        g_autofree char *address = g_ascii_strdown(setting->value, -1);
        unsigned other;
        if (!is_address(address))
            return refuse(error, form, setting,
                          "\"%s\" is not an address" HINT
                          "write HOST:PORT, such as 10.0.0.1:7401 or [fd00::1]:7401",
                          setting->value);
        if (g_ptr_array_find_with_equal_func(addresses, address, g_str_equal, &other))
            return refuse(error, form, setting,
                          "node %u has the address %s too" HINT "give each node its own", other + 1,
                          address);
        g_ptr_array_add(addresses, g_steal_pointer(&address));
    }
    return true;
}

static bool read_cluster(const Form *form, Conf *conf, GError **error)
{
    const Setting *setting = form->cluster[KEY_DURABILITY];
    Durability durability;
    if (!parse_durability(setting->value, &durability))
        return refuse(error, form, setting,
                      "durability cannot be \"%s\"" HINT "give safe or memory", setting->value);

    g_autofree char *id = NULL;
    g_autoptr(GPtrArray) addresses = g_ptr_array_new_with_free_func(g_free);
    if (!read_shape(form, &conf->shape, error) || !read_id(form, conf->shape, &id, error) ||
        !read_addresses(form, addresses, error))
        return false;
    conf->cluster = cluster_new(id, durability, (const char *const *)addresses->pdata,
                                conf->shape.nodes, conf->shape.shards, conf->shape.replicas);
    return true;
}

static bool read_key(const Form *form, Conf *conf, GError **error)
{
    const Setting *setting = form->cluster[KEY_KEY_FILE];
    conf->key_path = path_beside(conf->path, setting->value);
    g_autofree char *text = text_file_read(conf->key_path, error);
    if (!text) {
        g_prefix_error(error, "%s, line %u: no usable cluster key: ", form->path, setting->line);
        problem_add_hint(error, g_error_matches(*error, G_FILE_ERROR, G_FILE_ERROR_ACCES)
                                    ? "run this as the owner of the key, or as root"
                                    : "copy the key file from one of the cluster's nodes");
        return false;
    }

    size_t length = 0;
    if (!OPENSSL_hexstr2buf_ex(conf->key.bytes, CLUSTER_KEY_SIZE, &length, g_strstrip(text), 0) ||
        length != CLUSTER_KEY_SIZE)
        return fail(error,
                    "\"%s\" is not a cluster key of %d hexadecimal digits" HINT
                    "copy the key file from one of the cluster's nodes",
                    conf->key_path, 2 * CLUSTER_KEY_SIZE);
    return true;
}

static const char *hint_for_unreadable(const GError *error)
{
    if (g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_ACCES))
        return "run this as the cluster's owner, or as root";
    if (g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_NOENT))
        return "check the path, or make a cluster with \"hacfsctl local up DIR\"";
    return "name the cluster's configuration file, " CONF_NAME;
}

Conf *conf_load(const char *path, GError **error)
{
    g_autofree char *text = text_file_read(path, error);
    if (!text) {
        problem_add_hint(error, "%s", hint_for_unreadable(*error));
        return NULL;
    }
    g_autoptr(GPtrArray) settings = settings_parse(text, path, error);
    if (!settings)
        return NULL;

    g_autoptr(Conf) conf = g_new0(Conf, 1);
    conf->path = path_resolve(path);

    Form form = { .path = path };
    if (!fill_form(&form, settings, error) || !read_cluster(&form, conf, error) ||
        !read_key(&form, conf, error))
        return NULL;
    return g_steal_pointer(&conf);
}

void conf_free(Conf *conf)
{
    if (!conf)
        return;
    OPENSSL_cleanse(&conf->key, sizeof conf->key);
    cluster_free(conf->cluster);
    g_free(conf->key_path);
    g_free(conf->path);
    g_free(conf);
}

static char *random_hex(size_t size)
{
    g_autofree uint8_t *bytes = g_malloc(size);
    if (RAND_priv_bytes(bytes, size) != 1)
        g_error("OpenSSL has no source of randomness");
    GString *hex = g_string_new(NULL);
    for (size_t i = 0; i < size; i++)
        g_string_append_printf(hex, "%02x", bytes[i]);
    return g_string_free(hex, false);
}

static bool write_file(const char *path, const char *text, int mode, GError **error)
{
    GFileSetContentsFlags flags = G_FILE_SET_CONTENTS_CONSISTENT | G_FILE_SET_CONTENTS_DURABLE;
    if (g_file_set_contents_full(path, text, -1, flags, mode, error))
        return true;
    problem_add_hint(error, "choose a directory that you can write to, on a disk with room");
    return false;
}

bool conf_create(const char *path, Shape shape, Durability durability, char *const *addresses,
                 GError **error)
{
    g_autofree char *key_path = path_beside(path, KEY_FILE_NAME);
    g_autofree char *key = random_hex(CLUSTER_KEY_SIZE);
    g_autofree char *key_line = g_strconcat(key, "\n", NULL);
    if (!g_file_test(key_path, G_FILE_TEST_EXISTS) && !write_file(key_path, key_line, 0600, error))
        return false;

    g_autofree char *name = random_hex(ID_BYTES);
    g_autofree char *id = id_with_shape(name, shape);
    g_autoptr(GString) text = g_string_new(NULL);
    g_string_printf(text,
                    "# A hacfs cluster: see \"man cluster.conf\".\n"
                    "# The id and the numbers of shards, replicas and nodes cannot be changed.\n"
                    "\n"
                    "[cluster]\n"
                    "format = " CONF_FORMAT "\n"
                    "id = %s\n"
                    "key-file = " KEY_FILE_NAME "\n"
                    "durability = %s\n"
                    "shards = %zu\n"
                    "replicas = %zu\n"
                    "\n"
                    "[nodes]\n",
                    id, durability_name(durability), shape.shards, shape.replicas);
    for (size_t i = 0; i < shape.nodes; i++)
        g_string_append_printf(text, "%zu = %s\n", i + 1, addresses[i]);
    return write_file(path, text->str, 0644, error);
}
