#include "track/cover.h"

#include "base/error.h"

#include <sys/mman.h>

/* A unit is 1/8192 of the volume within these sizes, and larger only where there are too many. */
#define UNIT_SHIFT_MIN 16U
#define UNIT_SHIFT_MAX 18U
#define UNITS_WANTED 8192U

/* The low bit of each unit in a word. */
#define LOW UINT64_C(0x5555555555555555)

static unsigned least_shift(unsigned block_shift)
{
    return UNIT_SHIFT_MIN - MIN(block_shift, UNIT_SHIFT_MIN);
}

unsigned cover_shift(uint64_t blocks, unsigned block_shift)
{
    unsigned shift = least_shift(block_shift);
    while (units_for(blocks, shift) >
           (shift + block_shift < UNIT_SHIFT_MAX ? UNITS_WANTED : COVER_UNITS_MAX))
        shift++;
    return shift;
}

/* Three bits a unit. A mapping, so that only the pages that were touched take memory. */
static size_t bytes_for(uint64_t room)
{
    return (size_t)(room / 8 * 3);
}

int cover_reserve(struct cover *cover, uint64_t blocks, unsigned block_shift)
{
    uint64_t units = MIN(units_for(blocks, least_shift(block_shift)), COVER_UNITS_MAX);
    uint64_t room = (units / 64 + 1) * 64;
    if (room <= cover->room)
        return 0;
    uint64_t *words =
        mmap(NULL, bytes_for(room), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (words == MAP_FAILED)
        return fail_memory();
    struct cover old = *cover;
    cover->states = (_Atomic uint64_t *)words;
    cover->logged = words + room / COVER_PER_WORD;
    cover->room = room;
    if (old.size) {
        memcpy(words, (void *)old.states, old.room / 4);
        memcpy(cover->logged, old.logged, old.room / 8);
    }
    cover_free(&old);
    return 0;
}

void cover_reset(struct cover *cover, uint64_t blocks, unsigned block_shift)
{
    if (cover->size)
        memset((void *)cover->states, 0, bytes_for(cover->room));
    cover->shift = cover_shift(blocks, block_shift);
    cover->units = units_for(blocks, cover->shift);
    cover->size = cover->hand = 0;
}

void cover_free(struct cover *cover)
{
    if (cover->room)
        munmap((void *)cover->states, bytes_for(cover->room));
    *cover = (struct cover){0};
}

/* The low bits of those of the units that lie in a word. */
static uint64_t part_of(uint64_t word, struct run units)
{
    return word_mask(word, 2 * units.start, 2 * units.end) & LOW;
}

bool cover_touch(struct cover *cover, struct run units)
{
    for (uint64_t i = units.start / COVER_PER_WORD; i * COVER_PER_WORD < units.end; i++) {
        uint64_t wanted = part_of(i, units);
        uint64_t seen = atomic_load(&cover->states[i]);
        uint64_t open;
        do
            open = (seen | seen >> 1) & wanted;
        while (open * UNIT_HOT & ~seen &&
               !atomic_compare_exchange_weak(&cover->states[i], &seen, seen | open * UNIT_HOT));
        if (open != wanted)
            return false;
    }
    return true;
}

uint64_t cover_count_missing(const struct cover *cover, struct run units)
{
    uint64_t count = 0;
    for (uint64_t i = units.start / 64; i * 64 < units.end; i++)
        count += bit_count(~cover->logged[i] & word_mask(i, units.start, units.end));
    return count;
}

uint64_t cover_count_written(const struct cover *cover, struct run units)
{
    uint64_t count = 0;
    for (uint64_t i = units.start / COVER_PER_WORD; i * COVER_PER_WORD < units.end; i++)
        count += bit_count(atomic_load(&cover->states[i]) >> 1 & part_of(i, units));
    return count;
}

struct run cover_next_missing(const struct cover *cover, struct run units)
{
    uint64_t start = bits_find(cover->logged, units.start, units.end, false);
    return (struct run){start, bits_find(cover->logged, start, units.end, true)};
}

void cover_set_logged(struct cover *cover, struct run units, bool logged)
{
    bits_assign(cover->logged, units.start, units.end, logged);
    cover->size += logged ? units.end - units.start : units.start - units.end;
}

void cover_open(struct cover *cover, struct run units, enum unit_state state)
{
    for (uint64_t i = units.start / COVER_PER_WORD; i * COVER_PER_WORD < units.end; i++)
        atomic_fetch_or(&cover->states[i], part_of(i, units) * state);
}

static enum unit_state state_of(const struct cover *cover, uint64_t unit)
{
    return atomic_load(&cover->states[unit / COVER_PER_WORD]) >> unit % COVER_PER_WORD * 2 & 3;
}

/* False if the unit was not in state `from`. */
static bool move(struct cover *cover, uint64_t unit, enum unit_state from, enum unit_state to)
{
    _Atomic uint64_t *word = &cover->states[unit / COVER_PER_WORD];
    unsigned at = unit % COVER_PER_WORD * 2;
    for (uint64_t seen = atomic_load(word); (seen >> at & 3) == from;)
        if (atomic_compare_exchange_weak(word, &seen, seen ^ (uint64_t)(from ^ to) << at))
            return true;
    return false;
}

static bool shut_or_spare(struct cover *cover, uint64_t unit)
{
    return !move(cover, unit, UNIT_HOT, UNIT_COOL) &&
           (move(cover, unit, UNIT_COOL, UNIT_SHUT) || move(cover, unit, UNIT_COLD, UNIT_SHUT));
}

/* A clock: the hand spares a hot unit once, and takes it if it is not written again by then. */
struct run cover_shut_victims(struct cover *cover, uint64_t most)
{
    for (unsigned laps = 0; laps < 3;) {
        uint64_t start = bits_find(cover->logged, cover->hand, cover->units, true);
        uint64_t end = start;
        while (end < cover->units && end - start < most && shut_or_spare(cover, end))
            end++;
        cover->hand = end - start == most ? end : end + 1;
        if (end > start)
            return (struct run){start, end};
        if (start == cover->units) {
            cover->hand = 0;
            laps++;
        }
    }
    return (struct run){0, 0};
}

struct run cover_next_cold(const struct cover *cover, struct run units)
{
    uint64_t start = units.start;
    while ((start = bits_find(cover->logged, start, units.end, true)) < units.end &&
           state_of(cover, start) != UNIT_COLD)
        start++;
    uint64_t end = start + (start < units.end);
    while (end < units.end && state_of(cover, end) == UNIT_COLD)
        end++;
    return (struct run){start, end};
}

struct run cover_shut_cold(struct cover *cover, struct run units)
{
    for (;;) {
        struct run cold = cover_next_cold(cover, units);
        uint64_t end = cold.start;
        while (end < cold.end && move(cover, end, UNIT_COLD, UNIT_SHUT))
            end++;
        if (end > cold.start || cold.start == cold.end)
            return (struct run){cold.start, end};
        units.start = cold.start + 1;
    }
}

static uint64_t cooled(uint64_t word, enum cooling how)
{
    if (how == COOL_FULLY)
        return (word | word >> 1) & LOW;
    return word - (word >> 1 & (how == COOL_HOT ? word & LOW : LOW));
}

struct cover_heat cover_cool(struct cover *cover, enum cooling how)
{
    struct cover_heat heat = {0, 0};
    /* With nothing logged every bit is zero, which is what the pages read as afterwards. */
    if (!cover->size && cover->room)
        madvise((void *)cover->states, bytes_for(cover->room), MADV_DONTNEED);
    for (uint64_t unit = 0;
         cover->size && (unit = bits_find(cover->logged, unit, cover->units, true)) < cover->units;
         unit += COVER_PER_WORD - unit % COVER_PER_WORD) {
        _Atomic uint64_t *word = &cover->states[unit / COVER_PER_WORD];
        uint64_t seen = atomic_load(word);
        while (!atomic_compare_exchange_weak(word, &seen, cooled(seen, how)))
            continue;
        uint64_t hot = seen & seen >> 1 & LOW;
        heat.units += bit_count(hot);
        heat.places += bit_count(hot & ~(hot << 2));
    }
    return heat;
}
