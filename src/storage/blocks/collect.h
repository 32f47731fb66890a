/* Dropping the versions that no barrier can see. Their space is left to reclaim.c. */
#ifndef STORAGE_BLOCKS_COLLECT_H
#define STORAGE_BLOCKS_COLLECT_H

#include "storage/blocks/state.h"

int disk_collect(struct disk *disk, const cbt_context *context, uint32_t *more);
int disk_usage(struct disk *disk, const cbt_context *context, uint64_t commit_id, cbt_usage *usage);

/* Drops the versions of a volume that has no device. */
int blocks_purge_volume(struct blocks *blocks, uint32_t number);

#endif
