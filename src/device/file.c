/* A device on a regular file or a block device. */
#include "base/args.h"
#include "base/codec.h"
#include "base/error.h"
#include "base/os.h"
#include "base/util.h"

#include <libcbt/device.h>

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

struct file {
    int fd;
    int tail_fd; /* with O_DIRECT on a file: buffered, for a last piece that is not aligned */
    uint32_t alignment;
    bool block_device;
    pid_t locker; /* 0 if there is no lock */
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

static int file_flush(void *self)
{
    return outcome(self, sync_data(((struct file *)self)->fd), "flush");
}

static int clear(struct file *file, int mode, uint64_t length, uint64_t offset)
{
    int error = allocate_range(file->fd, mode, length, offset);
    /* A block device refuses a range that is not made of sectors. */
    return outcome(file, error == EINVAL || error == ENODEV ? ENOTSUP : error, "zero part of");
}

static int file_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                     const cbt_context *context)
{
    (void)context;
    int rc = flags & CBT_UNMAP ? clear(self, PUNCH, length, offset) : CBT_E_UNSUPPORTED;
    if (rc == CBT_E_UNSUPPORTED)
        rc = clear(self, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE, length, offset);
    return rc;
}

/* Not BLKDISCARD, after which a disk may return anything, and something else the next time. */
static int file_discard(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                        const cbt_context *context)
{
    (void)flags, (void)context;
    return clear(self, PUNCH, length, offset);
}

static int file_resize(void *self, uint64_t size, const cbt_context *context)
{
    (void)context;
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

/* Waits out the clock tick of the last write, so that the next write gets another time. */
static void await_tick(struct timespec written)
{
    for (int tries = 0; tries < 50; tries++) {
        struct timespec now;
        clock_gettime(CLOCK_REALTIME_COARSE, &now);
        int64_t ahead_ms = (int64_t)(written.tv_sec - now.tv_sec) * 1000 +
                           (written.tv_nsec - now.tv_nsec) / (long)NS_PER_MS;
        bool passed = now.tv_sec > written.tv_sec ||
                      (now.tv_sec == written.tv_sec && now.tv_nsec > written.tv_nsec);
        if (passed || ahead_ms > 50)
            return;
        nanosleep(&(struct timespec){.tv_nsec = (long)NS_PER_MS}, NULL);
    }
}

static int file_stamp(void *self, uint8_t stamp[CBT_STAMP_SIZE])
{
    struct file *file = self;
    struct stat status;
    /* fdatasync() leaves the time behind, and a power loss would then look like a write. */
    int error = sync_all(file->fd);
    if (error && error != EINVAL && error != EROFS)
        return outcome(file, error, "flush");
    if (fstat(file->fd, &status))
        return outcome(file, errno, "measure");
    await_tick(status.st_mtim);
    struct encoder out = {.data = stamp, .capacity = CBT_STAMP_SIZE};
    put_u64(&out, (uint64_t)status.st_size);
    put_u64(&out, (uint64_t)status.st_mtim.tv_sec);
    put_u32(&out, (uint32_t)status.st_mtim.tv_nsec);
    put_u8(&out, 1); /* never all zeros */
    return 0;
}

static int set_lock(const struct file *file, short type)
{
    struct flock whole = {.l_type = type, .l_whence = SEEK_SET};
    return fcntl(file->fd, F_OFD_SETLK, &whole) ? errno : 0;
}

static void file_close(void *self)
{
    struct file *file = self;
    /* A forked child shares the lock: it must neither keep it alive nor take it away. */
    if (file->locker == getpid())
        set_lock(file, F_UNLCK);
    if (file->tail_fd >= 0)
        close(file->tail_fd);
    if (file->fd >= 0)
        close(file->fd);
    free(file);
}

static int fail_in_use(const struct file *file)
{
    return fail(CBT_E_BUSY, "'%s' is in use; stop what has it open, such as a VM or a server",
                file->path);
}

static int prepare_direct(struct file *file, int access)
{
    int sector = 4096;
    if (file->block_device && ioctl(file->fd, BLKSSZGET, &sector))
        return outcome(file, errno, "measure");
    file->alignment = (uint32_t)sector;
    if (file->block_device)
        return 0;
    file->tail_fd = open(file->path, access | O_CLOEXEC);
    return outcome(file, file->tail_fd < 0 ? errno : 0, "open");
}

static int open_file(struct file *file, uint32_t flags)
{
    struct stat status;
    if (stat(file->path, &status))
        return fail_errno(errno, "cannot open '%s'", file->path);
    file->block_device = S_ISBLK(status.st_mode);
    if (!file->block_device && !S_ISREG(status.st_mode))
        return fail(CBT_E_UNSUPPORTED, "'%s' is not a regular file or a block device", file->path);

    bool locking = !(flags & CBT_FILE_NO_LOCK);
    int access = flags & CBT_FILE_READ_ONLY ? O_RDONLY : O_RDWR;
    int exclusive = file->block_device && locking && access == O_RDWR ? O_EXCL : 0;
    int direct = flags & CBT_FILE_DIRECT ? O_DIRECT : 0;
    file->fd = open(file->path, access | exclusive | direct | O_CLOEXEC);
    if (file->fd < 0 && errno == EINVAL && direct)
        return fail(CBT_E_UNSUPPORTED, "the file system of '%s' has no O_DIRECT", file->path);
    if (file->fd < 0)
        return errno == EBUSY ? fail_in_use(file)
                              : fail_errno(errno, "cannot open '%s'", file->path);
    if (locking) {
        int error = set_lock(file, access == O_RDWR ? F_WRLCK : F_RDLCK);
        if (error)
            return error == EAGAIN || error == EACCES ? fail_in_use(file)
                                                      : outcome(file, error, "lock");
        file->locker = getpid();
    }
    return direct ? prepare_direct(file, access) : 0;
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
        .stamp = regular ? file_stamp : NULL,
    };
}

int cbt_device_open_file(const char *path, uint32_t flags, cbt_device **device)
{
    if (!path || !device)
        return fail_null();
    TRY(flags_check(flags, CBT_FILE_READ_ONLY | CBT_FILE_DIRECT | CBT_FILE_NO_LOCK, __func__));
    size_t length = strlen(path) + 1;
    struct file *file = malloc(sizeof *file + length);
    if (!file)
        return fail_memory();
    *file = (struct file){.fd = -1, .tail_fd = -1, .alignment = 1};
    memcpy(file->path, path, length);
    int rc = open_file(file, flags);
    if (!rc) {
        cbt_device_ops ops = file_ops(file, !(flags & CBT_FILE_READ_ONLY));
        rc = cbt_device_new(&ops, file, device);
    }
    if (rc)
        file_close(file);
    return rc;
}
