/* The tree of realms, and checkpoints that span volumes. */
#include "support/helpers.h"

#define machine_test(f) cmocka_unit_test_setup_teardown(f, setup_machine, fixture_teardown)
#define create_on(f, path, id) assert_ok(cbt_realm_checkpoint_create((f)->store, path, id, NULL))

/* vda and vdb are in /t/vm1, and vdc in /t/vm2. Blocks 0 to 15 of each are ones. */
static int setup_machine(void **state)
{
    struct fixture *f = *state = fixture_new(0);
    for (unsigned i = 0; i < 3; i++) {
        const char *path = i < 2 ? "/t/vm1" : "/t/vm2";
        put(fixture_add_memory(f, FIXTURE_SIZE, 0), 1, 16, 0);
        assert_ok(cbt_realm_create(f->store, path));
        assert_ok(cbt_realm_link(f->store, path, f->names[i], CBT_LINK_MOVE));
    }
    return 0;
}

static int keep_info(void *user, const cbt_checkpoint_info *info)
{
    *(cbt_checkpoint_info *)user = *info;
    return 0;
}

static cbt_checkpoint_info newest_on(struct fixture *f, const char *path)
{
    cbt_checkpoint_info info = {0};
    assert_ok(cbt_realm_checkpoint_list(f->store, path, keep_info, &info));
    return info;
}

static void one_commit_id_covers_every_volume_below(void **state)
{
    struct fixture *f = *state;
    create_on(f, "/t", "a");
    create_on(f, "/t/vm1", "b");
    fixture_reopen(f);
    create_on(f, "/t", "a");
    cbt_checkpoint_info whole = newest_on(f, "/t");
    assert_string_equal(whole.id, "a");
    assert_int_equal(whole.volume_size, 3 * FIXTURE_SIZE);
    unsigned same_guids = 0;
    for (unsigned i = 0; i < 3; i++) {
        cbt_checkpoint_info part = checkpoint_info_of(f->volumes[i], "a");
        assert_int_equal(part.commit_id, whole.commit_id);
        same_guids += memcmp(&part.guid, &whole.guid, sizeof part.guid) == 0;
        assert_string_equal(checkpoint_ids(f->volumes[i]), i < 2 ? "a b" : "a");
    }
    assert_int_equal(same_guids, 1);
    cbt_guid second = checkpoint_info_of(f->volumes[1], "b").guid;
    assert_ok(cbt_realm_checkpoint_delete(f->store, "/t/vm1", "b", &second));
    assert_string_equal(checkpoint_ids(f->volume), "a");
    assert_code(CBT_E_EXISTS,
                cbt_realm_checkpoint_create(f->store, "/t", "a",
                                            SIZED(cbt_checkpoint_options, .type = NO_DATA)));
}

static void a_moved_volume_keeps_its_checkpoints_and_gains_none(void **state)
{
    struct fixture *f = *state;
    create_on(f, "/t/vm1", "one");
    create_on(f, "/t/vm2", "two");
    assert_ok(cbt_realm_link(f->store, "/t/vm2", "vda", CBT_LINK_MOVE));
    create_on(f, "/t/vm2", "two");
    put(f->volume, 2, 1, 0);
    fixture_reopen(f);
    assert_string_equal(checkpoint_ids(f->volume), "one");
    assert_blocks(f->volume, "one", 1, 1, 0);
    assert_ok(cbt_realm_checkpoint_delete(f->store, "/t/vm1", "one", NULL));
    assert_string_equal(checkpoint_ids(f->volume), "");
}

static void a_moved_realm_takes_its_checkpoints_along(void **state)
{
    struct fixture *f = *state;
    create_on(f, "/t/vm1", "own");
    create_on(f, "/t", "parent");
    assert_code(CBT_E_NOT_FOUND, cbt_realm_move(f->store, "/t/vm1", "/u/vm1"));
    assert_code(CBT_E_EXISTS, cbt_realm_move(f->store, "/t/vm1", "/t/vm2"));
    assert_code(CBT_E_INVALID, cbt_realm_move(f->store, "/t", "/t/vm1/t"));
    assert_code(CBT_E_INVALID, cbt_realm_move(f->store, "/", "/x"));
    assert_ok(cbt_realm_move(f->store, "/t/vm1", "/renamed"));
    fixture_reopen(f);
    assert_string_equal(newest_on(f, "/renamed").id, "own");
    create_on(f, "/t", "later");
    assert_string_equal(checkpoint_ids(f->volume), "own parent");
    assert_ok(cbt_realm_checkpoint_delete_data(f->store, "/t", "parent"));
    require(!has_data(f->volume, "parent"));
}

