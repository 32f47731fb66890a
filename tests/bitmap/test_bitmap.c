#include "bitmap/set_builder.h"
#include "support/fixture.h"

#include <roaring/roaring.h>

/* Mixes runs and single bits, in numbers around those at which a container changes its kind. */
static void fill_tile(struct rng *rng, struct tile *tile)
{
    static const unsigned counts[] = {1, 30, 2040, 4090, 9000};
    unsigned count = counts[rng_below(rng, COUNT_OF(counts))] + (unsigned)rng_below(rng, 20);
    uint64_t longest = BIT(rng_below(rng, 17));
    uint64_t rarity = BIT(rng_below(rng, 12));
    uint64_t gap = 1 + rng_below(rng, TILE_BITS / count);
    *tile = (struct tile){0};
    for (uint64_t at = rng_below(rng, 2); count-- && at < TILE_BITS;) {
        uint64_t length = 1 + (rng_one_in(rng, rarity) ? rng_below(rng, longest) : 0);
        for (uint64_t end = MIN(at + length, TILE_BITS); at < end; at++)
            tile->words[at / 64] |= BIT(at % 64);
        at += 1 + rng_below(rng, gap);
    }
}

static bool set_bit(uint32_t value, void *tile)
{
    ((struct tile *)tile)->words[value / 64] |= BIT(value % 64);
    return true;
}

static void check_runs(const struct container *container, const struct tile *tile, uint32_t from)
{
    struct tile listed = {0};
    struct tile expected = *tile;
    struct run runs[7];
    uint32_t index = container_seek(container, from);
    for (size_t count; (count = container_runs(container, &index, 0, runs, COUNT_OF(runs)));)
        for (size_t i = 0; i < count; i++)
            bits_assign(listed.words, MAX(runs[i].start, from), runs[i].end, true);
    bits_assign(expected.words, 0, from, false);
    assert_memory_equal(&listed, &expected, sizeof listed);
}

static void a_serialized_tile_reads_the_same_here_and_in_croaring(void **state)
{
    struct rng rng = {test_seed()};
    unsigned kinds = 0;
    (void)state;
    for (unsigned round = test_amount(3000, 300); round--;) {
        struct tile tile;
        struct tile ours = {0};
        struct tile theirs = {0};
        struct container container;
        uint8_t bytes[CONTAINER_SIZE_MAX];
        size_t length;
        fill_tile(&rng, &tile);
        assert_ok(tile_serialize(&tile, bytes, &length));
        require(container_parse(bytes, length, &container));
        container_add_to(&container, &ours);
        assert_memory_equal(&ours, &tile, sizeof tile);
        kinds |= 1U << container.kind;
        if (container.kind != CONTAINER_BITSET)
            check_runs(&container, &tile, (uint32_t)rng_below(&rng, TILE_BITS));

        roaring_bitmap_t *bitmap = roaring_bitmap_portable_deserialize_safe((char *)bytes, length);
        require(bitmap != NULL);
        roaring_iterate(bitmap, set_bit, &theirs);
        roaring_bitmap_free(bitmap);
        assert_memory_equal(&theirs, &tile, sizeof tile);
        require(!container_parse(bytes, length - 1, &container));
    }
    assert_int_equal(kinds, 7);
}

static void malformed_containers_are_refused(void **state)
{
#define ARRAY_OF_TWO 0x3a, 0x30, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 16, 0, 0, 0
#define RUNS_OF_FOUR 0x3b, 0x30, 0, 0, 1, 0, 0, 3, 0, 2, 0
    static const struct {
        bool valid;
        size_t length;
        uint8_t bytes[24];
    } cases[] = {
        {true, 20, {ARRAY_OF_TWO, 1, 0, 2, 0}},
        {false, 20, {ARRAY_OF_TWO, 2, 0, 1, 0}},
        {false, 20, {ARRAY_OF_TWO, 2, 0, 2, 0}},
        {false, 21, {ARRAY_OF_TWO, 1, 0, 2, 0}},
        {true, 19, {RUNS_OF_FOUR, 0, 0, 1, 0, 0xfe, 0xff, 1, 0}},
        {false, 19, {RUNS_OF_FOUR, 0, 0, 1, 0, 0xff, 0xff, 1, 0}}, /* overflows */
        {false, 19, {RUNS_OF_FOUR, 5, 0, 1, 0, 6, 0, 1, 0}},       /* overlaps */
        {false, 19, {RUNS_OF_FOUR, 0, 0, 1, 0, 9, 0, 2, 0}},       /* five bits */
    };
    struct container container;
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (container_parse(cases[i].bytes, cases[i].length, &container) != cases[i].valid)
            fail_test("case %zu", i);
}

static bool any_holds(const struct run *runs, size_t count, uint64_t block)
{
    for (size_t i = 0; i < count; i++)
        if (runs[i].start <= block && block < runs[i].end)
            return true;
    return false;
}

static void a_block_set_holds_ranges_of_any_size(void **state)
{
    struct rng rng = {test_seed()};
    (void)state;
    for (unsigned round = test_amount(100, 10); round--;) {
        struct block_set set = {0};
        struct set_builder builder = {.set = &set};
        struct run runs[6];
        uint64_t span = BIT(17 + rng_below(&rng, 21));
        for (size_t i = 0; i < COUNT_OF(runs); i++) {
            runs[i].start = rng_below(&rng, span) >> i % 2 * TILE_SHIFT << i % 2 * TILE_SHIFT;
            runs[i].end = runs[i].start + 1 + rng_below(&rng, span >> rng_below(&rng, 17));
            assert_ok(i < 3 ? block_set_add_range(&set, runs[i])
                            : set_builder_add(&builder, runs[i]));
        }
        assert_ok(set_builder_finish(&builder));
        for (size_t i = 0; i < COUNT_OF(runs) * 2; i++) {
            uint64_t edge = MAX(1, i % 2 ? runs[i / 2].start : runs[i / 2].end);
            bool before = any_holds(runs, COUNT_OF(runs), edge - 1);
            bool after = any_holds(runs, COUNT_OF(runs), edge);
            require(block_set_has_all(&set, (struct run){edge - 1, edge + 1}) == (before && after));
            require(block_set_has_any(&set, (struct run){edge - 1, edge + 1}) == (before || after));
        }
        require(block_set_has_all(&set, runs[round % COUNT_OF(runs)]));
        block_set_clear(&set);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_serialized_tile_reads_the_same_here_and_in_croaring),
        cmocka_unit_test(malformed_containers_are_refused),
        cmocka_unit_test(a_block_set_holds_ranges_of_any_size),
    };
    return run_tests_matching(tests, argc, argv);
}
