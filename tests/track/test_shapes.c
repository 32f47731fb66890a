/* Diffs keep every pattern of blocks, wherever it lies in the largest volume. */
#include "support/helpers.h"

#define SECTOR UINT64_C(512)
#define TILE UINT64_C(65536)
#define EPOCHS 8

struct span {
    uint64_t start;
    uint64_t end;
    unsigned epoch;
};

struct world {
    struct fixture *f;
    struct rng rng;
    unsigned epoch; /* checkpoint n is the start of epoch n */
    bool deleted[EPOCHS];
    struct array spans;
};

static const char *const ids[EPOCHS] = {"0", "1", "2", "3", "4", "5", "6", "7"};

static void start(struct world *world, uint64_t seed, uint32_t type)
{
    *world = (struct world){.f = fixture_new(0), .rng = {seed}};
    fixture_add(world->f, memory_device_new(CBT_BLOCKS_MAX * SECTOR),
                SIZED(cbt_volume_options, .block_size = SECTOR));
    assert_ok(create_typed(world->f->volume, ids[0], type));
}

static void finish(struct world *world)
{
    fixture_free(world->f);
    array_free(&world->spans);
}

static void touch(struct world *world, uint64_t first, uint64_t count)
{
    struct span span = {first, MIN(first + count, CBT_BLOCKS_MAX), world->epoch};
    cbt_ticket ticket;
    if (first >= span.end)
        return;
    assert_ok(
        cbt_write_begin(world->f->volume, (span.end - first) * SECTOR, first * SECTOR, 0, &ticket));
    assert_ok(cbt_write_end(world->f->volume, &ticket));
    assert_ok(array_append(&world->spans, sizeof span, &span));
}

static void cut(struct world *world, uint32_t type)
{
    assert_ok(create_typed(world->f->volume, ids[++world->epoch], type));
}

/* Close to where one tile, or one tile of full tiles, meets the next. */
static uint64_t near_a_seam(struct rng *rng)
{
    const uint64_t seams[] = {0, TILE * TILE, 5 * TILE * TILE, CBT_BLOCKS_MAX - TILE};
    uint64_t at = seams[rng_below(rng, COUNT_OF(seams))] + rng_below(rng, 5) * TILE;
    at -= MIN(at, 2 * TILE + rng_below(rng, 2));
    return rng_one_in(rng, 2) ? at : at + rng_below(rng, TILE);
}

static void scribble(struct world *world)
{
    struct rng *rng = &world->rng;
    uint64_t at = near_a_seam(rng);
    if (rng_one_in(rng, 5)) {
        uint64_t unit = rng_one_in(rng, 6) ? TILE * TILE : TILE;
        touch(world, at, rng_below(rng, 3) * unit + rng_below(rng, 3));
        return;
    }
    /* On either side of where an array, a list of runs or a bitset is smallest. */
    const uint64_t counts[] = {1, 30, 2047, 2050, 4096, 4097};
    uint64_t longest = BIT(rng_below(rng, 5));
    uint64_t widest = BIT(rng_below(rng, 5));
    for (uint64_t left = counts[rng_below(rng, COUNT_OF(counts))]; left; left--) {
        uint64_t length = 1 + rng_below(rng, longest);
        touch(world, at, length);
        at += length + 1 + rng_below(rng, widest);
    }
}

static int by_start(const void *a, const void *b)
{
    const struct span *left = a;
    const struct span *right = b;
    return (left->start > right->start) - (left->start < right->start);
}

/* The next merged span of epochs [low, high) that ends after `from`; empty if there is none. */
static struct span next_expected(const struct world *world, size_t *index, uint64_t from,
                                 unsigned low, unsigned high)
{
    struct span merged = {0};
    for (; *index < world->spans.count; ++*index) {
        const struct span *span = (const struct span *)world->spans.items + *index;
        if (span->epoch < low || span->epoch >= high || span->end <= from)
            continue;
        if (merged.end && span->start > merged.end)
            break;
        merged.start = merged.end ? merged.start : MAX(span->start, from);
        merged.end = MAX(merged.end, span->end);
    }
    return merged;
}

