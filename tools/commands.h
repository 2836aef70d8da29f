/* tools/commands.h: the commands of hacfsctl. */
#pragma once

#include "tools/cli.h"
#include "tools/conf.h"

extern const Command command_local_up;
extern const Command command_local_down;
extern const Command command_scrub;
extern const Command command_status;

/* The cluster named by -c, else by HACFS_CLUSTER, else by the mount that holds the working
 * directory. */
Conf *load_chosen_cluster(const Arguments *arguments, GError **error);
