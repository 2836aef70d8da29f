/* tools/log.h: where g_message() and its kin go. G_MESSAGES_DEBUG=all adds g_debug(). */
#pragma once

#include "tools/problem.h"

/* Keeps messages back until one of the calls below, so that a program that fails to start says
 * one line and no more. */
void log_hold(void);

/* Each line has the time and the level. */
void log_to_stderr(void);
/* The same, with standard output and error redirected. A large file first becomes PATH.old. */
bool log_to_file(const char *path, GError **error);
/* Points the three standard streams at /dev/null. */
void log_to_syslog(void);
