/*
 * Reading a checkpoint from the pool alone. The tables of the owner's segments give a scratch index
 * with one version for each block, and the manifest's digest shows that none is missing or extra.
 */
#ifndef STORAGE_BLOCKS_READER_H
#define STORAGE_BLOCKS_READER_H

#include "storage/objects/place.h"

int pool_list_checkpoints(const struct place *place, cbt_storage_checkpoint_fn visit, void *user);
/* Fills in the origin's GUID and id. */
int pool_open_checkpoint(struct origin *origin, cbt_device **device);

#endif
