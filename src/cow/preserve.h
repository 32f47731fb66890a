/* Copying old chunks away before a write. */
#ifndef CBT_COW_PRESERVE_H
#define CBT_COW_PRESERVE_H

#include "cow/cow.h"

/* The disk as a write finds it, inside the gate. */
struct cow_source {
    cbt_device *device;
    uint64_t size;
    uint64_t commit_id;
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
