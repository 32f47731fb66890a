/*
 * Every set of blocks is kept as tiles of 2^16 bits, found by key. A key below TILE_KEY_FULL names
 * the tile of blocks key * 2^16 onwards. From TILE_KEY_FULL up, each bit stands for one of those
 * tiles being full, so that a huge range costs a few tiles. A set is the union of both levels.
 */
#ifndef CBT_BITMAP_TILE_H
#define CBT_BITMAP_TILE_H

#include "base/util.h"

#define TILE_SHIFT 16U
#define TILE_BITS (1U << TILE_SHIFT)
#define TILE_WORDS (TILE_BITS / 64)
#define TILE_KEY_FULL (1U << 22)
#define TILE_KEY_END (TILE_KEY_FULL + (TILE_KEY_FULL >> TILE_SHIFT))

struct tile {
    uint64_t words[TILE_WORDS];
};

/* Blocks [start, end). */
struct run {
    uint64_t start;
    uint64_t end;
};

/* Stretches a run, which may be zeroed, until it holds another. */
static inline void run_include(struct run *run, struct run more)
{
    if (more.start < more.end)
        *run = run->end ? (struct run){MIN(run->start, more.start), MAX(run->end, more.end)} : more;
}

/* Bits [from, to) of one tile. */
struct tile_part {
    uint32_t key;
    uint32_t from;
    uint32_t to;
};

/* Takes the next part off the front of a range. False once it is empty. */
bool tile_part_next(struct run *range, struct tile_part *part);

/* The bits of word `index` that lie in [from, to). */
static inline uint64_t word_mask(uint64_t index, uint64_t from, uint64_t to)
{
    uint64_t mask = ~UINT64_C(0);
    if (index == from / 64)
        mask <<= from % 64;
    if (index == to / 64)
        mask &= BIT(to % 64) - 1;
    return mask;
}

/* For flat bitmaps of any length: sets or clears [from, to). */
void bits_assign(uint64_t *words, uint64_t from, uint64_t to, bool value);

/* The first bit in [from, to) that equals `value`, or `to`. */
uint64_t bits_find(const uint64_t *words, uint64_t from, uint64_t to, bool value);

static inline bool bits_test(const uint64_t *words, uint64_t bit)
{
    return words[bit / 64] >> bit % 64 & 1;
}

/* Lists up to `capacity` runs from bit *from on, moved up by `base`, and advances *from. */
size_t tile_runs(const struct tile *tile, uint32_t *from, uint64_t base, struct run *runs,
                 size_t capacity);

uint32_t tile_count(const struct tile *tile);

#endif
