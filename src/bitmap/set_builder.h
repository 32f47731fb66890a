/* Adds many ranges to a block set, at the cost of one merge a tile when they come in order. */
#ifndef CBT_BITMAP_SET_BUILDER_H
#define CBT_BITMAP_SET_BUILDER_H

#include "bitmap/block_set.h"

/* Zeroed, with `set` filled in, is ready. */
struct set_builder {
    struct block_set *set;
    struct {
        uint32_t key;
        struct tile tile;
    } levels[2];
};

int set_builder_add(struct set_builder *builder, struct run range);
int set_builder_finish(struct set_builder *builder);

#endif
