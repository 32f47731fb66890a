/* Diffs: the three forms, the empty ends, and sizes that change. */
#include "support/helpers.h"
#include "support/probe.h"

static int bitmask(cbt_volume *volume, const char *low, const char *high, uint64_t first,
                   uint8_t *bits, uint64_t count)
{
    return cbt_changed_bitmask(volume, low, high, first, bits, count, NULL, SIZED(cbt_diff_result));
}

static cbt_diff_result total_of(cbt_volume *volume, const char *low, const char *high)
{
    cbt_diff_result result = {.struct_size = sizeof result};
    assert_ok(cbt_changed_bytes(volume, low, high, NULL, &result));
    return result;
}

static void a_write_of_the_same_bytes_counts_and_one_of_no_bytes_does_not(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    put(f->volume, 0, 1, 5);
    assert_ok(write_fill(f->volume, 1, 0, 9 * BLOCK + 1));
    assert_diff(f->volume, "a", NULL, "5");
    assert_diff(f->volume, "a", "", "5");
    assert_diff(f->volume, "a", "a", "");
}

static void the_bitmask_starts_at_the_low_bit_and_clears_spare_bits(void **state)
{
    struct fixture *f = *state;
    uint8_t bits[3] = {0xff, 0xff, 0xff};
    create(f->volume, "a");
    put(f->volume, 1, 2, 2);
    put(f->volume, 1, 30, 10);
    assert_ok(bitmask(f->volume, "a", NULL, 3, bits, 11));
    assert_memory_equal(bits, "\x81\x07\xff", 3);
}

static void bad_queries_are_refused(void **state)
{
    struct fixture *f = *state;
    uint8_t bits[64];
    cbt_extent extent;
    cbt_diff_result *result = SIZED(cbt_diff_result);
    create(f->volume, "old");
    assert_ok(create_typed(f->volume, "light", LIGHT));
    create(f->volume, "new");
    assert_code(CBT_E_INVALID, bitmask(f->volume, "old", "light", 0, bits, 1));
    assert_code(CBT_E_INVALID, bitmask(f->volume, "light", "new", 0, bits, 1));
    assert_code(CBT_E_INVALID, bitmask(f->volume, "new", "old", 0, bits, 1));
    assert_code(CBT_E_NOT_FOUND, bitmask(f->volume, "lost", "new", 0, bits, 1));
    assert_message("lost");
    assert_code(CBT_E_NOT_FOUND, bitmask(f->volume, "old", "lost", 0, bits, 1));
    assert_code(CBT_E_INVALID, bitmask(f->volume, "old", "new", 0, bits, 0));
    assert_ok(bitmask(f->volume, "old", "new", 255, bits, 1));
    assert_code(CBT_E_RANGE, bitmask(f->volume, "old", "new", 255, bits, 2));
    assert_code(CBT_E_RANGE, bitmask(f->volume, "old", "new", UINT64_MAX, bits, 2));
    assert_code(CBT_E_RANGE, bitmask(f->volume, "old", "new", BIT(52), bits, 1));
    assert_code(CBT_E_INVALID,
                cbt_changed_extents(f->volume, "old", "", 0, &extent, 0, NULL, result));
    assert_code(CBT_E_RANGE, cbt_changed_extents(f->volume, "old", "", FIXTURE_SIZE + 1, &extent, 1,
                                                 NULL, result));
}

static void pages_of_one_from_any_offset_join_to_the_whole_answer(void **state)
{
    struct fixture *f = *state;
    struct rng rng = {test_seed()};
    cbt_extent whole[128];
    cbt_diff_result all = {.struct_size = sizeof all};
    create(f->volume, "a");
    for (int i = 0; i < 40; i++)
        put(f->volume, 1, 1 + rng_below(&rng, 3), rng_below(&rng, 254));
    assert_ok(cbt_changed_extents(f->volume, "a", NULL, 0, whole, 128, NULL, &all));
    require(all.count > 5 && !all.more);

    for (int round = 0; round < 100; round++) {
        uint64_t start = rng_below(&rng, FIXTURE_SIZE);
        uint64_t end = start + 1 + rng_below(&rng, FIXTURE_SIZE - start);
        cbt_diff_result page = {.struct_size = sizeof page, .next_offset = start, .more = 1};
        for (const cbt_extent *next = whole; next < whole + all.count; next++) {
            uint64_t from = MAX(next->offset, start);
            uint64_t to = MIN(next->offset + next->length, end);
            cbt_extent got;
            if (from >= to)
                continue;
            require(page.more);
            assert_ok(cbt_changed_extents(f->volume, "a", NULL, page.next_offset, &got, 1,
                                          SIZED(cbt_diff_options, .end = end), &page));
            require(page.count == 1 && got.offset == from && got.length == to - from);
            require(page.bytes == got.length);
        }
        require(!page.more || !page.count);
    }
}

