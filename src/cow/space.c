#include "cow/space.h"

#include "base/error.h"
#include "bitmap/tile.h"

#define WORD_SHIFT (SPACE_UNIT_SHIFT + 6)
#define TRIM_WORDS_MAX 1024U /* 32 MiB, as the pool is locked meanwhile */

void space_clear(struct space *space)
{
    array_free(&space->words);
    array_free(&space->stale);
    *space = (struct space){.capacity = space->capacity};
}

static struct run units_of(unsigned shift, uint64_t offset)
{
    return (struct run){offset >> SPACE_UNIT_SHIFT, (offset + BIT(shift)) >> SPACE_UNIT_SHIFT};
}

static int grow(struct space *space, uint64_t end)
{
    size_t count = space->words.count;
    size_t wanted = (size_t)units_for(end, WORD_SHIFT);
    if (wanted <= count)
        return 0;
    TRY(array_reserve(&space->words, sizeof(uint64_t), wanted - count));
    TRY(array_reserve(&space->stale, 1, wanted - count));
    memset((uint64_t *)space->words.items + count, 0, (wanted - count) * sizeof(uint64_t));
    memset((uint8_t *)space->stale.items + count, 0, wanted - count);
    space->words.count = space->stale.count = wanted;
    return 0;
}

static bool is_free(const struct space *space, struct run units)
{
    uint64_t end = MIN(units.end, (uint64_t)space->words.count * 64);
    return bits_find(space->words.items, units.start, end, true) == end;
}

static int occupy(struct space *space, unsigned shift, uint64_t offset)
{
    struct run units = units_of(shift, offset);
    TRY(grow(space, offset + BIT(shift)));
    bits_assign(space->words.items, units.start, units.end, true);
    space->used += BIT(shift);
    return 0;
}

int space_take(struct space *space, unsigned shift, uint64_t *offset)
{
    size_t *hint = &space->hints[shift - SPACE_UNIT_SHIFT];
    uint64_t known = (uint64_t)space->words.count * 64;
    uint64_t step = BIT(shift - SPACE_UNIT_SHIFT);
    uint64_t unit = (uint64_t)*hint * 64 / step * step;
    while (!is_free(space, (struct run){unit, unit + step}))
        unit = MAX(unit + step, bits_find(space->words.items, unit, known, false) / step * step);
    *hint = (size_t)(unit / 64);
    *offset = unit << SPACE_UNIT_SHIFT;
    return *offset + BIT(shift) > space->capacity ? CBT_E_NO_SPACE : occupy(space, shift, *offset);
}

int space_claim(struct space *space, unsigned shift, uint64_t offset)
{
    if (offset % BIT(shift) || offset + BIT(shift) > space->capacity ||
        !is_free(space, units_of(shift, offset)))
        return fail(CBT_E_CORRUPT, "the metadata places a chunk where none can be");
    return occupy(space, shift, offset);
}

void space_give(struct space *space, unsigned shift, uint64_t offset)
{
    struct run units = units_of(shift, offset);
    size_t first = (size_t)(units.start / 64);
    bits_assign(space->words.items, units.start, units.end, false);
    memset((uint8_t *)space->stale.items + first, 1, (size_t)units_for(units.end, 6) - first);
    space->used -= BIT(shift);
    space->trim_from = MIN(space->trim_from, first * 64);
    for (size_t i = 0; i < COUNT_OF(space->hints); i++)
        space->hints[i] = MIN(space->hints[i], first);
}

uint64_t space_extent(const struct space *space)
{
    size_t count = space->words.count;
    while (count && !((const uint64_t *)space->words.items)[count - 1])
        count--;
    return (uint64_t)count << WORD_SHIFT;
}

uint64_t space_high_water(const struct space *space)
{
    return (uint64_t)space->words.count << WORD_SHIFT;
}

void space_make_stale(struct space *space)
{
    if (space->stale.count)
        memset(space->stale.items, 1, space->stale.count);
    space->trim_from = 0;
}

bool space_next_stale(struct space *space, cbt_extent *range)
{
    uint8_t *stale = space->stale.items;
    for (size_t word; (word = space->trim_from / 64) < space->words.count;) {
        size_t end = word;
        while (end < space->words.count && end - word < TRIM_WORDS_MAX && stale[end])
            end++;
        uint64_t limit = (uint64_t)end * 64;
        uint64_t start = bits_find(space->words.items, space->trim_from, limit, false);
        uint64_t stop = bits_find(space->words.items, start, limit, true);
        space->trim_from = end == word ? (word + 1) * 64 : (size_t)stop;
        memset(stale + word, 0, MIN(space->trim_from / 64, end) - word);
        if (start < stop) {
            *range = (cbt_extent){start << SPACE_UNIT_SHIFT, (stop - start) << SPACE_UNIT_SHIFT};
            return true;
        }
    }
    return false;
}
