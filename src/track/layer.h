/*
 * Persisted change sets. A layer holds changes made under the commit id that names it, and a diff
 * is the union of the layers above its low end, up to its high end. Layers know nothing of
 * checkpoints: adding to one twice is harmless, and deleting a checkpoint touches none.
 */
#ifndef CBT_TRACK_LAYER_H
#define CBT_TRACK_LAYER_H

#include "bitmap/block_set.h"
#include "meta/meta.h"

#define LAYER_INEXACT 0x1U
#define LAYER_EVERYTHING 0x2U /* every block, and inexact */

struct layer {
    uint64_t id;
    uint32_t flags;
    uint32_t tiles;
};

/* The first layer at or above `id`. */
bool layer_next(struct txn *txn, uint32_t volume, uint64_t id, struct layer *layer);

struct key layer_tile_prefix(uint32_t volume, uint64_t id);

void layer_add_flags(struct txn *txn, uint32_t volume, uint64_t id, uint32_t flags);
void layer_add_tile(struct txn *txn, uint32_t volume, uint64_t id, uint32_t key,
                    const struct tile *tile);

/* May yield the transaction. */
void layer_add_set(struct txn *txn, uint32_t volume, uint64_t id, const struct block_set *set);

/* Where diffs can start and end. */
struct layer_bounds {
    const uint64_t *commit_ids; /* ascending */
    size_t count;
    bool keep_base; /* whether changes before the first are of any use */
};

/*
 * Joins the layers that no bound separates, and drops those that no diff reads, from *cursor on and
 * until the transaction is large. Returns false once there is no more to do.
 */
bool layers_compact(struct txn *txn, uint32_t volume, const struct layer_bounds *bounds,
                    uint64_t *cursor);

/* Reads every layer and tile, and fails the transaction if they disagree. */
void layers_verify(struct txn *txn, uint32_t volume);

#endif
