/*
 * The only file that sees CRoaring. It can crash or drop values when an allocation fails, so no
 * bitmap here is larger than one container, and each result is counted before it is believed.
 */
#include "bitmap/block_set.h"

#include "base/error.h"

#include <roaring/roaring.h>

#define BATCH 256
#define RANGE_MIN 8

static void free_bitmap(void *bitmap)
{
    if (bitmap)
        roaring_bitmap_free(bitmap);
}

static void add_runs(roaring_bitmap_t *bitmap, const struct run *runs, size_t count, bool by_ranges)
{
    uint32_t values[BATCH];
    size_t waiting = 0;
    for (size_t i = 0; i < count; i++) {
        if (by_ranges && runs[i].end - runs[i].start > RANGE_MIN) {
            roaring_bitmap_add_range_closed(bitmap, (uint32_t)runs[i].start,
                                            (uint32_t)runs[i].end - 1);
            continue;
        }
        for (uint64_t value = runs[i].start; value < runs[i].end; value++) {
            values[waiting++] = (uint32_t)value;
            if (waiting == BATCH) {
                roaring_bitmap_add_many(bitmap, waiting, values);
                waiting = 0;
            }
        }
    }
    roaring_bitmap_add_many(bitmap, waiting, values);
}

/* Also gives its portable form, which is known to parse. */
static roaring_bitmap_t *bitmap_from_tile(const struct tile *tile,
                                          uint8_t bytes[CONTAINER_SIZE_MAX], size_t *length)
{
    roaring_bitmap_t *bitmap = roaring_bitmap_create();
    if (!bitmap)
        return NULL;
    uint32_t cardinality = tile_count(tile);
    struct run runs[BATCH];
    struct container container;
    uint32_t from = 0;
    /* Ranges can leave a small set in a bitset, which the portable format would call an array. */
    for (size_t count; (count = tile_runs(tile, &from, 0, runs, BATCH));)
        add_runs(bitmap, runs, count, cardinality > CONTAINER_ARRAY_MAX);
    roaring_bitmap_run_optimize(bitmap);
    if (roaring_bitmap_get_cardinality(bitmap) == cardinality &&
        roaring_bitmap_portable_size_in_bytes(bitmap) <= CONTAINER_SIZE_MAX) {
        *length = roaring_bitmap_portable_serialize(bitmap, (char *)bytes);
        if (container_parse(bytes, *length, &container))
            return bitmap;
    }
    free_bitmap(bitmap);
    return NULL;
}

int tile_serialize(const struct tile *tile, uint8_t bytes[CONTAINER_SIZE_MAX], size_t *length)
{
    roaring_bitmap_t *bitmap = bitmap_from_tile(tile, bytes, length);
    if (!bitmap)
        return fail_memory();
    free_bitmap(bitmap);
    return 0;
}

void block_set_clear(struct block_set *set)
{
    radix_clear(&set->tiles, free_bitmap);
}

void block_set_add_to(const struct block_set *set, uint32_t key, struct tile *tile)
{
    const roaring_bitmap_t *bitmap = radix_get(&set->tiles, key);
    uint8_t bytes[CONTAINER_SIZE_MAX];
    struct container container;
    if (bitmap && container_parse(bytes, roaring_bitmap_portable_serialize(bitmap, (char *)bytes),
                                  &container))
        container_add_to(&container, tile);
}

int block_set_add_tile(struct block_set *set, uint32_t key, const struct tile *tile)
{
    struct tile merged = *tile;
    if (is_zero(tile, sizeof *tile))
        return 0;
    block_set_add_to(set, key, &merged);
    roaring_bitmap_t *old = radix_get(&set->tiles, key);
    uint8_t bytes[CONTAINER_SIZE_MAX];
    size_t length;
    roaring_bitmap_t *bitmap = bitmap_from_tile(&merged, bytes, &length);
    if (!bitmap || radix_set(&set->tiles, key, bitmap)) {
        free_bitmap(bitmap);
        return fail_memory();
    }
    free_bitmap(old);
    return 0;
}

int block_set_add_range(struct block_set *set, struct run range)
{
    for (struct tile_part part; tile_part_next(&range, &part);) {
        struct tile tile = {0};
        bits_assign(tile.words, part.from, part.to, true);
        TRY(block_set_add_tile(set, part.key, &tile));
    }
    return 0;
}

int block_set_add_set(struct block_set *set, const struct block_set *other)
{
    for (uint32_t key = 0; (key = block_set_next(other, key)) < TILE_KEY_END; key++) {
        struct tile tile = {0};
        block_set_add_to(other, key, &tile);
        TRY(block_set_add_tile(set, key, &tile));
    }
    return 0;
}

uint32_t block_set_next(const struct block_set *set, uint32_t key)
{
    uint64_t found = key;
    return radix_next(&set->tiles, &found) ? (uint32_t)found : TILE_KEY_END;
}

static uint64_t count_in(const struct block_set *set, uint32_t key, uint32_t from, uint32_t to)
{
    const roaring_bitmap_t *bitmap = radix_get(&set->tiles, key);
    return bitmap ? roaring_bitmap_range_cardinality(bitmap, from, to) : 0;
}

/* Whether some tile's share of the range has a bit that equals `value`. */
static bool finds(const struct block_set *set, struct run range, bool value)
{
    if (!set->tiles.root)
        return !value && range.start < range.end;
    while (range.start < range.end) {
        uint32_t key = (uint32_t)(range.start >> TILE_SHIFT);
        uint32_t from = range.start % TILE_BITS;
        uint32_t length = (uint32_t)MIN(range.end - range.start, TILE_BITS - from);
        uint32_t bit = key % TILE_BITS;
        bool full = count_in(set, TILE_KEY_FULL + (key >> TILE_SHIFT), bit, bit + 1) != 0;
        uint64_t count = full ? length : count_in(set, key, from, from + length);
        if (value ? count > 0 : count < length)
            return true;
        range.start += length;
    }
    return false;
}

bool block_set_has_all(const struct block_set *set, struct run range)
{
    return !finds(set, range, false);
}

bool block_set_has_any(const struct block_set *set, struct run range)
{
    return finds(set, range, true);
}
