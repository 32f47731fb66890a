/* Changes to a volume that are not writes: resizing, marking by hand and resetting. */
#ifndef CBT_CONTROL_RESIZE_H
#define CBT_CONTROL_RESIZE_H

#include "bitmap/block_set.h"
#include "catalog/volume.h"

/* Under control, or in its turn. */
int volume_reset(cbt_volume *volume, struct volume_record *record);

/* The blocks that a change of size gains or loses. */
int volume_resized_blocks(const cbt_volume *volume, uint64_t from, uint64_t to,
                          struct block_set *set);

/* These two need a transfer's claim. A full pool fails the first, and costs no checkpoint. */
int transfer_resize(cbt_volume *volume, uint64_t size);

/* Marks extents as changed now; they may lie past the end. `inexact` flags the open diff. */
int transfer_mark(cbt_volume *volume, const cbt_extent *extents, uint32_t count, bool inexact);

#endif
