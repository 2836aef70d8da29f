#include "tools/daemon.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tools/log.h"

static G_GNUC_NORETURN void await_child(pid_t child, int from_child)
{
    char ready;
    if (TEMP_FAILURE_RETRY(read(from_child, &ready, 1)) == 1)
        _exit(EXIT_SUCCESS);

    int status = 0;
    TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
    if (WIFEXITED(status) && WEXITSTATUS(status) != EXIT_SUCCESS)
        _exit(WEXITSTATUS(status)); /* It has said why. */

    GError *error = NULL;
    (void)fail(&error, "the daemon died as it started: %s" HINT "run it with -f to see more",
               WIFSIGNALED(status) ? g_strsignal(WTERMSIG(status)) : "cause unknown");
    _exit(problem_report(error));
}

bool daemon_fork(Daemon *daemon, GError **error)
{
    closefrom(STDERR_FILENO + 1);

    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) < 0 ? -1 : fork();
    if (child < 0)
        return fail(error, "cannot go into the background: %s" HINT "run it with -f",
                    g_strerror(errno));
    if (child > 0) {
        close(ends[1]);
        await_child(child, ends[0]);
    }

    close(ends[0]);
    daemon->to_parent = ends[1];
    setsid();
    if (chdir("/") < 0)
        g_warning("cannot leave the working directory: %s", g_strerror(errno));
    return true;
}

void daemon_ready(Daemon *daemon)
{
    log_to_syslog();
    if (write(daemon->to_parent, "", 1) != 1)
        g_message("the command that started this mount is gone");
    close(daemon->to_parent);
}
