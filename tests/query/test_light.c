/* Light checkpoints and their two bitmaps. */
#include "support/helpers.h"

#define ALL_ONES "~0-255"

/* Leaves the pair at (b, c), with block 1 after a, 3 after b and 5 after c. */
static void create_three(cbt_volume *volume)
{
    for (char id[] = "a"; id[0] <= 'c'; id[0]++) {
        assert_ok(create_typed(volume, id, LIGHT));
        put(volume, 1, 1, 1 + 2 * (uint64_t)(id[0] - 'a'));
    }
}

static void the_pair_is_exact_and_all_else_is_all_ones(void **state)
{
    struct fixture *f = *state;
    create_three(f->volume);
    assert_diff(f->volume, "b", "c", "3");
    assert_diff(f->volume, "c", NULL, "5");
    assert_diff(f->volume, "b", NULL, "3 5");
    assert_diff(f->volume, "a", "b", ALL_ONES);
    assert_diff(f->volume, "a", "c", ALL_ONES);
    assert_diff(f->volume, "a", NULL, ALL_ONES);
    assert_diff(f->volume, NULL, "c", ALL_ONES);
}

static void creating_again_does_not_rotate_the_pair(void **state)
{
    struct fixture *f = *state;
    create_three(f->volume);
    for (char id[] = "a"; id[0] <= 'c'; id[0]++)
        assert_ok(create_typed(f->volume, id, LIGHT));
    assert_diff(f->volume, "b", "c", "3");
    assert_diff(f->volume, "c", NULL, "5");
}

static void a_restart_forgets_the_pair(void **state)
{
    struct fixture *f = *state;
    create_three(f->volume);
    fixture_reopen(f);
    assert_diff(f->volume, "b", "c", ALL_ONES);
    assert_diff(f->volume, "c", NULL, ALL_ONES);
    assert_ok(create_typed(f->volume, "d", LIGHT));
    put(f->volume, 1, 1, 7);
    assert_diff(f->volume, "c", "d", ALL_ONES);
    assert_diff(f->volume, "d", NULL, "7");
}

static void a_deleted_current_is_not_taken_for_now(void **state)
{
    struct fixture *f = *state;
    create_three(f->volume);
    assert_ok(cbt_checkpoint_delete(f->volume, "c", NULL));
    put(f->volume, 1, 1, 7);
    assert_diff(f->volume, "b", NULL, "3 5 7");
    assert_code(CBT_E_NOT_FOUND,
                cbt_changed_bytes(f->volume, "b", "c", NULL, SIZED(cbt_diff_result)));
}

static void a_deleted_previous_is_not_taken_for_an_empty_low(void **state)
{
    struct fixture *f = *state;
    create_three(f->volume);
    assert_ok(cbt_checkpoint_delete(f->volume, "b", NULL));
    assert_diff(f->volume, NULL, "c", ALL_ONES);
    assert_diff(f->volume, "a", "c", ALL_ONES);
    assert_diff(f->volume, "c", NULL, "5");
}

static void other_cuts_and_background_work_leave_the_pair_alone(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "before");
    create_three(f->volume);
    create(f->volume, "after");
    put(f->volume, 1, 1, 7);
    maintain(f);
    assert_diff(f->volume, "b", "c", "3");
    assert_diff(f->volume, "c", NULL, "5 7");
    assert_diff(f->volume, "before", "after", "1 3 5");
}

static void light_checkpoints_alone_write_no_bitmaps_and_copy_nothing(void **state)
{
    struct fixture *f = *state;
    uint64_t before = store_stats_of(f).bitmap_bytes_written;
    create_three(f->volume);
    uint64_t commits = store_stats_of(f).metadata_commits;
    put(f->volume, 2, 256, 0);
    assert_int_equal(store_stats_of(f).metadata_commits, commits);
    maintain(f);
    assert_ok(cbt_volume_close(f->volume));
    f->volumes[0] = NULL;
    assert_int_equal(store_stats_of(f).bitmap_bytes_written, before);
    assert_int_equal(pool_stats_of(f).copied_bytes, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(the_pair_is_exact_and_all_else_is_all_ones),
        volume_test(creating_again_does_not_rotate_the_pair),
        volume_test(a_restart_forgets_the_pair),
        volume_test(a_deleted_current_is_not_taken_for_now),
        volume_test(a_deleted_previous_is_not_taken_for_an_empty_low),
        volume_test(other_cuts_and_background_work_leave_the_pair_alone),
        volume_test(light_checkpoints_alone_write_no_bitmaps_and_copy_nothing),
    };
    return run_tests_matching(tests, argc, argv);
}
