#include "bitmap/tile.h"

bool tile_part_next(struct run *range, struct tile_part *part)
{
    if (range->start >= range->end)
        return false;
    bool whole = range->start % TILE_BITS == 0 && range->end - range->start >= TILE_BITS;
    unsigned shift = whole ? TILE_SHIFT : 0;
    uint64_t first = range->start >> shift;
    uint64_t count = MIN((range->end >> shift) - first, TILE_BITS - first % TILE_BITS);
    part->key = (uint32_t)(first >> TILE_SHIFT) + (whole ? TILE_KEY_FULL : 0);
    part->from = first % TILE_BITS;
    part->to = part->from + (uint32_t)count;
    range->start += count << shift;
    return true;
}

void bits_assign(uint64_t *words, uint64_t from, uint64_t to, bool value)
{
    for (uint64_t index = from / 64; index * 64 < to; index++) {
        uint64_t mask = word_mask(index, from, to);
        words[index] = value ? words[index] | mask : words[index] & ~mask;
    }
}

uint64_t bits_find(const uint64_t *words, uint64_t from, uint64_t to, bool value)
{
    if (from >= to)
        return to;
    uint64_t flip = value ? 0 : ~UINT64_C(0);
    uint64_t index = from / 64;
    uint64_t word = (words[index] ^ flip) >> from % 64 << from % 64;
    while (!word) {
        if (++index * 64 >= to)
            return to;
        word = words[index] ^ flip;
    }
    uint64_t found = index * 64 + (uint64_t)__builtin_ctzll(word);
    return MIN(found, to);
}

size_t tile_runs(const struct tile *tile, uint32_t *from, uint64_t base, struct run *runs,
                 size_t capacity)
{
    size_t count = 0;
    uint64_t start = 0;
    bool inside = false;
    uint64_t wanted = ~UINT64_C(0) << *from % 64;
    for (size_t index = *from / 64; index < TILE_WORDS && capacity;
         index++, wanted = ~UINT64_C(0)) {
        uint64_t word = tile->words[index] & wanted;
        /* A bit that differs from the one before it starts or ends a run. */
        for (uint64_t edges = word ^ (word << 1 | inside); edges; edges &= edges - 1) {
            uint32_t at = (uint32_t)index * 64 + (uint32_t)__builtin_ctzll(edges);
            inside = !inside;
            if (inside) {
                start = at;
                continue;
            }
            runs[count++] = (struct run){base + start, base + at};
            *from = at;
            if (count == capacity)
                return count;
        }
    }
    if (inside)
        runs[count++] = (struct run){base + start, base + TILE_BITS};
    *from = capacity ? TILE_BITS : *from;
    return count;
}

uint32_t tile_count(const struct tile *tile)
{
    uint32_t count = 0;
    for (size_t i = 0; i < TILE_WORDS; i++)
        if (tile->words[i])
            count += (uint32_t)__builtin_popcountll(tile->words[i]);
    return count;
}
