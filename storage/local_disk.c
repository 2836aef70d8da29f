#include "storage/local_disk.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "net/checksum.h"
#include "storage/local_tree.h"

#define LOCK_ATTEMPTS 200
#define LOCK_RETRY_US 5000

typedef struct {
    Disk disk;
    char *path; /* Absolute, for LMDB, which takes no directory descriptor. */
    int directory;
} LocalDisk;

typedef struct {
    DiskFile file;
    int fd;
} LocalFile;

static int errno_result(int result)
{
    return result < 0 ? -errno : 0;
}

static int fd_of(const DiskFile *file)
{
    return ((const LocalFile *)file)->fd;
}

static int directory_of(const Disk *disk)
{
    return ((const LocalDisk *)disk)->directory;
}

static int open_directory(int parent, const char *path)
{
    int fd = openat(parent, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

/* A filesystem may accept O_DIRECT and then refuse our alignment. Returns whether to try again. */
static bool should_retry(int fd, int error)
{
    if (error != EINVAL)
        return error == EINTR;
    int flags = fcntl(fd, F_GETFL);
    return flags >= 0 && (flags & O_DIRECT) && fcntl(fd, F_SETFL, flags & ~O_DIRECT) == 0;
}

static void file_close(DiskFile *file)
{
    close(fd_of(file));
    g_free(file);
}

static ssize_t file_read(DiskFile *file, void *buffer, size_t length, uint64_t offset)
{
    size_t done = 0;
    while (done < length) {
        ssize_t n =
            pread(fd_of(file), (uint8_t *)buffer + done, length - done, (off_t)(offset + done));
        int error = errno;
        if (n == 0)
            break;
        if (n > 0)
            done += (size_t)n;
        else if (!should_retry(fd_of(file), error))
            return -error;
    }
    return (ssize_t)done;
}

/* Fills `vector` with what follows the first `skip` bytes of `parts`, and returns its length. */
static int remaining_parts(const Slice *parts, size_t count, size_t skip, struct iovec *vector)
{
    int used = 0;
    for (size_t i = 0; i < count; i++) {
        if (skip < parts[i].len)
            vector[used++] = (struct iovec){ (void *)(parts[i].data + skip), parts[i].len - skip };
        skip -= MIN(skip, parts[i].len);
    }
    return used;
}

static int file_write(DiskFile *file, const Slice *parts, size_t count, uint64_t offset)
{
    struct iovec vector[DISK_PARTS_MAX];
    size_t done = 0;
    for (int used; (used = remaining_parts(parts, count, done, vector)) > 0;) {
        ssize_t n = pwritev(fd_of(file), vector, used, (off_t)(offset + done));
        int error = n < 0 ? errno : EIO;
        if (n > 0)
            done += (size_t)n;
        else if (!should_retry(fd_of(file), error))
            return error == EDQUOT ? -ENOSPC : -error;
    }
    return 0;
}

static int file_size(DiskFile *file, uint64_t *ret)
{
    struct stat status;
    if (fstat(fd_of(file), &status) < 0)
        return -errno;
    *ret = (uint64_t)status.st_size;
    return 0;
}

static int file_truncate(DiskFile *file, uint64_t size)
{
    return errno_result(ftruncate(fd_of(file), (off_t)size));
}

static int file_allocate(DiskFile *file, uint64_t size)
{
    int error = 0;
    do
        error = size ? posix_fallocate(fd_of(file), 0, (off_t)size) : 0;
    while (error == EINTR);
    return error == EDQUOT ? -ENOSPC : -error;
}

static int file_sync(DiskFile *file)
{
    return errno_result(fdatasync(fd_of(file)));
}

static bool file_is_linked(DiskFile *file)
{
    struct stat status;
    return fstat(fd_of(file), &status) < 0 || status.st_nlink > 0;
}

static const DiskFileOps file_ops = {
    .close = file_close,
    .read = file_read,
    .write = file_write,
    .size = file_size,
    .truncate = file_truncate,
    .allocate = file_allocate,
    .sync = file_sync,
    .is_linked = file_is_linked,
};

static int local_open(Disk *disk, const char *path, DiskFlags flags, DiskFile **ret)
{
    int mode = O_RDWR | O_CLOEXEC | (flags & DISK_CREATE ? O_CREAT : 0) |
               (flags & DISK_EXCLUSIVE ? O_EXCL : 0) | (flags & DISK_TRUNCATE ? O_TRUNC : 0);
    int fd = openat(directory_of(disk), path, mode, 0600);
    if (fd < 0)
        return errno == EDQUOT ? -ENOSPC : -errno;
    /* Not at open(), where a refusal would come after the file was created. */
    if (flags & DISK_DIRECT)
        (void)fcntl(fd, F_SETFL, O_DIRECT);

    LocalFile *file = g_new(LocalFile, 1);
    *file = (LocalFile){ { &file_ops }, fd };
    *ret = &file->file;
    return 0;
}

static int local_open_tree(Disk *disk, const char *path, DiskFlags flags, Tree **ret)
{
    g_autofree char *absolute = g_build_filename(((LocalDisk *)disk)->path, path, NULL);
    return local_tree_open(absolute, flags, ret);
}

static int local_rename(Disk *disk, const char *from, const char *to)
{
    return errno_result(renameat(directory_of(disk), from, directory_of(disk), to));
}

static int local_remove(Disk *disk, const char *path)
{
    int r = errno_result(unlinkat(directory_of(disk), path, 0));
    return r == -EISDIR ? errno_result(unlinkat(directory_of(disk), path, AT_REMOVEDIR)) : r;
}

static int local_make_directory(Disk *disk, const char *path)
{
    int r = errno_result(mkdirat(directory_of(disk), path, 0700));
    return r == -EEXIST ? 0 : r;
}

static int sync_directory_at(int parent, const char *path)
{
    int fd = open_directory(parent, path);
    if (fd < 0)
        return fd;
    int r = errno_result(fsync(fd));
    close(fd);
    return r;
}

static int local_sync_directory(Disk *disk, const char *path)
{
    return sync_directory_at(directory_of(disk), path);
}

static int local_list(Disk *disk, const char *path, GPtrArray *names)
{
    struct dirent **entries = NULL;
    int count = scandirat(directory_of(disk), path, &entries, NULL, NULL);
    if (count < 0)
        return -errno;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (!g_str_equal(name, ".") && !g_str_equal(name, ".."))
            g_ptr_array_add(names, g_strdup(name));
        free(entries[i]);
    }
    free(entries);
    return 0;
}

static int local_space(Disk *disk, DiskSpace *ret)
{
    struct statvfs status;
    if (fstatvfs(directory_of(disk), &status) < 0)
        return -errno;
    ret->total_bytes = (uint64_t)status.f_blocks * status.f_frsize;
    ret->free_bytes = (uint64_t)status.f_bavail * status.f_frsize;
    return 0;
}

static const DiskOps disk_ops = {
    .open = local_open,
    .open_tree = local_open_tree,
    .rename = local_rename,
    .remove = local_remove,
    .make_directory = local_make_directory,
    .sync_directory = local_sync_directory,
    .list = local_list,
    .space = local_space,
};

/* Without the kernel's id every start counts as a new boot, which is the safe guess. */
static uint64_t read_boot_id(void)
{
    g_autofree char *id = NULL;
    if (!g_file_get_contents("/proc/sys/kernel/random/boot_id", &id, NULL, NULL))
        id = g_uuid_string_random();
    return checksum(slice_of_string(id), 0) | 1;
}

/* Like mkdir -p, and the new names survive a power cut. */
static int make_directories(const char *path, mode_t mode)
{
    if (g_file_test(path, G_FILE_TEST_EXISTS))
        return 0;
    g_autofree char *parent = g_path_get_dirname(path);
    int r = make_directories(parent, 0755);
    if (r < 0)
        return r;
    if (mkdir(path, mode) < 0 && errno != EEXIST)
        return -errno;
    r = sync_directory_at(AT_FDCWD, parent);
    return r == -EACCES ? 0 : r; /* A parent may let us write, and not read. */
}

/* An owner's lock is exclusive. A shared one is only local_disk_is_held() passing by. */
static int lock_directory(int fd)
{
    for (int attempt = 0; attempt < LOCK_ATTEMPTS; attempt++) {
        int r = errno_result(flock(fd, LOCK_EX | LOCK_NB));
        if (r != -EWOULDBLOCK)
            return r;
        if (flock(fd, LOCK_SH | LOCK_NB) < 0)
            return -errno;
        flock(fd, LOCK_UN);
        g_usleep(LOCK_RETRY_US);
    }
    return -EWOULDBLOCK;
}

static int open_and_lock(const char *path)
{
    int r = make_directories(path, 0700);
    if (r < 0)
        return r;
    int fd = open_directory(AT_FDCWD, path);
    if (fd < 0)
        return fd;
    r = lock_directory(fd);
    if (r < 0)
        close(fd);
    return r < 0 ? r : fd;
}

Disk *local_disk_open(const char *path, GError **error)
{
    g_autofree char *absolute = NULL;
    if (g_path_is_absolute(path)) {
        absolute = g_strdup(path);
    } else {
        g_autofree char *here = g_get_current_dir();
        absolute = g_build_filename(here, path, NULL);
    }

    int fd = open_and_lock(absolute);
    if (fd == -EWOULDBLOCK) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_EXIST,
                    "data directory \"%s\" is in use by another process", path);
        return NULL;
    }
    if (fd < 0) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-fd),
                    "could not open data directory \"%s\": %s", path, g_strerror(-fd));
        return NULL;
    }

    LocalDisk *local = g_new(LocalDisk, 1);
    local->path = g_steal_pointer(&absolute);
    local->directory = fd;
    local->disk = (Disk){ &disk_ops, local->path, read_boot_id() };
    return &local->disk;
}

void local_disk_free(Disk *disk)
{
    LocalDisk *local = (LocalDisk *)disk;
    if (!local)
        return;
    close(local->directory);
    g_free(local->path);
    g_free(local);
}

bool local_disk_is_held(const char *path)
{
    int fd = open_directory(AT_FDCWD, path);
    if (fd < 0)
        return false;
    bool held = flock(fd, LOCK_SH | LOCK_NB) < 0 && errno == EWOULDBLOCK;
    close(fd);
    return held;
}
