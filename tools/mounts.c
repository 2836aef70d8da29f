#include "tools/mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tools/path.h"
#include "tools/process.h"

#define FUSE_DEVICE "/dev/fuse"
#define FUSE_DEVICE_NUMBER makedev(10, 229)
#define MOUNT_POINT_FIELD 4

static void mount_entry_free(void *data)
{
    MountEntry *entry = data;
    g_free(entry->point);
    g_free(entry->type);
    g_free(entry->source);
    g_free(entry);
}

/* "ID PARENT DEVICE ROOT POINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS", with octal escapes. */
static MountEntry *parse_line(const char *line)
{
    const char *separator = strstr(line, " - ");
    if (!separator)
        return NULL;
    g_auto(GStrv) head = g_strsplit(line, " ", -1);
    g_auto(GStrv) tail = g_strsplit(separator + 3, " ", -1);
    if (g_strv_length(head) <= MOUNT_POINT_FIELD || g_strv_length(tail) < 2)
        return NULL;

    MountEntry *entry = g_new(MountEntry, 1);
    entry->point = g_strcompress(head[MOUNT_POINT_FIELD]);
    entry->type = g_strcompress(tail[0]);
    entry->source = g_strcompress(tail[1]);
    return entry;
}

GPtrArray *mounts_parse(const char *mountinfo)
{
    GPtrArray *mounts = g_ptr_array_new_with_free_func(mount_entry_free);
    g_auto(GStrv) lines = g_strsplit(mountinfo, "\n", -1);
    for (char **line = lines; *line; line++) {
        MountEntry *entry = parse_line(*line);
        if (entry)
            g_ptr_array_add(mounts, entry);
    }
    return mounts;
}

GPtrArray *mounts_read(void)
{
    g_autofree char *text = NULL;
    return mounts_parse(g_file_get_contents("/proc/self/mountinfo", &text, NULL, NULL) ? text : "");
}

const MountEntry *mounts_find_holding(const GPtrArray *mounts, const char *path)
{
    const MountEntry *found = NULL;
    for (size_t i = 0; i < mounts->len; i++) {
        const MountEntry *entry = mounts->pdata[i];
        if (path_is_within(path, entry->point) &&
            (!found || strlen(entry->point) >= strlen(found->point)))
            found = entry;
    }
    return found;
}

const MountEntry *mounts_find_at(const GPtrArray *mounts, const char *point)
{
    const MountEntry *entry = mounts_find_holding(mounts, point);
    return entry && g_str_equal(entry->point, point) ? entry : NULL;
}

bool mount_entry_is_hacfs(const MountEntry *entry, const char *conf_path)
{
    return entry && g_str_equal(entry->type, "fuse.hacfs") &&
           (!conf_path || g_str_equal(entry->source, conf_path));
}

/* A dead mount fails statfs() at once. A frozen one never answers, so a child does the asking. */
bool mount_entry_is_dead(const MountEntry *entry)
{
    if (!g_str_has_prefix(entry->type, "fuse"))
        return false;

    pid_t child = fork();
    if (child == 0) {
        struct statfs unused;
        closefrom(0);
        _exit(statfs(entry->point, &unused) < 0 && (errno == ENOTCONN || errno == ECONNABORTED));
    }
    g_autoptr(Process) process = child > 0 ? process_open(child) : NULL;
    if (!process)
        return false;
    if (!process_ends_by(process, g_get_monotonic_time() + SECONDS)) {
        kill(child, SIGKILL);
        return false;
    }
    int status;
    return waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == 1;
}

bool check_fuse_device(GError **error)
{
    struct stat status;
    int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);
    if (fd < 0 && (errno == EACCES || errno == EPERM))
        return fail(error,
                    "cannot open " FUSE_DEVICE ": %s" HINT
                    "restore its usual mode with \"sudo chmod 666 " FUSE_DEVICE "\"",
                    g_strerror(errno));

    const char *cause = fd < 0 ? g_strerror(errno) : NULL;
    if (fd >= 0) {
        if (fstat(fd, &status) < 0 || !S_ISCHR(status.st_mode) ||
            status.st_rdev != FUSE_DEVICE_NUMBER)
            cause = "it is not the FUSE device";
        close(fd);
    }
    return !cause || fail(error,
                          "cannot open " FUSE_DEVICE ": %s" HINT "run \"sudo modprobe fuse\", or "
                          "start the container with \"--device " FUSE_DEVICE "\"",
                          cause);
}

static bool refuse_mounted(const MountEntry *entry, GError **error)
{
    g_autofree char *quoted = g_shell_quote(entry->point);
    if (mount_entry_is_dead(entry))
        return fail(error,
                    "mount point \"%s\" is busy with a dead FUSE mount, whose daemon has ended" HINT
                    "clear it with \"fusermount3 -uz %s\"",
                    entry->point, quoted);
    return fail(error,
                "mount point \"%s\" is busy: \"%s\" (%s) is already mounted there" HINT
                "choose another directory, or run \"umount %s\"",
                entry->point, entry->source, entry->type, quoted);
}

bool check_mount_point(const char *point, const char *conf_path, GError **error)
{
    g_autoptr(GPtrArray) mounts = mounts_read();
    const MountEntry *mounted = mounts_find_at(mounts, point);
    if (mounted)
        return refuse_mounted(mounted, error);

    struct stat status;
    if (stat(point, &status) < 0)
        return fail(error, "cannot use mount point \"%s\": %s" HINT "%s", point, g_strerror(errno),
                    errno == ENOENT ? "create it with mkdir" : "choose another directory");
    if (!S_ISDIR(status.st_mode))
        return fail(error, "mount point \"%s\" is not a directory" HINT "name a directory", point);
    if (geteuid() != 0 && access(point, W_OK) < 0)
        return fail(error,
                    "cannot use mount point \"%s\": %s" HINT "choose a directory of your own",
                    point, g_strerror(errno));
    return check_mount_hides_nothing(point, conf_path, error);
}

bool check_mount_hides_nothing(const char *point, const char *conf_path, GError **error)
{
    return !path_is_within(conf_path, point) ||
           fail(error, "a mount at \"%s\" would hide \"%s\"" HINT "choose another directory", point,
                conf_path);
}

bool unmount(const char *point, bool detach, GError **error)
{
    if (umount2(point, UMOUNT_NOFOLLOW | (detach ? MNT_DETACH : 0)) == 0)
        return true;
    const char *argv[] = { "fusermount3", detach ? "-uz" : "-u", "--", point, NULL };
    if (errno != EPERM)
        (void)fail(error, "%s", g_strerror(errno));
    else if (run_program(argv, error))
        return true;
    g_prefix_error(error, "cannot unmount \"%s\": ", point);
    return false;
}
