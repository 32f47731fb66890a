/*
 * QEMU takes only shared locks, each on one byte: at 100 + n for a permission that it uses, and at
 * 200 + n for one that it denies to others. Then it looks for locks that contradict its own. A
 * writer's exclusive lock on the whole file meets all of those; a reader has to join in.
 */
#include "device/image_lock.h"

#include "base/error.h"

#include <errno.h>
#include <fcntl.h>

enum { USES = 100, DENIES = 200 };
enum { READING = 0, WRITING = 1, RESIZING = 3 };

/* A `length` of 0 reaches to any end. */
static int set_lock(int fd, short type, off_t start, off_t length)
{
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = length};
    if (!fcntl(fd, F_OFD_SETLK, &lock))
        return 0;
    return errno == EAGAIN || errno == EACCES ? EBUSY : errno;
}

static int check_unlocked(int fd, off_t byte)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
    if (fcntl(fd, F_OFD_GETLK, &lock))
        return errno;
    /* A shared lock on the whole file is a reader's, such as one of release 1.0. */
    return lock.l_type == F_UNLCK || (lock.l_type == F_RDLCK && !lock.l_start && !lock.l_len)
               ? 0
               : EBUSY;
}

/* Locks first and looks second, so that of two who race at least one sees the other. */
static int lock_for_reading(int fd)
{
    TRY(set_lock(fd, F_RDLCK, USES + READING, 1));
    TRY(set_lock(fd, F_RDLCK, DENIES + WRITING, 1));
    TRY(set_lock(fd, F_RDLCK, DENIES + RESIZING, 1));
    TRY(check_unlocked(fd, DENIES + READING));
    TRY(check_unlocked(fd, USES + WRITING));
    return check_unlocked(fd, USES + RESIZING);
}

int image_lock(int fd, bool writing)
{
    int error = writing ? set_lock(fd, F_WRLCK, 0, 0) : lock_for_reading(fd);
    if (error)
        image_unlock(fd);
    return error;
}

void image_unlock(int fd)
{
    set_lock(fd, F_UNLCK, 0, 0);
}
