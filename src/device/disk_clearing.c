#include "device/disk_clearing.h"

#include "base/error.h"
#include "base/os.h"
#include "base/util.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define TRIAL_SIZE (64 * KIB) /* whole sectors on any disk */

enum { PUNCH_UNTRIED, PUNCH_WORKS, PUNCH_REFUSED };

static int write_zeros(int fd, uint64_t start, uint64_t end)
{
    void *zeros = buffer_alloc(TRIAL_SIZE);
    if (!zeros)
        return ENOMEM;
    memset(zeros, 0, TRIAL_SIZE);
    int error = 0;
    for (; !error && start < end; start += TRIAL_SIZE)
        error = write_fully(fd, zeros, MIN(end - start, TRIAL_SIZE), start);
    free(zeros);
    return error;
}

/*
 * The kernel clears a block device's cache before it asks the disk. If the disk then refuses, the
 * range has lost its unflushed writes, and at its ends the cache shows zeros that the disk lacks.
 * So those zeros are made true: all of them after a refusal, and the ends after a failure.
 */
static int clear(struct disk_clearing *disk, int mode, uint64_t length, uint64_t offset)
{
    int error = allocate_range(disk->fd, mode, length, offset);
    if (!error || error == EINVAL || error == ENODEV) /* those come before the cache is touched */
        return error;
    uint64_t end = offset + length;
    if (error == ENOTSUP) {
        disk->punching = PUNCH_REFUSED;
        return write_zeros(disk->fd, offset, end);
    }
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t folio = page * page / sizeof(uint64_t); /* the largest */
    uint64_t first = MIN((offset + folio - 1) / folio * folio, end);
    if (disk->cached) {
        int head = write_zeros(disk->fd, offset, first);
        int tail = write_zeros(disk->fd, MAX(end / folio * folio, first), end);
        if (head || tail)
            *disk->lost = head ? head : tail;
    }
    return error;
}

/* A little is tried first, so that a disk that cannot punch costs few zeros, once. */
static int punch(struct disk_clearing *disk, uint64_t length, uint64_t offset)
{
    if (disk->punching == PUNCH_UNTRIED) {
        int untried = PUNCH_UNTRIED;
        TRY(clear(disk, PUNCH, MIN(length, TRIAL_SIZE), offset));
        atomic_compare_exchange_strong(&disk->punching, &untried, PUNCH_WORKS);
        if (length <= TRIAL_SIZE)
            return 0;
    }
    return disk->punching == PUNCH_WORKS ? clear(disk, PUNCH, length, offset) : ENOTSUP;
}

int disk_clear(struct disk_clearing *disk, int mode, uint64_t length, uint64_t offset)
{
    return mode == PUNCH ? punch(disk, length, offset) : clear(disk, mode, length, offset);
}
