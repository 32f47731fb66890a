/*
 * Block status. It never fails: some clients take an error to mean that nothing changed. What
 * cannot be found out is reported as dirty, and as data.
 */
#ifndef CBT_AGENT_NBD_MAP_H
#define CBT_AGENT_NBD_MAP_H

#include "agent/nbd/export.h"

/* As it is sent, once map_seal() has put it in network order. */
struct descriptor {
    uint32_t length;
    uint32_t status;
};

enum { MAP_PAGE = 4096, MAP_FIRST = 32768 };

struct map {
    struct descriptor *descriptors; /* `first`, until that is too small */
    size_t count, capacity, limit;
    uint64_t end; /* what is described ends here */
    bool full;    /* the limit cut it short */
    struct descriptor first[MAP_FIRST];
    cbt_extent page[MAP_PAGE];
};

/*
 * Describes the range in at most `limit` descriptors, and so perhaps only its start. It maps the
 * changes since `low` or, if that has an empty id, the allocation. The length fits 32 bits.
 */
void map_build(struct map *map, struct nbd_export *export, const cbt_checkpoint_info *low,
               cbt_extent range, size_t limit);

/* Makes it reach `end`, if need be by saying less, and readies it to be sent. */
void map_seal(struct map *map, const cbt_checkpoint_info *low, uint64_t end);

/* After each map_build(). */
void map_clear(struct map *map);

#endif
