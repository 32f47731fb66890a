#include "cow/shelf.h"

#include "base/error.h"

#include <stdlib.h>

#define SPAN_SHIFT 56U /* above every key */

unsigned shelf_span(struct bounds keys)
{
    uint64_t differing = keys.low ^ keys.high;
    return differing ? (log2_of(differing) / SHELF_SPAN_STEP + 1) * SHELF_SPAN_STEP : 0;
}

/* Names the range of that span which holds `key`, in the shelf's order. */
static uint64_t range_at(unsigned span, uint64_t key)
{
    return (uint64_t)span << SPAN_SHIFT | key >> span;
}

static uint64_t range_of(const struct segment *segment)
{
    return range_at(shelf_span(segment->keys), segment->keys.low);
}

static bool is_before(const void *segment, const void *range)
{
    return range_of(segment) < *(const uint64_t *)range;
}

static size_t rank(const struct shelf *shelf, uint64_t range)
{
    return pointer_rank(&shelf->segments, is_before, &range);
}

static void add(struct shelf *shelf, struct segment *segment)
{
    atomic_fetch_add(&segment->references, 1);
    array_insert(&shelf->segments, sizeof(void *), rank(shelf, range_of(segment) + 1), &segment);
    shelf->newest_death = MAX(shelf->newest_death, segment->died.high);
    shelf->levels |= segment->levels;
    shelf->all_filtered &= segment->filtered;
}

static bool contains(const struct array *segments, const struct segment *segment)
{
    for (size_t i = 0; i < segments->count; i++)
        if (pointer_at(segments, i) == segment)
            return true;
    return false;
}

int shelf_make(const struct shelf *old, const struct array *removed, const struct array *added,
               struct shelf **shelf)
{
    size_t count = shelf_count(old) - removed->count + added->count;
    *shelf = NULL;
    if (!count)
        return 0;
    struct shelf *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    *made = (struct shelf){.references = 1, .all_filtered = true};
    if (array_reserve(&made->segments, sizeof(void *), count)) {
        free(made);
        return fail_memory();
    }
    for (size_t i = 0; i < shelf_count(old); i++)
        if (!contains(removed, shelf_at(old, i)))
            add(made, shelf_at(old, i));
    for (size_t i = 0; i < added->count; i++)
        add(made, pointer_at(added, i));
    *shelf = made;
    return 0;
}

struct shelf *shelf_retain(struct shelf *shelf)
{
    if (shelf)
        atomic_fetch_add(&shelf->references, 1);
    return shelf;
}

void shelf_release(struct shelf *shelf)
{
    if (!shelf || atomic_fetch_sub(&shelf->references, 1) > 1)
        return;
    for (size_t i = 0; i < shelf_count(shelf); i++)
        segment_release(shelf_at(shelf, i));
    array_free(&shelf->segments);
    free(shelf);
}

size_t shelf_find_crowd(const struct shelf *shelf)
{
    for (size_t i = 0, run = 0; i < shelf_count(shelf); i++) {
        const struct segment *segment = shelf_at(shelf, i);
        if (segment->damaged || !shelf_span(segment->keys)) /* one key cannot be cut up */
            run = 0;
        else
            run = run && range_of(shelf_at(shelf, i - 1)) == range_of(segment) ? run + 1 : 1;
        if (run == SHELF_CROWD)
            return i + 1 - run;
    }
    return shelf_count(shelf);
}

struct search {
    const struct shelf_query *query;
    unsigned level;
    copy_fn visit;
    void *user;
};

static void pass_on(void *user, const struct copy *copy)
{
    const struct search *search = user;
    if (copy->level == search->level && copy->died > search->query->after)
        search->visit(search->user, copy);
}

static bool may_have(struct segment *segment, const struct search *search, struct bounds keys)
{
    const struct shelf_query *query = search->query;
    return segment->died.high > query->after &&
           segment->levels & (segment->filtered ? query->likely : query->levels) &
               BIT(search->level) &&
           segment_may_have(segment, keys, BIT(search->level * COPY_LEVEL_SHIFT + KEY_LEVEL_BITS));
}

static int scan_level(const struct shelf *shelf, struct search *search)
{
    struct run chunks = search->query->chunks;
    struct bounds keys = {segment_key(chunks.start, search->level),
                          segment_key(chunks.end - 1, search->level)};
    for (size_t first = 0; first < shelf_count(shelf);) {
        unsigned span = shelf_span(shelf_at(shelf, first)->keys);
        size_t end = rank(shelf, range_at(span, keys.high) + 1);
        for (size_t i = rank(shelf, range_at(span, keys.low)); i < end; i++)
            if (may_have(shelf_at(shelf, i), search, keys))
                TRY(segment_scan(shelf_at(shelf, i), keys, pass_on, search));
        first = rank(shelf, range_at(span + 1, 0));
    }
    return 0;
}

int shelf_scan(const struct shelf *shelf, const struct shelf_query *query, copy_fn visit,
               void *user)
{
    for (unsigned level = 0; shelf && level < COPY_LEVELS; level++)
        if (shelf->levels & (shelf->all_filtered ? query->likely : query->levels) & BIT(level))
            TRY(scan_level(shelf, &(struct search){query, level, visit, user}));
    return 0;
}
