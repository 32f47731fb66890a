/*
 * The store's file of segments, each in a slot of its own. It is made when the first is written,
 * and read with pread(), so that neither its size nor its failure can hurt the process.
 */
#ifndef CBT_COW_SEGMENT_FILE_H
#define CBT_COW_SEGMENT_FILE_H

#include "base/util.h"

#include <pthread.h>

#define SEGMENT_FILE "index"
#define SEGMENT_SLOT_SIZE MIB
#define SEGMENT_SLOTS_MAX (1U << 24)

struct segment_file {
    pthread_mutex_t lock; /* guards `taken`, and the opening; a leaf */
    struct array taken;   /* a byte for each slot */
    atomic_int fd;
    int directory;
    atomic_uint guides; /* these two are for segment.c */
    _Atomic uint64_t probes;
    bool name_is_durable; /* belongs to the writer */
};

void segment_file_init(struct segment_file *file, int directory);
void segment_file_destroy(struct segment_file *file);

int segment_file_take(struct segment_file *file, uint32_t *slot);
int segment_file_claim(struct segment_file *file, uint32_t slot);

/* Its blocks go back to the file system. */
void segment_file_give(struct segment_file *file, uint32_t slot);

/* Once every slot in use has been claimed: frees what a crash left in the others. */
void segment_file_trim(struct segment_file *file);

int segment_file_read(struct segment_file *file, uint32_t slot, void *buffer, size_t length,
                      size_t offset);

/* One writer at a time, from its first write to its sync, as a failure is reported only once. */
int segment_file_write(struct segment_file *file, uint32_t slot, const void *buffer, size_t length);
int segment_file_sync(struct segment_file *file);

#endif
