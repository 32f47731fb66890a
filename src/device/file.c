/* A device on a regular file or a block device. */
#include "base/args.h"
#include "base/error.h"
#include "base/os.h"
#include "base/util.h"
#include "device/image_lock.h"
#include "device/stamp.h"

#include <libcbt/device.h>

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
#define ZERO_RANGE (FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE)
#define TRIAL_SIZE (64 * KIB) /* whole sectors on any disk */

enum { PUNCH_UNTRIED, PUNCH_WORKS, PUNCH_REFUSED };

struct file {
    int fd;
    int tail_fd; /* with O_DIRECT on a file: buffered, for a last piece that is not aligned */
    uint32_t alignment;
    bool block_device;
    pid_t locker;            /* 0 if there is no lock */
    atomic_int unreported;   /* the errno of a sync that was not a flush, for the next flush */
    atomic_int punching;     /* on a block device: PUNCH_* */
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

static int file_flush(void *self)
{
    struct file *file = self;
    int error = sync_data(file->fd);
    return outcome(file, error ? error : atomic_exchange(&file->unreported, 0), "flush");
}

static int write_zeros(const struct file *file, uint64_t start, uint64_t end)
{
    void *zeros = buffer_alloc(TRIAL_SIZE);
    if (!zeros)
        return ENOMEM;
    memset(zeros, 0, TRIAL_SIZE);
    int error = 0;
    for (; !error && start < end; start += TRIAL_SIZE)
        error = write_fully(file->fd, zeros, MIN(end - start, TRIAL_SIZE), start);
    free(zeros);
    return error;
}

/*
 * The kernel clears a block device's cache before it asks the disk. If the disk then refuses, the
 * range has lost its unflushed writes, and at its ends the cache shows zeros that the disk lacks.
 * So those zeros are made true: all of them after a refusal, and the ends after a failure.
 */
static int clear_disk(struct file *file, int mode, uint64_t length, uint64_t offset)
{
    int error = allocate_range(file->fd, mode, length, offset);
    if (!error || error == EINVAL || error == ENODEV) /* those come before the cache is touched */
        return error;
    uint64_t end = offset + length;
    if (error == ENOTSUP) {
        file->punching = PUNCH_REFUSED;
        return write_zeros(file, offset, end);
    }
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t folio = page * page / sizeof(uint64_t); /* the largest */
    uint64_t first = MIN((offset + folio - 1) / folio * folio, end);
    if (file->alignment == 1) {
        int head = write_zeros(file, offset, first);
        int tail = write_zeros(file, MAX(end / folio * folio, first), end);
        if (head || tail)
            file->unreported = head ? head : tail;
    }
    return error;
}

/* A little is tried first, so that a disk that cannot punch costs few zeros, once. */
static int punch_disk(struct file *file, uint64_t length, uint64_t offset)
{
    if (file->punching == PUNCH_UNTRIED) {
        int untried = PUNCH_UNTRIED;
        TRY(clear_disk(file, PUNCH, MIN(length, TRIAL_SIZE), offset));
        atomic_compare_exchange_strong(&file->punching, &untried, PUNCH_WORKS);
        if (length <= TRIAL_SIZE)
            return 0;
    }
    return file->punching == PUNCH_WORKS ? clear_disk(file, PUNCH, length, offset) : ENOTSUP;
}

static int clear(struct file *file, int mode, uint64_t length, uint64_t offset)
{
    int error = !file->block_device ? allocate_range(file->fd, mode, length, offset)
                : mode == PUNCH     ? punch_disk(file, length, offset)
                                    : clear_disk(file, mode, length, offset);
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
        int error = image_lock(file->fd, access == O_RDWR);
        if (error)
            return error == EBUSY ? fail_in_use(file) : outcome(file, error, "lock");
        file->locker = getpid();
    }
    file->stamped = status.st_mtim;
    /* Whoever wrote last may have left bytes in the cache that the disk never got. */
    note_sync(file, drop_cache(file->fd));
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
        .stamp = file_stamp,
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
