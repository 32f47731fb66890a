/* Punching and zeroing a block device, so that a refusal leaves its cache true. */
#ifndef CBT_DEVICE_DISK_CLEARING_H
#define CBT_DEVICE_DISK_CLEARING_H

#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
#define ZERO_RANGE (FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE)

struct disk_clearing {
    int fd;
    bool cached;
    atomic_int *lost;    /* gets an errno value if the cache could not be made true */
    atomic_int punching; /* whether the disk can; zero at first */
};

/* As fallocate() with one of those modes, but it returns an errno value. */
int disk_clear(struct disk_clearing *disk, int mode, uint64_t length, uint64_t offset);

#endif
