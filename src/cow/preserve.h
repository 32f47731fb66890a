/* Copying old chunks away before a write. */
#ifndef CBT_COW_PRESERVE_H
#define CBT_COW_PRESERVE_H

#include "cow/cow.h"

/* For a caller that would rather leave some runs out than keep the first ones waiting. */
struct cow_pace {
    uint64_t limit_ns;
    uint64_t ns; /* that the runs took, without the sync */
    size_t done;
};

/* The disk as a write finds it, inside the gate. */
struct cow_source {
    cbt_device *device;
    uint64_t size;
    uint64_t commit_id;
    struct cow_pace *pace; /* or NULL */
};

/*
 * Copies what barriers need of some ascending, disjoint runs of blocks, and syncs once if any of
 * them is durable. Whatever it returns, the caller must then honour pool_doubt().
 */
int cow_preserve(struct cow *cow, const struct cow_source *source, const struct run *blocks,
                 size_t count);

/* True if cow_preserve() would have nothing to do or wait for. Never waits for I/O. */
bool cow_is_preserved(struct cow *cow, uint64_t commit_id, struct run blocks);

#endif
