#include "cow/space.h"

#include "base/error.h"
#include "bitmap/tile.h"

#include <stdlib.h>

#define GROUP_SHIFT SPACE_SHIFT_MAX
#define GROUP_SIZE BIT(GROUP_SHIFT)
#define PART_SHIFT (GROUP_SHIFT - 6)
#define TRIM_PARTS_MAX 32U /* as the pool is locked meanwhile */

/* Offsets within a group are in bytes, whatever its unit. */
struct group {
    uint64_t *bits; /* NULL if it is empty or full */
    uint64_t stale; /* a bit for each part: something there was freed since the last trim */
    uint32_t used;
    unsigned shift; /* of a bit: the smallest slot that it has seen */
};

static struct group *group_at(const struct space *space, uint64_t offset)
{
    return (struct group *)space->groups.items + (offset >> GROUP_SHIFT);
}

void space_clear(struct space *space)
{
    for (uint64_t i = 0; i < space->groups.count; i++)
        free(group_at(space, i << GROUP_SHIFT)->bits);
    array_free(&space->groups);
    *space = (struct space){.capacity = space->capacity};
}

/* The first byte in [from, to) that is taken, or that is free; or `to`. Both lie in one group. */
static uint64_t find(const struct space *space, uint64_t from, uint64_t to, bool taken)
{
    const struct group *group =
        from < to && from >> GROUP_SHIFT < space->groups.count ? group_at(space, from) : NULL;
    if (!group || !group->bits)
        return (group && group->used) == taken ? from : to;
    uint64_t base = from / GROUP_SIZE * GROUP_SIZE;
    uint64_t bit = bits_find(group->bits, (from - base) >> group->shift,
                             units_for(to - base, group->shift), taken);
    return MIN(MAX(base + (bit << group->shift), from), to);
}

static uint64_t group_end(uint64_t offset)
{
    return (offset / GROUP_SIZE + 1) * GROUP_SIZE;
}

/* Gives the group at `base` a bit for each 2^shift bytes, or finer. */
static int refine(struct space *space, uint64_t base, unsigned shift)
{
    struct group *group = group_at(space, base);
    if (group->bits && group->shift <= shift)
        return 0;
    uint64_t *bits = calloc((size_t)units_for(GROUP_SIZE >> shift, 6), sizeof *bits);
    if (!bits)
        return CBT_E_NO_MEMORY;
    for (uint64_t end = base + GROUP_SIZE, start, stop = base;
         (start = find(space, stop, end, true)) < end;) {
        stop = find(space, start, end, false);
        bits_assign(bits, (start - base) >> shift, (stop - base) >> shift, true);
    }
    free(group->bits);
    group->bits = bits;
    group->shift = shift;
    return 0;
}

/* Takes or frees slots that lie in one group, and are all in the other state. */
static int assign(struct space *space, unsigned shift, uint64_t start, uint64_t end, bool taken)
{
    size_t groups = (size_t)(start >> GROUP_SHIFT) + 1;
    if (groups > space->groups.count) {
        size_t more = groups - space->groups.count;
        TRY(array_reserve(&space->groups, sizeof(struct group), more));
        memset((struct group *)space->groups.items + space->groups.count, 0,
               more * sizeof(struct group));
        space->groups.count = groups;
    }
    struct group *group = group_at(space, start);
    uint64_t base = start / GROUP_SIZE * GROUP_SIZE;
    uint64_t used = taken ? group->used + (end - start) : group->used - (end - start);
    if (used % GROUP_SIZE) {
        TRY(refine(space, base, shift));
        bits_assign(group->bits, (start - base) >> group->shift, (end - base) >> group->shift,
                    taken);
    } else {
        free(group->bits);
        group->bits = NULL;
    }
    space->used += used - group->used;
    space->high_water = MAX(space->high_water, end);
    group->used = (uint32_t)used;
    return 0;
}

int space_take(struct space *space, unsigned shift, uint64_t *offset)
{
    uint64_t *hint = &space->hints[shift - SPACE_UNIT_SHIFT];
    uint64_t size = BIT(shift);
    uint64_t at = *hint / size * size;
    while (find(space, at, at + size, true) < at + size)
        at = MAX(at + size, find(space, at, group_end(at), false) / size * size);
    *offset = *hint = at;
    return at + size > space->capacity ? CBT_E_NO_SPACE : assign(space, shift, at, at + size, true);
}

int space_claim(struct space *space, unsigned shift, uint64_t offset, uint64_t count)
{
    uint64_t end = offset + (count << shift);
    for (uint64_t stop; offset < end; offset = stop) {
        stop = MIN(end, group_end(offset));
        if (offset % BIT(shift) || end > space->capacity || find(space, offset, stop, true) < stop)
            return fail(CBT_E_CORRUPT, "the metadata places a chunk where none can be");
        if (assign(space, shift, offset, stop, true))
            return fail_memory();
    }
    return 0;
}

void space_give(struct space *space, unsigned shift, uint64_t offset, uint64_t count)
{
    for (uint64_t end = offset + (count << shift), stop; offset < end; offset = stop) {
        stop = MIN(end, group_end(offset));
        if (offset % BIT(shift) || find(space, offset, stop, false) < stop ||
            assign(space, shift, offset, stop, false))
            continue;
        bits_assign(&group_at(space, offset)->stale, offset % GROUP_SIZE >> PART_SHIFT,
                    ((stop - 1) % GROUP_SIZE >> PART_SHIFT) + 1, true);
        space->trim_from = MIN(space->trim_from, offset >> PART_SHIFT << PART_SHIFT);
        for (size_t i = 0; i < COUNT_OF(space->hints); i++)
            space->hints[i] = MIN(space->hints[i], offset);
    }
}

uint64_t space_extent(const struct space *space)
{
    uint64_t end = (uint64_t)space->groups.count << GROUP_SHIFT;
    while (end && !group_at(space, end - 1)->used)
        end -= GROUP_SIZE;
    uint64_t stop = end - MIN(end, GROUP_SIZE);
    for (uint64_t start; (start = find(space, stop, end, true)) < end;)
        stop = find(space, start, end, false);
    return stop;
}

void space_make_stale(struct space *space)
{
    for (uint64_t i = 0; i < space->groups.count; i++)
        group_at(space, i << GROUP_SHIFT)->stale = UINT64_MAX;
    space->trim_from = 0;
}

bool space_next_stale(struct space *space, cbt_extent *range)
{
    while (space->trim_from < space->high_water) {
        uint64_t *stale = &group_at(space, space->trim_from)->stale;
        uint64_t base = space->trim_from / GROUP_SIZE * GROUP_SIZE;
        uint64_t first = bits_find(stale, (space->trim_from - base) >> PART_SHIFT, 64, true);
        uint64_t last = bits_find(stale, first, MIN(first + TRIM_PARTS_MAX, 64), false);
        uint64_t end = MIN(base + (last << PART_SHIFT), space->high_water);
        uint64_t from = MIN(MAX(space->trim_from, base + (first << PART_SHIFT)), end);
        uint64_t start = find(space, from, end, false);
        uint64_t stop = space->trim_from = find(space, start, end, true);
        bits_assign(stale, first, stop == end ? last : (stop - base) >> PART_SHIFT, false);
        if (start < stop) {
            *range = (cbt_extent){start, stop - start};
            return true;
        }
    }
    return false;
}
