/* A device on a regular file or a block device. */
#include "base/args.h"
#include "base/error.h"
#include "base/os.h"
#include "base/util.h"
#include "device/disk_clearing.h"
#include "device/image_lock.h"
#include "device/stamp.h"

#include <libcbt/device.h>

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define OPEN_FLAGS (CBT_FILE_READ_ONLY | CBT_FILE_DIRECT | CBT_FILE_NO_LOCK)

struct file {
    int fd;
    int tail_fd; /* with O_DIRECT on a file: buffered, for a last piece that is not aligned */
    uint32_t alignment;
    bool block_device;
    pid_t locker;          /* 0 if there is no lock */
    atomic_int unreported; /* the errno of a sync that was not a flush, for the next flush */
    struct disk_clearing disk;
    struct timespec stamped; /* see stamp_file() */
    char path[];
};

static int outcome(const struct file *file, int error, const char *verb)
{
    if (!error)
        return 0;
    /* Here EINVAL is the file's objection, and not a bad argument of the caller's. */
    int code = fail_errno(error, "cannot %s '%s'", verb, file->path);
    return error == EINVAL ? CBT_E_IO : code;
}

static int fd_for(const struct file *file, uint64_t length)
{
    return length % file->alignment && file->tail_fd >= 0 ? file->tail_fd : file->fd;
}

static int file_size(void *self, uint64_t *size)
{
    struct file *file = self;
    struct stat status;
    if (file->block_device)
        return outcome(file, ioctl(file->fd, BLKGETSIZE64, size) ? errno : 0, "measure");
    if (fstat(file->fd, &status))
        return outcome(file, errno, "measure");
    *size = (uint64_t)status.st_size;
    return 0;
}

static int file_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    struct file *file = self;
    int error = read_fully(fd_for(file, length), buffer, length, offset);
    if (error == ENODATA)
        return fail(CBT_E_IO, "'%s' ends before offset %" PRIu64, file->path, offset + length);
    return outcome(file, error, "read");
}

static int file_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    (void)flags, (void)context;
    return outcome(self, write_fully(fd_for(self, length), buffer, length, offset), "write");
}

/* Where a call stops short, the rest of that vector goes by itself, which also tells why. */
static int transfer_vectors(struct file *file, const struct iovec *vectors, uint32_t count,
                            uint64_t offset, bool writing)
{
    while (count) {
        int batch = (int)MIN(count, IOV_MAX);
        ssize_t done = writing ? pwritev(file->fd, vectors, batch, (off_t)offset)
                               : preadv(file->fd, vectors, batch, (off_t)offset);
        if (done < 0 && errno != EINTR)
            return outcome(file, errno, writing ? "write" : "read");
        size_t left = done < 0 ? 0 : (size_t)done;
        for (; batch && vectors->iov_len <= left; batch--, count--, vectors++) {
            left -= vectors->iov_len;
            offset += vectors->iov_len;
        }
        if (!batch)
            continue;
        uint8_t *rest = (uint8_t *)vectors->iov_base + left;
        TRY(writing ? file_write(file, rest, vectors->iov_len - left, offset + left, 0, NULL)
                    : file_read(file, rest, vectors->iov_len - left, offset + left));
        offset += vectors++->iov_len;
        count--;
    }
    return 0;
}

static int file_readv(void *self, const struct iovec *vectors, uint32_t count, uint64_t offset)
{
    return transfer_vectors(self, vectors, count, offset, false);
}

static int file_writev(void *self, const struct iovec *vectors, uint32_t count, uint64_t offset,
                       uint32_t flags, const cbt_context *context)
{
    (void)flags, (void)context;
    return transfer_vectors(self, vectors, count, offset, true);
}

static int file_flush(void *self)
{
    struct file *file = self;
    int error = sync_data(file->fd);
    return outcome(file, error ? error : atomic_exchange(&file->unreported, 0), "flush");
}

static int clear(struct file *file, int mode, uint64_t length, uint64_t offset)
{
    int error = file->block_device ? disk_clear(&file->disk, mode, length, offset)
                                   : allocate_range(file->fd, mode, length, offset);
    /* A block device refuses a range that is not made of sectors. */
    return outcome(file, error == EINVAL || error == ENODEV ? ENOTSUP : error, "zero part of");
}

static int file_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                     const cbt_context *context)
{
    (void)context;
    int rc = flags & CBT_UNMAP ? clear(self, PUNCH, length, offset) : CBT_E_UNSUPPORTED;
    return rc == CBT_E_UNSUPPORTED ? clear(self, ZERO_RANGE, length, offset) : rc;
}

