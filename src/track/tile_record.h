/* Tiles as records, under a prefix that names their set. */
#ifndef CBT_TRACK_TILE_RECORD_H
#define CBT_TRACK_TILE_RECORD_H

#include "bitmap/block_set.h"
#include "meta/meta.h"

/* Parses a record's value. The container points into the value, or into `scratch`. */
int tile_value_parse(struct decoder value, uint8_t scratch[CONTAINER_SIZE_MAX],
                     struct container *container);

/* The first tile at or above `key`: returns its key, or TILE_KEY_END. */
uint32_t tile_record_next(struct txn *txn, const struct key *prefix, uint32_t key,
                          struct decoder *value);

/* Adds a value's bits to `tile`. */
void tile_value_add_to(struct txn *txn, struct decoder value, struct tile *tile);

/* Adds `tile` to the stored one, writing only if that changes it. True if the record is new. */
bool tile_record_merge(struct txn *txn, const struct key *prefix, uint32_t key,
                       const struct tile *tile);

void tile_record_delete(struct txn *txn, const struct key *prefix, uint32_t key);

#endif
