/*
 * A zero version is spent when it hides nothing: no older version, no template, and no dead slot
 * that a host with only the pool would take for the newest. Digests count it, so it must also be
 * unknown to every manifest, and leave the index and the pool together.
 */
#ifndef STORAGE_BLOCKS_ZEROS_H
#define STORAGE_BLOCKS_ZEROS_H

#include "storage/blocks/state.h"

/* These are called with the lock held. */

/* Says that no manifest of the volume is at `commit_id` or above. Until then it has no spent zero.
 */
int zeros_set_floor(struct disk *disk, uint64_t commit_id);

/* Adds to `pins` the block of a slot that a zero in another segment hides. Sort them after. */
int zeros_note_pin(struct blocks *blocks, const struct item *item, struct array *pins);

/* Whether the slot is the index's version of its block, and spent. */
int zero_is_spent(struct blocks *blocks, const struct item *item, const struct array *pins,
                  bool *spent);
int zero_drop(struct blocks *blocks, const struct item *item);

#endif
