#include "bitmap/set_builder.h"

#include "base/error.h"

static int flush_level(struct set_builder *builder, size_t level)
{
    struct tile *tile = &builder->levels[level].tile;
    TRY(block_set_add_tile(builder->set, builder->levels[level].key, tile));
    *tile = (struct tile){0};
    return 0;
}

int set_builder_add(struct set_builder *builder, struct run range)
{
    for (struct tile_part part; tile_part_next(&range, &part);) {
        size_t level = part.key >= TILE_KEY_FULL;
        if (part.key != builder->levels[level].key)
            TRY(flush_level(builder, level));
        builder->levels[level].key = part.key;
        bits_assign(builder->levels[level].tile.words, part.from, part.to, true);
    }
    return 0;
}

int set_builder_finish(struct set_builder *builder)
{
    TRY(flush_level(builder, 0));
    return flush_level(builder, 1);
}
