/* Giving space back: what is live in a segment moves to the head, and the segment is deleted. */
#ifndef STORAGE_BLOCKS_RECLAIM_H
#define STORAGE_BLOCKS_RECLAIM_H

#include "storage/blocks/state.h"

/* Reclaims one segment if enough is dead. Writers put up with more than collectors. */
int blocks_tidy(struct blocks *blocks, bool writing, bool *worked);
/* Returns `code`. If that means damage, the segments of these reads become suspect. */
int blocks_suspect(struct blocks *blocks, const struct spool_read *reads, size_t count, int code);

/* Rewrites every segment that is not nearly all live, and adds to `usage`. */
int blocks_compact(struct blocks *blocks, cbt_progress_fn progress, void *user,
                   cbt_storage_usage *usage);
uint64_t blocks_stored_bytes(struct blocks *blocks);

#endif