static void a_shared_disk_is_in_the_checkpoints_of_each_realm_once(void **state)
{
    struct fixture *f = *state;
    assert_ok(cbt_realm_link(f->store, "/t/vm2", "vda", 0));
    create_on(f, "/t/vm1", "one");
    create_on(f, "/t/vm2", "two");
    create_on(f, "/t", "both");
    assert_string_equal(checkpoint_ids(f->volume), "one two both");
    assert_int_equal(newest_on(f, "/t").volume_size, 3 * FIXTURE_SIZE);
}

static void an_ambiguous_id_is_refused_and_creates_nothing(void **state)
{
    struct fixture *f = *state;
    create(f->volumes[2], "own");
    create(f->volumes[2], "gone");
    assert_ok(cbt_checkpoint_delete(f->volumes[2], "gone", NULL));
    create_on(f, "/t/vm1", "a");
    create_on(f, "/t/vm2", "a");
    assert_code(CBT_E_EXISTS, cbt_realm_checkpoint_create(f->store, "/t", "own", NULL));
    assert_message("vdc");
    assert_code(CBT_E_EXISTS, cbt_realm_checkpoint_create(f->store, "/t", "a", NULL));
    assert_code(CBT_E_DELETED, cbt_realm_checkpoint_create(f->store, "/t", "gone", NULL));
    assert_code(CBT_E_EXISTS, cbt_checkpoint_create(f->volume, "a", NULL));
    assert_string_equal(history_of(f->volume), "+a");
    assert_ok(cbt_realm_checkpoint_delete(f->store, "/t/vm1", "a", NULL));
    assert_string_equal(checkpoint_ids(f->volumes[2]), "own a");
}

static void a_closed_or_busy_volume_stops_the_whole_create(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volumes[1], 1, 0, 0, &ticket));
    assert_code(CBT_E_TIMEOUT,
                cbt_realm_checkpoint_create(f->store, "/t", "a",
                                            SIZED(cbt_checkpoint_options, .drain_timeout_ms = 10)));
    assert_ok(cbt_write_end(f->volumes[1], &ticket));
    assert_ok(cbt_volume_close(f->volumes[2]));
    f->volumes[2] = NULL;
    assert_code(CBT_E_NO_DEVICE, cbt_realm_checkpoint_create(f->store, "/t", "a", NULL));
    assert_message("vdc");
    put(f->volume, 2, 1, 0);
    assert_string_equal(history_of(f->volume), "");
}