static void the_last_block_of_an_odd_disk_counts_only_its_own_bytes(void **state)
{
    struct fixture *f = *state;
    cbt_volume *volume = fixture_add_memory(f, 3 * BLOCK + 100, 0);
    create(volume, "a");
    assert_ok(write_fill(volume, 1, 1, 3 * BLOCK + 99));
    assert_int_equal(total_of(volume, "a", NULL).bytes, 100);
    assert_diff(volume, "a", NULL, "3");
    assert_filled(volume, "a", 0, 100, 3 * BLOCK);
}

static void an_empty_low_is_what_was_written_to_a_disk_declared_empty(void **state)
{
    struct fixture *f = *state;
    cbt_volume *volume = fixture_add_memory(f, FIXTURE_SIZE, CBT_VOLUME_EMPTY);
    assert_diff(volume, NULL, NULL, "");
    put(volume, 0, 2, 4);
    create(volume, "a");
    put(volume, 1, 1, 9);
    create(volume, "b");
    assert_ok(cbt_checkpoint_delete(volume, "a", NULL));
    put(volume, 1, 1, 20);
    maintain(f);
    fixture_reopen(f);
    assert_diff(f->volume, "", "b", "4-5 9");
    assert_diff(f->volume, "", "", "4-5 9 20");
}

static void an_empty_low_is_the_whole_disk_if_allocation_is_unknown(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume = fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL);
    create(volume, "a");
    assert_int_equal(total_of(volume, NULL, "a").bytes, FIXTURE_SIZE);
    assert_int_equal(total_of(volume, NULL, NULL).bytes, FIXTURE_SIZE);
}

static void an_empty_low_is_narrowed_by_allocation_but_keeps_what_was_discarded_since(void **state)
{
    struct fixture *f = *state;
    uint8_t bit = 0;
    cbt_device *device = memory_device_new(GIB);
    assert_ok(cbt_device_write(device, "x", 1, 500 * MIB, 0, NULL));
    cbt_volume *volume = fixture_add(f, device, NULL);
    create(volume, "a");
    assert_in_range(total_of(volume, NULL, "a").bytes, 1, MIB);
    assert_ok(cbt_discard(volume, 2 * MIB, 499 * MIB, 0));
    assert_ok(bitmask(volume, NULL, "a", 500 * MIB / BLOCK, &bit, 1));
    assert_int_equal(bit, 1);
}

static void a_diff_to_a_checkpoint_without_data_ignores_later_writes(void **state)
{
    struct fixture *f = *state;
    assert_ok(create_typed(f->volume, "a", NO_DATA));
    put(f->volume, 1, 2, 0);
    create(f->volume, "b");
    put(f->volume, 1, 1, 7);
    assert_ok(create_typed(f->volume, "c", NO_DATA));
    assert_ok(cbt_checkpoint_delete_data(f->volume, "b"));
    put(f->volume, 2, 256, 0);
    maintain(f);
    assert_diff(f->volume, "a", "b", "0-1");
    assert_diff(f->volume, "b", "c", "7");
    assert_diff(f->volume, "a", "c", "0-1 7");
}

static void shrinking_and_growing_back_marks_the_range_and_keeps_old_data(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 256, 0);
    create(f->volume, "a");
    assert_ok(cbt_volume_resize(f->volume, 100 * BLOCK + 1));
    create(f->volume, "small");
    assert_ok(cbt_volume_resize(f->volume, 300 * BLOCK));
    assert_diff(f->volume, "a", "small", "100");
    assert_diff(f->volume, "a", NULL, "100-299");
    assert_blocks(f->volume, "a", 1, 256, 0);
    assert_code(CBT_E_RANGE, read_block(f->volume, "a", 256));
    assert_code(CBT_E_RANGE, read_block(f->volume, "small", 100));
    assert_filled(f->volume, NULL, 0, BLOCK, 100 * BLOCK + 1);
}

/* Past every power of two, because any of them may be the size of something inside. */
static void growth_across_each_boundary_gives_an_exact_diff(void **state)
{
    struct fixture *f = *state;
    cbt_volume *volume = fixture_add_memory(f, 3 * BLOCK, 0);
    for (unsigned shift = 2; shift <= 26; shift++) {
        char id[8];
        char expected[64];
        unsigned long long old = volume_info_of(volume).size / BLOCK;
        unsigned long long last = BIT(shift) + 1;
        snprintf(id, sizeof id, "s%u", shift);
        assert_ok(create_typed(volume, id, NO_DATA));
        put(volume, 1, 1, 0);
        assert_ok(cbt_volume_resize(volume, (last + 1) * BLOCK));
        snprintf(expected, sizeof expected, "0 %llu-%llu", old, last);
        assert_diff(volume, id, NULL, expected);

        id[0] = 'g';
        assert_ok(create_typed(volume, id, NO_DATA));
        put(volume, 1, 3, last - 2);
        snprintf(expected, sizeof expected, "%llu-%llu", last - 2, last);
        assert_diff(volume, id, NULL, expected);
    }
}