/* Not BLKDISCARD, after which a disk may return anything, and something else the next time. */
static int file_discard(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                        const cbt_context *context)
{
    (void)flags, (void)context;
    return clear(self, PUNCH, length, offset);
}

static int check_tail(const struct file *file, uint64_t size)
{
    if (size % file->alignment && file->tail_fd < 0)
        return fail(CBT_E_UNSUPPORTED,
                    "'%s' is open only with O_DIRECT, so its size must be a multiple of %u",
                    file->path, file->alignment);
    return 0;
}

static int file_resize(void *self, uint64_t size, const cbt_context *context)
{
    (void)context;
    TRY(check_tail(self, size));
    return outcome(self, truncate_file(((struct file *)self)->fd, size), "resize");
}

static int file_find_data(void *self, uint64_t offset, cbt_extent *found)
{
    struct file *file = self;
    off_t start = lseek(file->fd, (off_t)offset, SEEK_DATA);
    off_t end = start < 0 ? start : lseek(file->fd, start, SEEK_HOLE);
    if (start < 0 && errno == ENXIO)
        *found = (cbt_extent){offset, 0};
    else if (end < 0) /* it cannot tell, or has just shrunk */
        *found = (cbt_extent){offset, UINT64_MAX - offset};
    else /* a hole punched between the two seeks must not read as "no more data" */
        *found = (cbt_extent){(uint64_t)start, MAX((uint64_t)(end - start), 1)};
    return 0;
}

/* Linux reports a lost write once, and whoever flushes next must hear of it too. */
static int note_sync(struct file *file, int error)
{
    if (error == EINVAL || error == EROFS) /* read-only media */
        return 0;
    if (error)
        file->unreported = error;
    return error;
}

static int file_stamp(void *self, uint8_t stamp[CBT_STAMP_SIZE])
{
    struct file *file = self;
    if (file->block_device) {
        stamp_disk(file->fd, stamp);
        return 0;
    }
    /* fdatasync() leaves the time behind, and a power loss would then look like a write. */
    TRY(outcome(file, note_sync(file, sync_all(file->fd)), "flush"));
    return outcome(file, stamp_file(file->fd, &file->stamped, stamp), "measure");
}

static void file_close(void *self)
{
    struct file *file = self;
    /* A forked child shares the lock: it must neither keep it alive nor take it away. */
    if (file->locker == getpid())
        image_unlock(file->fd);
    if (file->tail_fd >= 0)
        close(file->tail_fd);
    if (file->fd >= 0)
        close(file->fd);
    free(file);
}

static cbt_device_ops file_ops(const struct file *file, bool writable)
{
    bool regular = !file->block_device;
    return (cbt_device_ops){
        .struct_size = sizeof(cbt_device_ops),
        .alignment = file->alignment,
        .size = file_size,
        .read = file_read,
        .write = writable ? file_write : NULL,
        .flush = writable ? file_flush : NULL,
        .close = file_close,
        .zero = writable ? file_zero : NULL,
        .discard = writable ? file_discard : NULL,
        .resize = writable && regular ? file_resize : NULL,
        .find_data = regular ? file_find_data : NULL,
        .stamp = file_stamp,
        .readv = file_readv,
        .writev = writable ? file_writev : NULL,
    };
}

static int fail_in_use(const struct file *file)
{
    return fail(CBT_E_BUSY, "'%s' is in use; stop what has it open, such as a VM or a server",
                file->path);
}

static int examine(struct file *file, const struct stat *status)
{
    file->block_device = S_ISBLK(status->st_mode);
    file->stamped = status->st_mtim;
    if (!file->block_device && !S_ISREG(status->st_mode))
        return fail(CBT_E_UNSUPPORTED, "'%s' is not a regular file or a block device", file->path);
    return 0;
}

static int access_for(uint32_t flags)
{
    return (flags & CBT_FILE_READ_ONLY ? O_RDONLY : O_RDWR) | O_CLOEXEC;
}