/* A `high` past the last checkpoint is now. */
static void compare(struct world *world, unsigned low, unsigned high)
{
    cbt_extent extents[700];
    uint64_t from = rng_one_in(&world->rng, 2) ? 0 : near_a_seam(&world->rng) % CBT_BLOCKS_MAX;
    cbt_diff_result page = {.struct_size = sizeof page, .more = 1, .next_offset = from * SECTOR};
    size_t index = 0;
    qsort(world->spans.items, world->spans.count, sizeof(struct span), by_start);
    while (page.more) {
        uint32_t capacity = 1 + (uint32_t)rng_below(&world->rng, COUNT_OF(extents));
        assert_ok(
            cbt_changed_extents(world->f->volume, ids[low],
                                high > world->epoch || high >= COUNT_OF(ids) ? NULL : ids[high],
                                page.next_offset, extents, capacity, NULL, &page));
        require(page.exact);
        for (uint64_t i = 0; i < page.count; i++) {
            struct span expected = next_expected(world, &index, from, low, high);
            require(extents[i].offset == expected.start * SECTOR);
            require(extents[i].length == (expected.end - expected.start) * SECTOR);
        }
    }
    require(!next_expected(world, &index, from, low, high).end);
}

static void play_epoch(struct world *world)
{
    for (unsigned i = 0; i < 4; i++) {
        scribble(world);
        if (rng_one_in(&world->rng, 4))
            maintain(world->f);
    }
}

static void compare_some_pair(struct world *world)
{
    unsigned low = (unsigned)rng_below(&world->rng, world->epoch + 1);
    unsigned high = low + 1 + (unsigned)rng_below(&world->rng, world->epoch + 1 - low);
    if (!world->deleted[low] && (high > world->epoch || !world->deleted[high]))
        compare(world, low, high);
}

static void shapes_survive_settling_joining_and_reopening(void **state)
{
    (void)state;
    for (unsigned round = 0; round < test_amount(6, 1); round++) {
        struct world world;
        start(&world, test_seed() * 1000 + round, NO_DATA);
        while (world.epoch + 1 < EPOCHS) {
            play_epoch(&world);
            compare_some_pair(&world);
            cut(&world, NO_DATA);
            if (rng_one_in(&world.rng, 2)) {
                unsigned victim = 1 + (unsigned)rng_below(&world.rng, world.epoch);
                assert_ok(cbt_checkpoint_delete(world.f->volume, ids[victim], NULL));
                world.deleted[victim] = true;
            }
            if (rng_one_in(&world.rng, 4))
                fixture_reopen(world.f);
            compare_some_pair(&world);
        }
        maintain(world.f);
        compare(&world, 0, EPOCHS);
        finish(&world);
    }
}

static void shapes_survive_in_the_light_pair(void **state)
{
    (void)state;
    for (unsigned round = 0; round < test_amount(3, 1); round++) {
        struct world world;
        start(&world, test_seed() * 1000 + round, LIGHT);
        play_epoch(&world);
        while (world.epoch + 1 < EPOCHS) {
            cut(&world, LIGHT);
            play_epoch(&world);
            compare(&world, world.epoch - 1, world.epoch);
            compare(&world, world.epoch - 1, world.epoch + 1);
        }
        finish(&world);
    }
}

/* Too many runs to list as runs, and too few blocks for a bitset. */
static void many_short_runs_after_a_long_one_are_kept(void **state)
{
    (void)state;
    for (uint32_t type = NO_DATA; type <= LIGHT; type++) {
        struct world world;
        start(&world, 0, type);
        touch(&world, 0, 20);
        for (uint64_t i = 3; i < 2100; i++)
            touch(&world, 10 * i, 1);
        touch(&world, 30000, 20);
        cut(&world, type);
        for (unsigned i = 0; i < 8; i++)
            compare(&world, 0, 1);
        finish(&world);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(shapes_survive_settling_joining_and_reopening),
        cmocka_unit_test(shapes_survive_in_the_light_pair),
        cmocka_unit_test(many_short_runs_after_a_long_one_are_kept),
    };
    return run_tests_matching(tests, argc, argv);
}