static void block_numbers_go_past_32_bits(void **state)
{
    struct fixture *f = *state;
    static const char expected[] = "5 4294967295-4294967296 274877906943";
    uint8_t bits = 0;
    cbt_volume *volume = fixture_add_memory(f, CBT_BLOCKS_MAX * BLOCK, CBT_VOLUME_EMPTY);
    put(volume, 1, 1, BIT(32));
    create(volume, "a");
    assert_ok(create_typed(volume, "light", LIGHT));
    put(volume, 2, 1, 5);
    put(volume, 2, 2, BIT(32) - 1);
    put(volume, 2, 1, CBT_BLOCKS_MAX - 1);
    assert_diff(volume, "a", NULL, expected);
    create(volume, "b");
    assert_diff(volume, "light", NULL, expected);
    fixture_reopen(f);
    assert_diff(f->volume, "a", "b", expected);
    assert_ok(bitmask(f->volume, "a", "b", BIT(32) - 2, &bits, 8));
    assert_int_equal(bits, 0x06);
    assert_blocks(f->volume, "a", 1, 1, BIT(32));
    assert_blocks(f->volume, "a", 0, 1, 0);
}

static void marks_by_hand_are_kept_and_a_bad_one_marks_nothing(void **state)
{
    struct fixture *f = *state;
    const cbt_extent good[] = {{9 * BLOCK - 1, 2}, {0, 1}};
    const cbt_extent bad[] = {{50 * BLOCK, 1}, {FIXTURE_SIZE, 1}};
    create(f->volume, "a");
    assert_ok(cbt_changed_mark(f->volume, good, 2));
    assert_code(CBT_E_RANGE, cbt_changed_mark(f->volume, bad, 2));
    fixture_reopen(f);
    assert_diff(f->volume, "a", NULL, "0 8-9");
}

static void a_reset_starts_a_generation_and_spoils_only_the_diffs_across_it(void **state)
{
    struct fixture *f = *state;
    cbt_volume_info before = volume_info_of(f->volume);
    create(f->volume, "a");
    put(f->volume, 1, 1, 1);
    create(f->volume, "b");
    fixture_reopen(f);
    assert_memory_equal(volume_info_of(f->volume).generation.bytes, before.generation.bytes, 16);
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "backup", CBT_HOLD_DATA));
    assert_ok(cbt_volume_reset(f->volume));
    create(f->volume, "c");
    put(f->volume, 1, 1, 2);
    fixture_reopen(f);
    cbt_volume_info after = volume_info_of(f->volume);
    assert_memory_not_equal(after.generation.bytes, before.generation.bytes, 16);
    assert_memory_equal(after.guid.bytes, before.guid.bytes, 16);
    assert_diff(f->volume, "a", "b", "1");
    assert_diff(f->volume, "b", "c", "~0-255");
    assert_diff(f->volume, "c", NULL, "2");
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "b", 0));
}

static void a_write_that_fails_in_the_device_counts(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume = fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL);
    create(volume, "a");
    probe.error[PROBE_WRITE] = CBT_E_NO_SPACE;
    assert_code(CBT_E_NO_SPACE, write_fill(volume, 1, BLOCK, 3 * BLOCK));
    assert_message("told to fail");
    assert_diff(volume, "a", NULL, "3");
    assert_int_equal(volume_info_of(volume).open_writes, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(a_write_of_the_same_bytes_counts_and_one_of_no_bytes_does_not),
        volume_test(the_bitmask_starts_at_the_low_bit_and_clears_spare_bits),
        volume_test(bad_queries_are_refused),
        volume_test(pages_of_one_from_any_offset_join_to_the_whole_answer),
        store_test(the_last_block_of_an_odd_disk_counts_only_its_own_bytes),
        store_test(an_empty_low_is_what_was_written_to_a_disk_declared_empty),
        store_test(an_empty_low_is_the_whole_disk_if_allocation_is_unknown),
        store_test(an_empty_low_is_narrowed_by_allocation_but_keeps_what_was_discarded_since),
        volume_test(a_diff_to_a_checkpoint_without_data_ignores_later_writes),
        volume_test(shrinking_and_growing_back_marks_the_range_and_keeps_old_data),
        store_test(growth_across_each_boundary_gives_an_exact_diff),
        store_test(block_numbers_go_past_32_bits),
        volume_test(marks_by_hand_are_kept_and_a_bad_one_marks_nothing),
        volume_test(a_reset_starts_a_generation_and_spoils_only_the_diffs_across_it),
        store_test(a_write_that_fails_in_the_device_counts),
    };
    return run_tests_matching(tests, argc, argv);
}
