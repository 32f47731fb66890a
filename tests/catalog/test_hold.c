/* Holds and bookmarks. */
#include "support/helpers.h"

static int keep_hold(void *user, const cbt_hold_info *info)
{
    cbt_hold_info **next = user;
    *(*next)++ = *info;
    return 0;
}

static void a_hold_refuses_deletion_by_name_until_the_last_is_released(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "nightly", 0));
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "offsite", 0));
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "nightly"));
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "nightly"));
    assert_ok(cbt_hold_release(f->volume, "unknown", NULL, "nightly"));
    fixture_reopen(f);
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_message("offsite");
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "offsite"));
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
}

static void a_data_hold_can_be_added_but_not_taken_off_by_a_repeat(void **state)
{
    struct fixture *f = *state;
    cbt_hold_info holds[4] = {0};
    cbt_hold_info *next = holds;
    create(f->volume, "a");
    create(f->volume, "b");
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "job", 0));
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "job", CBT_HOLD_DATA));
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "job", 0));
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "job", 0));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(f->volume, "b"));
    assert_code(CBT_E_HELD, cbt_checkpoint_release_data(f->volume, "b", BLOCK, 0));
    assert_code(CBT_E_HELD, cbt_checkpoint_limit_data(f->volume, "b", "a"));
    assert_ok(cbt_hold_list(f->volume, keep_hold, &next));
    assert_int_equal(next - holds, 2);
    assert_string_equal(holds[1].id, "b");
    assert_string_equal(holds[1].name, "job");
    assert_int_equal(holds[1].flags, CBT_HOLD_DATA);
    assert_memory_equal(&holds[1].guid, checkpoint_info_of(f->volume, "b").guid.bytes, 16);
}

static void holds_and_bookmarks_check_what_they_are_put_on(void **state)
{
    struct fixture *f = *state;
    const cbt_guid other = {{1}};
    assert_ok(create_typed(f->volume, "a", NO_DATA));
    assert_code(CBT_E_NOT_FOUND, cbt_hold_create(f->volume, "b", NULL, "job", 0));
    assert_code(CBT_E_MISMATCH, cbt_hold_create(f->volume, "a", &other, "job", 0));
    assert_code(CBT_E_NO_DATA, cbt_hold_create(f->volume, "a", NULL, "job", CBT_HOLD_DATA));
    assert_code(CBT_E_INVALID, cbt_hold_create(f->volume, "a", NULL, CBT_RESERVED_PREFIX "x", 0));
    assert_code(CBT_E_MISMATCH, cbt_hold_release(f->volume, "a", &other, "job"));
    assert_code(CBT_E_NOT_FOUND, cbt_bookmark_create(f->volume, "b", NULL, "mark", 0));
    assert_code(CBT_E_MISMATCH, cbt_bookmark_create(f->volume, "a", &other, "mark", 0));
    assert_int_equal(checkpoint_info_of(f->volume, "a").flags, 0);
    assert_string_equal(checkpoint_ids(f->volume), "a");
}

static void a_hold_does_not_outrank_the_live_disk(void **state)
{
    struct fixture *f = *state;
    limit_pool(f, 4 * BLOCK);
    put(f->volume, 1, 16, 0);
    create(f->volume, "a");
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "job", CBT_HOLD_DATA));
    put(f->volume, 2, 16, 0);
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "a", 0));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(f->volume, "a", NULL));
}

static void a_bookmark_outlives_its_twin_and_leaves_no_history(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    put(f->volume, 1, 1, 4);
    assert_ok(cbt_bookmark_create(f->volume, "a", NULL, "mark", 0));
    assert_ok(cbt_bookmark_create(f->volume, "a", NULL, "mark", 0));
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "mark", 0));
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    maintain(f);
    fixture_reopen(f);
    assert_diff(f->volume, "mark", NULL, "4");
    assert_code(CBT_E_DELETED, cbt_bookmark_create(f->volume, "mark", NULL, "a", 0));
    assert_ok(cbt_checkpoint_delete(f->volume, "mark", NULL));
    assert_string_equal(history_of(f->volume), "+a -a");
    create(f->volume, "mark");
}

static void a_bookmark_moves_only_when_asked_and_never_replaces_a_checkpoint(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    put(f->volume, 1, 1, 4);
    create(f->volume, "b");
    put(f->volume, 1, 1, 6);
    assert_ok(cbt_bookmark_create(f->volume, "a", NULL, "mark", 0));
    assert_code(CBT_E_EXISTS, cbt_bookmark_create(f->volume, "b", NULL, "mark", 0));
    assert_code(CBT_E_EXISTS, cbt_bookmark_create(f->volume, "b", NULL, "a", CBT_BOOKMARK_MOVE));
    assert_code(CBT_E_EXISTS, create_typed(f->volume, "mark", NO_DATA));
    assert_diff(f->volume, "mark", NULL, "4 6");
    assert_ok(cbt_bookmark_create(f->volume, "b", NULL, "mark", CBT_BOOKMARK_MOVE));
    assert_diff(f->volume, "mark", NULL, "6");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(a_hold_refuses_deletion_by_name_until_the_last_is_released),
        volume_test(a_data_hold_can_be_added_but_not_taken_off_by_a_repeat),
        volume_test(holds_and_bookmarks_check_what_they_are_put_on),
        volume_test(a_hold_does_not_outrank_the_live_disk),
        volume_test(a_bookmark_outlives_its_twin_and_leaves_no_history),
        volume_test(a_bookmark_moves_only_when_asked_and_never_replaces_a_checkpoint),
    };
    return run_tests_matching(tests, argc, argv);
}
