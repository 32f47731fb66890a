/*
 * Reads a tile in the portable Roaring format, in place. CRoaring's own reader accepts malformed
 * input, prints when it does refuse, and allocates; and its older releases cannot list runs.
 */
#ifndef CBT_BITMAP_CONTAINER_H
#define CBT_BITMAP_CONTAINER_H

#include "bitmap/tile.h"

/* The headers, and a bitset. */
#define CONTAINER_SIZE_MAX (16 + sizeof(struct tile))
#define CONTAINER_ARRAY_MAX 4096U

enum container_kind { CONTAINER_ARRAY, CONTAINER_RUNS, CONTAINER_BITSET };

struct container {
    enum container_kind kind;
    uint32_t count; /* of values or runs */
    const uint8_t *data;
};

/* Accepts one well-formed, non-empty container with key 0, and nothing else. */
bool container_parse(const uint8_t *bytes, size_t length, struct container *container);

void container_add_to(const struct container *container, struct tile *tile);

/*
 * As tile_runs(), but not for a bitset, and runs may touch. *index starts at container_seek() and
 * is at the end when it equals `count`. The first run may start before the bit that was sought.
 */
uint32_t container_seek(const struct container *container, uint32_t bit);
size_t container_runs(const struct container *container, uint32_t *index, uint64_t base,
                      struct run *runs, size_t capacity);

#endif