static int open_by_path(struct file *file, uint32_t flags)
{
    struct stat status;
    if (stat(file->path, &status))
        return fail_errno(errno, "cannot open '%s'", file->path);
    TRY(examine(file, &status));
    bool exclusive = file->block_device && !(flags & (CBT_FILE_NO_LOCK | CBT_FILE_READ_ONLY));
    int direct = flags & CBT_FILE_DIRECT ? O_DIRECT : 0;
    file->fd = open(file->path, access_for(flags) | (exclusive ? O_EXCL : 0) | direct);
    if (file->fd < 0 && errno == EINVAL && direct)
        return fail(CBT_E_UNSUPPORTED, "the file system of '%s' has no O_DIRECT", file->path);
    if (file->fd < 0)
        return errno == EBUSY ? fail_in_use(file)
                              : fail_errno(errno, "cannot open '%s'", file->path);
    if (direct && !file->block_device && (file->tail_fd = open(file->path, access_for(flags))) < 0)
        return outcome(file, errno, "open");
    return 0;
}

/* Adds CBT_FILE_DIRECT to *flags if the descriptor has it. */
static int open_by_descriptor(struct file *file, int fd, uint32_t *flags)
{
    char path[64];
    struct stat status;
    int mode = fcntl(fd, F_GETFL);
    if (mode < 0 || fstat(fd, &status))
        return fail(CBT_E_INVALID, "%s is not open", file->path);
    TRY(examine(file, &status));
    if ((mode & (O_APPEND | O_PATH)) || (mode & O_ACCMODE) == O_WRONLY)
        return fail(CBT_E_INVALID, "%s must be open for reading, and without O_APPEND", file->path);
    if ((mode & O_ACCMODE) == O_RDONLY && !(*flags & CBT_FILE_READ_ONLY))
        return fail(CBT_E_READ_ONLY, "%s is read-only; say so with CBT_FILE_READ_ONLY", file->path);
    if ((*flags & CBT_FILE_DIRECT) && !(mode & O_DIRECT))
        return fail(CBT_E_INVALID, "%s was not opened with O_DIRECT", file->path);
    *flags |= mode & O_DIRECT ? CBT_FILE_DIRECT : 0;
    file->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (file->fd < 0)
        return outcome(file, errno, "duplicate");
    /* A sandbox may well refuse this, and then only whole units can be reached. */
    snprintf(path, sizeof path, "/proc/thread-self/fd/%d", fd);
    if ((mode & O_DIRECT) && !file->block_device)
        file->tail_fd = open(path, access_for(*flags));
    return 0;
}

static int prepare_direct(struct file *file)
{
    int sector = 4096;
    uint64_t size = 0;
    if (file->block_device && ioctl(file->fd, BLKSSZGET, &sector))
        return outcome(file, errno, "measure");
    file->alignment = (uint32_t)sector;
    TRY(file_size(file, &size));
    return check_tail(file, size);
}

static int make_device(struct file *file, uint32_t flags, cbt_device **device)
{
    if (!(flags & CBT_FILE_NO_LOCK)) {
        int error = image_lock(file->fd, !(flags & CBT_FILE_READ_ONLY));
        if (error)
            return error == EBUSY ? fail_in_use(file) : outcome(file, error, "lock");
        file->locker = getpid();
    }
    /* Whoever wrote last may have left bytes in the cache that the disk never got. */
    note_sync(file, drop_cache(file->fd));
    if (flags & CBT_FILE_DIRECT)
        TRY(prepare_direct(file));
    file->disk = (struct disk_clearing){file->fd, file->alignment == 1, &file->unreported, 0};
    cbt_device_ops ops = file_ops(file, !(flags & CBT_FILE_READ_ONLY));
    return cbt_device_new(&ops, file, device);
}

/* With a descriptor, `path` is only its name in messages. */
static int open_file(const char *path, const int *fd, uint32_t flags, cbt_device **device)
{
    size_t length = strlen(path) + 1;
    struct file *file = malloc(sizeof *file + length);
    if (!file)
        return fail_memory();
    *file = (struct file){.fd = -1, .tail_fd = -1, .alignment = 1};
    memcpy(file->path, path, length);
    int rc = fd ? open_by_descriptor(file, *fd, &flags) : open_by_path(file, flags);
    if (!rc)
        rc = make_device(file, flags, device);
    if (rc)
        file_close(file);
    return rc;
}

int cbt_device_open_file(const char *path, uint32_t flags, cbt_device **device)
{
    TRY(path && device ? flags_check(flags, OPEN_FLAGS, __func__) : fail_null());
    return open_file(path, NULL, flags, device);
}

int cbt_device_open_fd(int fd, uint32_t flags, cbt_device **device)
{
    char name[32];
    TRY(device ? flags_check(flags, OPEN_FLAGS, __func__) : fail_null());
    snprintf(name, sizeof name, "descriptor %d", fd);
    return open_file(name, &fd, flags, device);
}
