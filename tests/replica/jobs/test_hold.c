#include "replica/host.h"

static const cbt_guid other_guid = {{1}};

static void a_hold_stops_deletion_and_is_named(void **state)
{
    struct fixture *f = *state;
    checkpoint(f->volume, "a");
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "tape", 0));
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "tape", 0));
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "audit", 0));
    fixture_reopen(f);
    assert_int_equal(count_words(holds_of(f->volume)), 2);
    require(checkpoint_info_of(f->volume, "a").flags & CBT_CHECKPOINT_HELD);
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "audit"));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_message("tape");
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "tape"));
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "tape"));
    assert_ok(cbt_hold_release(f->volume, "unknown", NULL, "tape"));
    fixture_reopen(f);
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
}

static void a_hold_on_data_stops_every_way_of_dropping_it(void **state)
{
    struct fixture *f = *state;
    checkpoint(f->volume, "a");
    checkpoint(f->volume, "b");
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "tape", 0));
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "tape", CBT_HOLD_DATA));
    assert_ok(cbt_hold_create(f->volume, "b", NULL, "tape", 0));
    fixture_reopen(f);
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(f->volume, "b"));
    assert_message("tape");
    assert_code(CBT_E_HELD, cbt_checkpoint_release_data(f->volume, "b", BLOCK, 0));
    assert_code(CBT_E_HELD, cbt_checkpoint_limit_data(f->volume, "b", "a"));
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    assert_code(CBT_E_NO_DATA, cbt_hold_create(f->volume, "a", NULL, "tape", CBT_HOLD_DATA));
}

static void a_hold_on_one_volume_protects_a_realm_checkpoint(void **state)
{
    struct fixture *f = *state;
    cbt_volume *second = fixture_add_memory(f, FIXTURE_SIZE, 0);
    assert_ok(cbt_realm_checkpoint_create(f->store, "/", "a", NULL));
    assert_ok(cbt_hold_create(second, "a", NULL, "tape", CBT_HOLD_DATA));
    assert_code(CBT_E_HELD, cbt_realm_checkpoint_delete(f->store, "/", "a", NULL));
    assert_message("tape");
    assert_code(CBT_E_HELD, cbt_realm_checkpoint_delete_data(f->store, "/", "a"));
    require(checkpoint_info_of(f->volume, "a").flags & CBT_CHECKPOINT_HAS_DATA);
}

static void another_guid_changes_nothing(void **state)
{
    struct fixture *f = *state;
    checkpoint(f->volume, "a");
    cbt_guid guid = checkpoint_info_of(f->volume, "a").guid;
    assert_code(CBT_E_MISMATCH, cbt_hold_create(f->volume, "a", &other_guid, "tape", 0));
    assert_code(CBT_E_MISMATCH, cbt_bookmark_create(f->volume, "a", &other_guid, "mark", 0));
    assert_ok(cbt_hold_create(f->volume, "a", &guid, "tape", 0));
    assert_ok(cbt_bookmark_create(f->volume, "a", &guid, "mark", 0));
    assert_code(CBT_E_MISMATCH, cbt_hold_release(f->volume, "a", &other_guid, "tape"));
    assert_code(CBT_E_MISMATCH, cbt_checkpoint_delete(f->volume, "mark", &other_guid));
    assert_string_equal(holds_of(f->volume), "tape@a");
    assert_string_equal(checkpoints_of(f->volume), "a mark");
    assert_ok(cbt_checkpoint_delete(f->volume, "mark", &guid));
    assert_string_equal(checkpoints_of(f->volume), "a");
}

static void a_bookmark_outlives_its_original_as_a_low_end(void **state)
{
    struct fixture *f = *state;
    assert_ok(write_fill(f->volume, 1, BLOCK, 0));
    checkpoint(f->volume, "a");
    cbt_guid guid = checkpoint_info_of(f->volume, "a").guid;
    assert_ok(write_fill(f->volume, 2, BLOCK, 3 * BLOCK));
    checkpoint(f->volume, "b");
    assert_ok(cbt_bookmark_create(f->volume, "a", NULL, "first", 0));
    assert_ok(cbt_bookmark_create(f->volume, "a", NULL, "first", 0));
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_ok(cbt_bookmark_create(f->volume, "first", NULL, "second", 0));
    assert_ok(cbt_checkpoint_delete(f->volume, "first", NULL));
    assert_ok(cbt_store_maintain(f->store, CBT_MAINTAIN_ALL, NULL));
    fixture_reopen(f);
    cbt_checkpoint_info info = checkpoint_info_of(f->volume, "second");
    assert_memory_equal(&info.guid, &guid, sizeof guid);
    assert_int_equal(info.flags, CBT_CHECKPOINT_BOOKMARK);
    assert_diff(f->volume, "second", "b", "3");
    uint8_t byte;
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_read(f->volume, "second", &byte, 1, 0));
}

static void a_bookmark_moves_only_when_asked_and_not_held(void **state)
{
    struct fixture *f = *state;
    checkpoint(f->volume, "a");
    assert_ok(write_fill(f->volume, 2, BLOCK, BLOCK));
    checkpoint(f->volume, "b");
    assert_ok(cbt_bookmark_create(f->volume, "a", NULL, "mark", 0));
    assert_code(CBT_E_EXISTS, cbt_bookmark_create(f->volume, "b", NULL, "mark", 0));
    assert_code(CBT_E_EXISTS, cbt_bookmark_create(f->volume, "b", NULL, "a", CBT_BOOKMARK_MOVE));
    assert_ok(cbt_hold_create(f->volume, "mark", NULL, "tape", 0));
    assert_code(CBT_E_HELD, cbt_bookmark_create(f->volume, "b", NULL, "mark", CBT_BOOKMARK_MOVE));
    assert_diff(f->volume, "mark", NULL, "1");
    assert_ok(cbt_hold_release(f->volume, "mark", NULL, "tape"));
    assert_ok(cbt_bookmark_create(f->volume, "b", NULL, "mark", CBT_BOOKMARK_MOVE));
    fixture_reopen(f);
    assert_diff(f->volume, "mark", NULL, "");
}

static void reserved_names_and_light_checkpoints_are_refused(void **state)
{
    struct fixture *f = *state;
    checkpoint(f->volume, "a");
    assert_ok(create_typed(f->volume, "light", CBT_CHECKPOINT_LIGHT));
    assert_code(CBT_E_INVALID, cbt_hold_create(f->volume, "a", NULL, CBT_STEP_PREFIX "x", 0));
    assert_code(CBT_E_INVALID, cbt_bookmark_create(f->volume, "a", NULL, CBT_CURSOR_PREFIX "x", 0));
    assert_code(CBT_E_INVALID, cbt_bookmark_create(f->volume, "light", NULL, "mark", 0));
    assert_code(CBT_E_NOT_FOUND, cbt_hold_create(f->volume, "unknown", NULL, "tape", 0));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(a_hold_stops_deletion_and_is_named),
        volume_test(a_hold_on_data_stops_every_way_of_dropping_it),
        volume_test(a_hold_on_one_volume_protects_a_realm_checkpoint),
        volume_test(another_guid_changes_nothing),
        volume_test(a_bookmark_outlives_its_original_as_a_low_end),
        volume_test(a_bookmark_moves_only_when_asked_and_not_held),
        volume_test(reserved_names_and_light_checkpoints_are_refused),
    };
    return run_tests_matching(tests, argc, argv);
}
