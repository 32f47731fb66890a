/* Looking for damage to the objects, and for what it hurts. */
#ifndef STORAGE_BLOCKS_VERIFY_H
#define STORAGE_BLOCKS_VERIFY_H

#include "storage/blocks/state.h"

struct segment_check {
    cbt_progress_fn progress; /* in bytes */
    void *user;
    struct array damaged; /* the numbers of the segments that lack something live, in order */
};

/* Reads every segment that is needed. Those that are damaged become suspect, and others cease to.
 */
int blocks_verify(struct blocks *blocks, struct segment_check *check);

/* Counts what cannot be read at that commit id: `first` is its offset, and has their sum as length.
 */
int disk_find_damage(struct disk *disk, uint64_t commit_id, const struct array *damaged,
                     cbt_extent *first);
int disk_verify_manifest(struct disk *disk, uint64_t commit_id);

/* Gives what is known to be wrong, and reads no object. */
int disk_check(struct disk *disk);

#endif
