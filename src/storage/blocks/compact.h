/* Giving back all the space that can be. */
#ifndef STORAGE_BLOCKS_COMPACT_H
#define STORAGE_BLOCKS_COMPACT_H

#include "storage/blocks/state.h"

/* Rewrites every segment that is not nearly all live, and adds to `usage`. */
int blocks_compact(struct blocks *blocks, cbt_progress_fn progress, void *user,
                   cbt_storage_usage *usage);
uint64_t blocks_stored_bytes(struct blocks *blocks);

/* With reclaim_lock held: durably deletes the segments that the index has given up. */
int blocks_sweep_strays(struct blocks *blocks);

#endif
