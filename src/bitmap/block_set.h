/* A compressed set of blocks in memory. Zeroed is empty. Not thread-safe. */
#ifndef CBT_BITMAP_BLOCK_SET_H
#define CBT_BITMAP_BLOCK_SET_H

#include "base/radix.h"
#include "bitmap/container.h"

struct block_set {
    struct radix tiles; /* a Roaring bitmap for each key */
};

void block_set_clear(struct block_set *set);

/* After a failure the set holds what it did, and perhaps part of what was added. */
int block_set_add_range(struct block_set *set, struct run range);
int block_set_add_tile(struct block_set *set, uint32_t key, const struct tile *tile);
int block_set_add_set(struct block_set *set, const struct block_set *other);

/* The lowest key in use at or above `key`, or TILE_KEY_END. */
uint32_t block_set_next(const struct block_set *set, uint32_t key);

/* Adds the set's tile `key` to `tile`. */
void block_set_add_to(const struct block_set *set, uint32_t key, struct tile *tile);

bool block_set_has_all(const struct block_set *set, struct run range);
bool block_set_has_any(const struct block_set *set, struct run range);

/* Writes a non-empty tile in the portable Roaring format. */
int tile_serialize(const struct tile *tile, uint8_t bytes[CONTAINER_SIZE_MAX], size_t *length);

#endif
