#include "tools/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#define HELD_MAX 256
#define LOG_FILE_BYTES_MAX (16 << 20)

typedef struct {
    GLogLevelFlags flags;
    const char *name;
    int priority;
} Level;

static const Level levels[] = {
    { G_LOG_LEVEL_ERROR | G_LOG_LEVEL_CRITICAL, "error", LOG_ERR },
    { G_LOG_LEVEL_WARNING, "warning", LOG_WARNING },
    { G_LOG_LEVEL_MESSAGE, "info", LOG_INFO },
    { G_LOG_LEVEL_MASK, "debug", LOG_DEBUG },
};

typedef struct {
    const Level *level;
    int64_t time;
    char *text;
} Entry;

typedef void (*Sink)(const Entry *entry);

/* Any thread may log. */
static struct {
    GMutex lock;
    Sink sink;
    Entry held[HELD_MAX];
    size_t held_count;
} state;

static void write_line(const Entry *entry)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc(entry->time / G_USEC_PER_SEC);
    g_autofree char *second = g_date_time_format(time, "%FT%T");
    fprintf(stderr, "%s.%03dZ %s: %s\n", second, (int)(entry->time / 1000 % 1000),
            entry->level->name, entry->text);
}

static void write_syslog(const Entry *entry)
{
    syslog(entry->level->priority, "%s", entry->text);
}

static void handle(const char *domain, GLogLevelFlags flags, const char *text, void *unused)
{
    (void)unused;
    if (g_log_writer_default_would_drop(flags, domain))
        return;

    Entry entry = { levels, g_get_real_time(), (char *)text };
    while (!(entry.level->flags & flags))
        entry.level++;

    g_mutex_lock(&state.lock);
    if (state.sink) {
        state.sink(&entry);
    } else if (entry.level->priority == LOG_ERR || entry.level->priority == LOG_DEBUG) {
        write_line(&entry);
    } else if (state.held_count < HELD_MAX) {
        entry.text = g_strdup(text);
        state.held[state.held_count++] = entry;
    }
    g_mutex_unlock(&state.lock);
}

void log_hold(void)
{
    g_log_set_default_handler(handle, NULL);
}

static void release(Sink sink)
{
    g_mutex_lock(&state.lock);
    state.sink = sink;
    for (size_t i = 0; i < state.held_count; i++) {
        sink(&state.held[i]);
        g_free(state.held[i].text);
    }
    state.held_count = 0;
    g_mutex_unlock(&state.lock);
}

void log_to_stderr(void)
{
    release(write_line);
}

/* Takes `fd`, and makes it each standard stream from `first` on. */
static void redirect(int fd, int first)
{
    for (int stream = first; stream <= STDERR_FILENO; stream++)
        dup2(fd, stream);
    if (fd > STDERR_FILENO)
        close(fd);
}

bool log_to_file(const char *path, GError **error)
{
    struct stat status;
    if (stat(path, &status) == 0 && status.st_size > LOG_FILE_BYTES_MAX) {
        g_autofree char *old = g_strconcat(path, ".old", NULL);
        if (rename(path, old) < 0)
            g_warning("cannot rename \"%s\": %s", path, g_strerror(errno));
    }

    int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_NOCTTY, 0600);
    if (fd < 0)
        return fail(error, "cannot open the log \"%s\": %s" HINT "give --log another file", path,
                    g_strerror(errno));
    redirect(fd, STDOUT_FILENO);
    release(write_line);
    return true;
}

void log_to_syslog(void)
{
    int fd = open("/dev/null", O_RDWR);
    if (fd >= 0)
        redirect(fd, STDIN_FILENO);
    openlog(g_get_prgname(), LOG_PID, LOG_DAEMON);
    release(write_syslog);
}
