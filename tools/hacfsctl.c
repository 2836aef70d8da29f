/* hacfsctl: makes, stops and inspects clusters. */

#include "tools/commands.h"
#include "tools/mounts.h"

Conf *load_chosen_cluster(const Arguments *arguments, GError **error)
{
    const char *path = cli_value(arguments, "cluster");
    if (path)
        return conf_load(path, error);
    path = g_getenv("HACFS_CLUSTER");
    if (path && *path)
        return conf_load(path, error);

    /* From /proc, because the mount may be unable to answer: that is when people ask. */
    g_autofree char *directory = g_file_read_link("/proc/self/cwd", NULL);
    g_autoptr(GPtrArray) mounts = mounts_read();
    const MountEntry *mount = directory ? mounts_find_holding(mounts, directory) : NULL;
    if (mount && mount_entry_is_hacfs(mount, NULL))
        return conf_load(mount->source, error);

    (void)fail_usage(error, "no cluster is named, and the working directory is not on a hacfs "
                            "mount" HINT "give -c CLUSTER.CONF, or set HACFS_CLUSTER");
    return NULL;
}

static const Command *const commands[] = {
    &command_local_up, &command_local_down, &command_status, &command_scrub, NULL,
};

static const Option options[] = {
    { "cluster", 'c', "CLUSTER.CONF", "The cluster, for a command that takes no DIR" },
    { 0 },
};

static const Command hacfsctl = {
    .operands = "COMMAND",
    .summary = "Make, stop and inspect hacfs clusters",
    .details = "Without -c, the cluster comes from HACFS_CLUSTER, else from the mount that holds\n"
               "the working directory. \"hacfsctl COMMAND --help\" describes a command.",
    .options = options,
    .subcommands = commands,
};

int main(int argc, char **argv)
{
    return cli_main("hacfsctl", &hacfsctl, argc, argv);
}