static void deletion_is_all_or_nothing_and_reaches_closed_volumes(void **state)
{
    struct fixture *f = *state;
    const cbt_guid other = {{1}};
    create_on(f, "/t", "a");
    assert_code(CBT_E_IN_REALM, cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_code(CBT_E_IN_REALM, cbt_checkpoint_delete_data(f->volume, "a"));
    assert_code(CBT_E_MISMATCH, cbt_realm_checkpoint_delete(f->store, "/t", "a", &other));
    assert_ok(cbt_hold_create(f->volumes[2], "a", NULL, "job", 0));
    assert_code(CBT_E_HELD, cbt_realm_checkpoint_delete(f->store, "/t", "a", NULL));
    require(has_data(f->volume, "a"));
    assert_ok(cbt_hold_release(f->volumes[2], "a", NULL, "job"));
    assert_ok(cbt_volume_close(f->volumes[1]));
    f->volumes[1] = NULL;
    assert_ok(cbt_realm_checkpoint_delete(f->store, "/t", "a", NULL));
    assert_ok(cbt_realm_checkpoint_delete(f->store, "/t", "a", NULL));
    fixture_reopen(f);
    assert_string_equal(history_of(f->volumes[1]), "+a -a");
}

static void a_realm_with_volumes_realms_or_checkpoints_stays(void **state)
{
    struct fixture *f = *state;
    create_on(f, "/t/vm2", "a");
    assert_code(CBT_E_BUSY, cbt_realm_remove(f->store, "/t"));
    assert_code(CBT_E_BUSY, cbt_realm_remove(f->store, "/t/vm1"));
    assert_ok(cbt_realm_unlink(f->store, "/t/vm2", "vdc"));
    assert_code(CBT_E_BUSY, cbt_realm_remove(f->store, "/t/vm2"));
    assert_code(CBT_E_INVALID, cbt_realm_checkpoint_create(f->store, "/t/vm2", "b", NULL));
    assert_ok(cbt_realm_checkpoint_delete(f->store, "/t/vm2", "a", NULL));
    assert_ok(cbt_realm_remove(f->store, "/t/vm2"));
    assert_ok(cbt_realm_remove(f->store, "/t/vm2"));
    assert_code(CBT_E_NOT_FOUND, cbt_realm_link(f->store, "/t/vm2", "vdc", 0));
    create_on(f, "/", "all");
    require(exists(f->volumes[2], "all"));
}

static void malformed_paths_are_refused(void **state)
{
    struct fixture *f = *state;
    static const char *const paths[] = {"", "a", "a/b", "//", "/a//b"};
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        assert_code(CBT_E_INVALID, cbt_realm_create(f->store, paths[i]));
}

static void overflow_takes_the_data_from_all_volumes_together(void **state)
{
    struct fixture *f = *state;
    limit_pool(f, 8 * BLOCK);
    create_on(f, "/t/vm1", "a");
    put(f->volumes[1], 2, 1, 0);
    put(f->volumes[0], 2, 16, 0);
    assert_int_equal(count_events(f, CBT_EVENT_DATA_LOST), 2);
    fixture_reopen(f);
    require(!has_data(f->volumes[0], "a") && !has_data(f->volumes[1], "a"));
    assert_diff(f->volumes[0], "a", NULL, "0-15");
    assert_diff(f->volumes[1], "a", NULL, "0");
}

static void a_reset_of_one_volume_takes_the_data_from_all(void **state)
{
    struct fixture *f = *state;
    create_on(f, "/t/vm1", "a");
    assert_ok(cbt_volume_reset(f->volumes[0]));
    require(!has_data(f->volumes[0], "a") && !has_data(f->volumes[1], "a"));
    assert_diff(f->volumes[1], "a", NULL, "");
}

static int cancel_once_writing(void *user, uint64_t done, uint64_t total)
{
    (void)user, (void)total;
    return done > 0;
}

static void an_interrupted_rollback_leaves_no_volume_usable_until_it_is_resumed(void **state)
{
    struct fixture *f = *state;
    create_on(f, "/t/vm1", "a");
    for (unsigned i = 0; i < 3; i++)
        put(f->volumes[i], 2, 8, 0);
    assert_code(CBT_E_CANCELLED, cbt_realm_checkpoint_rollback(
                                     f->store, "/t/vm1", "a",
                                     SIZED(cbt_rollback_options, .progress = cancel_once_writing)));
    fixture_reopen(f);
    for (unsigned i = 0; i < 2; i++)
        assert_code(CBT_E_UNFINISHED, write_fill(f->volumes[i], 3, 1, 0));
    assert_ok(cbt_realm_checkpoint_rollback(f->store, "/t/vm1", "a", NULL));
    for (unsigned i = 0; i < 3; i++)
        assert_blocks(f->volumes[i], NULL, i < 2 ? 1 : 2, 8, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        machine_test(one_commit_id_covers_every_volume_below),
        machine_test(a_moved_volume_keeps_its_checkpoints_and_gains_none),
        machine_test(a_moved_realm_takes_its_checkpoints_along),
        machine_test(a_shared_disk_is_in_the_checkpoints_of_each_realm_once),
        machine_test(an_ambiguous_id_is_refused_and_creates_nothing),
        machine_test(a_closed_or_busy_volume_stops_the_whole_create),
        machine_test(deletion_is_all_or_nothing_and_reaches_closed_volumes),
        machine_test(a_realm_with_volumes_realms_or_checkpoints_stays),
        store_test(malformed_paths_are_refused),
        machine_test(overflow_takes_the_data_from_all_volumes_together),
        machine_test(a_reset_of_one_volume_takes_the_data_from_all),
        machine_test(an_interrupted_rollback_leaves_no_volume_usable_until_it_is_resumed),
    };
    return run_tests_matching(tests, argc, argv);
}
