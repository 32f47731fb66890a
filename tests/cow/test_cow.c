#include "cow/copy_index.h"
#include "cow/space.h"
#include "support/fixture.h"

#define UNITS 2000

enum { FREE, TAKEN, STALE };

static bool fits(const uint8_t *units, uint64_t first, uint64_t count)
{
    return first + count <= UNITS && !memchr(units + first, TAKEN, count);
}

static void trim_some(struct space *space, unsigned base, uint8_t *units, unsigned most)
{
    for (cbt_extent range; most-- && space_next_stale(space, &range);) {
        uint64_t first = range.offset >> base;
        uint64_t count = units_for(range.offset + range.length, base) - first;
        require(count && fits(units, first, count));
        memset(units + first, FREE, count);
    }
}

/* With units of 2^base bytes, and slots of up to 2^spread of them. */
static void compare_with_an_array(unsigned base, unsigned spread)
{
    struct rng rng = {test_seed()};
    struct space space = {.capacity = (uint64_t)UNITS << base};
    uint8_t units[UNITS] = {FREE};
    cbt_extent slots[64] = {{0}};
    for (unsigned step = test_amount(50000, 5000); step--;) {
        cbt_extent *slot = &slots[rng_below(&rng, COUNT_OF(slots))];
        if (slot->length) {
            /* As one slot, or as several that adjoin. */
            unsigned shift = base + (unsigned)rng_below(&rng, log2_of(slot->length) - base + 1);
            space_give(&space, shift, slot->offset, slot->length >> shift);
            memset(units + (slot->offset >> base), STALE, slot->length >> base);
            slot->length = 0;
            trim_some(&space, base, units, (unsigned)rng_below(&rng, 3));
            continue;
        }
        unsigned shift = base + (unsigned)rng_below(&rng, spread + 1);
        uint64_t count = BIT(shift - base);
        uint64_t lowest = 0;
        while (lowest < UNITS && !fits(units, lowest, count))
            lowest += count;
        assert_code(lowest < UNITS ? 0 : CBT_E_NO_SPACE, space_take(&space, shift, &slot->offset));
        if (lowest >= UNITS)
            continue;
        assert_int_equal(slot->offset, lowest << base);
        assert_code(CBT_E_CORRUPT, space_claim(&space, shift, slot->offset, 1));
        memset(units + lowest, TAKEN, count);
        slot->length = BIT(shift);
        const uint8_t *last = memrchr(units, TAKEN, UNITS);
        assert_int_equal(space_extent(&space), (uint64_t)(last + 1 - units) << base);
    }
    trim_some(&space, base, units, UNITS);
    assert_null(memchr(units, STALE, UNITS));
    space_clear(&space);
}

static void slots_are_the_lowest_that_fit_and_all_freed_space_is_trimmed(void **state)
{
    (void)state;
    compare_with_an_array(SPACE_UNIT_SHIFT, 9);
    compare_with_an_array(SPACE_SHIFT_MAX - 8, 8); /* over several groups, some of them full */
}

static const struct copy *naive_find(struct copy_node *const *nodes, size_t count, uint64_t chunk,
                                     uint64_t commit_id)
{
    const struct copy *best = NULL;
    for (size_t i = 0; i < count; i++) {
        const struct copy *copy = nodes[i] ? &nodes[i]->copy : NULL;
        if (copy && chunk >> copy->level * COPY_LEVEL_SHIFT == copy->index &&
            copy->died > commit_id && (!best || copy->died < best->died))
            best = copy;
    }
    return best;
}

static void count_node(void *count, struct copy_node *node)
{
    (void)node;
    ++*(size_t *)count;
}

static void the_index_finds_the_first_copy_that_died_after_a_barrier(void **state)
{
    enum { CHUNKS = 600 };
    struct rng rng = {test_seed()};
    struct copy_index index = {0};
    struct copy_node *nodes[1000] = {NULL};
    (void)state;
    assert_ok(copy_index_prepare(&index));
    for (uint64_t now = 1; now < test_amount(20000, 3000); now++) {
        struct copy_node **node = &nodes[rng_below(&rng, COUNT_OF(nodes))];
        uint64_t chunk = rng_below(&rng, CHUNKS);
        if (*node) {
            copy_index_remove(&index, *node);
            *node = NULL;
        } else {
            uint8_t level = rng_one_in(&rng, 30) ? (uint8_t)(1 + rng_below(&rng, 2)) : 0;
            *node = test_zalloc(sizeof **node);
            (*node)->copy = (struct copy){
                .index = chunk >> level * COPY_LEVEL_SHIFT, .died = now, .level = level};
            copy_index_insert(&index, *node);
            assert_int_equal(copy_index_last_death(&index, chunk, 0), now);
        }
        uint64_t barrier = now - rng_below(&rng, MIN(now, 3000));
        assert_ptr_equal(copy_index_find(&index, chunk, barrier),
                         naive_find(nodes, COUNT_OF(nodes), chunk, barrier));
    }
    size_t left = 0;
    size_t visited = 0;
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        left += nodes[i] != NULL;
    for (size_t cursor = 0; copy_index_scan(&index, &cursor, count_node, &visited);)
        continue;
    assert_int_equal(visited, left);
    copy_index_clear(&index);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(slots_are_the_lowest_that_fit_and_all_freed_space_is_trimmed),
        cmocka_unit_test(the_index_finds_the_first_copy_that_died_after_a_barrier),
    };
    return run_tests_matching(tests, argc, argv);
}
