/* The life cycle of checkpoints, and their history. */
#include "support/helpers.h"

#include <time.h>

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

static void each_has_an_id_guid_commit_id_time_and_size(void **state)
{
    struct fixture *f = *state;
    int64_t before = now_ns();
    create(f->volume, "a");
    assert_ok(cbt_volume_resize(f->volume, 12345));
    create(f->volume, "b");
    cbt_checkpoint_info a = checkpoint_info_of(f->volume, "a");
    cbt_checkpoint_info b = checkpoint_info_of(f->volume, "b");
    assert_string_equal(a.id, "a");
    assert_in_range(a.created_ns, before, b.created_ns);
    assert_in_range(b.created_ns, a.created_ns, now_ns());
    assert_int_equal(a.volume_size, FIXTURE_SIZE);
    assert_int_equal(b.volume_size, 12345);
    require(a.commit_id && a.commit_id < b.commit_id);
    assert_memory_not_equal(&a.guid, &b.guid, sizeof a.guid);
    assert_int_equal(a.guid.bytes[6] >> 4, 4);
}

static void all_three_types_outlive_a_restart(void **state)
{
    struct fixture *f = *state;
    static const char *const ids[] = {"normal", "no-data", "light"};
    cbt_checkpoint_info before[3];
    for (uint32_t type = 0; type < 3; type++) {
        assert_ok(create_typed(f->volume, ids[type], type));
        before[type] = checkpoint_info_of(f->volume, ids[type]);
        assert_int_equal(before[type].type, type);
    }
    put(f->volume, 7, 1, 0);
    fixture_reopen(f);
    for (uint32_t type = 0; type < 3; type++) {
        cbt_checkpoint_info after = checkpoint_info_of(f->volume, ids[type]);
        assert_memory_equal(&after, &before[type], sizeof after);
    }
    assert_blocks(f->volume, "normal", 0, 1, 0);
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "no-data", 0));
    assert_blocks(f->volume, "light", 7, 1, 0);
}

static void transient_data_outlives_a_clean_restart_and_costs_no_sync(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 8, 0);
    assert_ok(cbt_checkpoint_create(
        f->volume, "a", SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_TRANSIENT)));
    put(f->volume, 2, 1, 0);
    uint64_t syncs = pool_stats_of(f).syncs;
    for (uint64_t block = 1; block < 8; block++)
        put(f->volume, 2, 1, block);
    assert_int_equal(pool_stats_of(f).syncs, syncs);
    fixture_reopen(f);
    assert_blocks(f->volume, "a", 1, 8, 0);
}

static void creating_again_changes_nothing_and_another_type_is_refused(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    cbt_checkpoint_info first = checkpoint_info_of(f->volume, "a");
    put(f->volume, 1, 1, 3);
    create(f->volume, "a");
    assert_code(CBT_E_EXISTS, create_typed(f->volume, "a", NO_DATA));
    assert_code(CBT_E_EXISTS, create_typed(f->volume, "a", LIGHT));
    cbt_checkpoint_info second = checkpoint_info_of(f->volume, "a");
    assert_memory_equal(&first, &second, sizeof first);
    assert_diff(f->volume, "a", NULL, "3");
    assert_string_equal(history_of(f->volume), "+a");
}

static void data_never_comes_back(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    create(f->volume, "a");
    assert_code(CBT_E_EXISTS, create_typed(f->volume, "a", NO_DATA));
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "a", 0));
    fixture_reopen(f);
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "a", 0));
    assert_int_equal(checkpoint_info_of(f->volume, "a").type, CBT_CHECKPOINT_NORMAL);
}

static void empty_and_reserved_ids_and_unknown_types_are_refused(void **state)
{
    struct fixture *f = *state;
    assert_code(CBT_E_INVALID, cbt_checkpoint_create(f->volume, "", NULL));
    assert_code(CBT_E_INVALID, cbt_checkpoint_create(f->volume, CBT_RESERVED_PREFIX "x", NULL));
    assert_code(CBT_E_INVALID, create_typed(f->volume, "a", 3));
    assert_string_equal(checkpoint_ids(f->volume), "");
}

static void deleting_twice_succeeds_and_leaves_one_entry(void **state)
{
    struct fixture *f = *state;
    assert_ok(cbt_checkpoint_delete(f->volume, "never", NULL));
    create(f->volume, "a");
    for (int i = 0; i < 2; i++)
        assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    for (int i = 0; i < 2; i++)
        assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_code(CBT_E_NOT_FOUND, read_block(f->volume, "a", 0));
    fixture_reopen(f);
    assert_string_equal(history_of(f->volume), "+a /a -a");
    create(f->volume, "never");
}

static void deleting_data_needs_a_live_checkpoint_that_is_not_light(void **state)
{
    struct fixture *f = *state;
    assert_ok(create_typed(f->volume, "light", LIGHT));
    assert_ok(create_typed(f->volume, "bare", NO_DATA));
    assert_code(CBT_E_INVALID, cbt_checkpoint_delete_data(f->volume, "light"));
    assert_code(CBT_E_NOT_FOUND, cbt_checkpoint_delete_data(f->volume, "unknown"));
    assert_message("unknown");
    assert_ok(cbt_checkpoint_delete_data(f->volume, "bare"));
}

static void delete_can_depend_on_the_guid(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    cbt_guid guid = checkpoint_info_of(f->volume, "a").guid;
    cbt_guid other = guid;
    other.bytes[15] ^= 1;
    assert_code(CBT_E_MISMATCH, cbt_checkpoint_delete(f->volume, "a", &other));
    require(has_data(f->volume, "a"));
    assert_ok(cbt_checkpoint_delete(f->volume, "a", &guid));
    require(!exists(f->volume, "a"));
    assert_ok(cbt_checkpoint_delete(f->volume, "a", &other));
}

static void a_deleted_id_is_free_only_once_its_history_is_pruned(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    cbt_guid old = checkpoint_info_of(f->volume, "a").guid;
    int64_t before_delete = now_ns();
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    maintain(f);
    fixture_reopen(f);
    assert_code(CBT_E_DELETED, cbt_checkpoint_create(f->volume, "a", NULL));
    assert_ok(cbt_history_prune(f->volume, before_delete));
    assert_string_equal(history_of(f->volume), "-a");
    assert_code(CBT_E_DELETED, create_typed(f->volume, "a", LIGHT));
    assert_ok(cbt_history_prune(f->volume, now_ns() + 1));
    create(f->volume, "a");
    assert_memory_not_equal(checkpoint_info_of(f->volume, "a").guid.bytes, old.bytes, sizeof old);
}

static void background_work_prunes_by_the_retention_and_keeps_live_checkpoints(void **state)
{
    struct fixture *f = *state;
    f->options.history_retention_s = 1;
    fixture_reopen(f);
    create(f->volume, "kept");
    create(f->volume, "gone");
    assert_ok(cbt_checkpoint_delete(f->volume, "gone", NULL));
    usleep(1100000);
    maintain(f);
    assert_string_equal(history_of(f->volume), "");
    create(f->volume, "gone");
    assert_string_equal(checkpoint_ids(f->volume), "kept gone");
}

/* Each order of deleting the three in the middle, with writes and background work in between. */
static void deleting_never_changes_another_diff(void **state)
{
    struct fixture *f = *state;
    static const char *const orders[] = {"bcd", "bdc", "cbd", "cdb", "dbc", "dcb"};
    for (size_t i = 0; i < COUNT_OF(orders); i++) {
        cbt_volume *volume = fixture_add_memory(f, FIXTURE_SIZE, 0);
        for (char id[] = "a"; id[0] <= 'e'; id[0]++) {
            put(volume, id[0], 1, 2 * (uint64_t)(id[0] - 'a'));
            create(volume, id);
        }
        for (uint64_t step = 0; step < 3; step++) {
            put(volume, 9, 1, 20 + 2 * step);
            assert_ok(cbt_checkpoint_delete(volume, (char[]){orders[i][step], '\0'}, NULL));
            put(volume, 9, 1, 21 + 2 * step);
            assert_ok(cbt_store_maintain(f->store, 0, NULL));
            assert_diff(volume, "a", "e", "2 4 6 8");
        }
        maintain(f);
        assert_ok(cbt_checkpoint_delete(volume, "e", NULL));
        assert_diff(volume, "a", NULL, "2 4 6 8 20-25");
        assert_blocks(volume, "a", 0, 30, 1);
    }
}

static void ids_are_any_bytes_compared_exactly_and_safe_in_messages(void **state)
{
    struct fixture *f = *state;
    static const char *const ids[] = {"a", "A", "a ", "a/../b", "\xff\x01\n", "%s%n", "\xc3\xa9"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        put(f->volume, (int)i, 1, 0);
        create(f->volume, ids[i]);
    }
    fixture_reopen(f);
    for (size_t i = 0; i < COUNT_OF(ids); i++)
        assert_blocks(f->volume, ids[i], (int)i, 1, 0);
    assert_code(CBT_E_NOT_FOUND, read_block(f->volume, "x\x1b[2J\xfe", 0));
    assert_message("x\\x1b[2J\\xfe");
}

static int delete_and_stop_at_b(void *user, const cbt_checkpoint_info *info)
{
    assert_ok(cbt_checkpoint_delete(user, info->id, NULL));
    return info->id[0] == 'b' ? 42 : 0;
}

static void a_list_callback_may_call_the_library_and_end_the_list(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "c");
    create(f->volume, "b");
    create(f->volume, "a");
    assert_int_equal(cbt_checkpoint_list(f->volume, delete_and_stop_at_b, f->volume), 42);
    assert_string_equal(checkpoint_ids(f->volume), "a");
}

static void zero_and_discard_at_any_alignment_leave_a_checkpoint_its_data(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 32, 0);
    create(f->volume, "a");
    assert_ok(cbt_discard(f->volume, 2 * BLOCK, 0, 0));
    assert_ok(cbt_discard(f->volume, 2 * BLOCK, 4 * BLOCK + 1, 0));
    assert_ok(cbt_zero(f->volume, 2 * BLOCK, 10 * BLOCK, CBT_UNMAP));
    assert_ok(cbt_zero(f->volume, 2, 15 * BLOCK - 1, 0));
    assert_blocks(f->volume, "a", 1, 32, 0);
    assert_diff(f->volume, "a", NULL, "0-1 4-6 10-11 14-15");
    assert_filled(f->volume, NULL, 1, 1, 4 * BLOCK);
    assert_filled(f->volume, NULL, 0, 2, 15 * BLOCK - 1);
    assert_filled(f->volume, NULL, 1, 1, 15 * BLOCK + 1);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(each_has_an_id_guid_commit_id_time_and_size),
        volume_test(all_three_types_outlive_a_restart),
        volume_test(transient_data_outlives_a_clean_restart_and_costs_no_sync),
        volume_test(creating_again_changes_nothing_and_another_type_is_refused),
        volume_test(data_never_comes_back),
        volume_test(empty_and_reserved_ids_and_unknown_types_are_refused),
        volume_test(deleting_twice_succeeds_and_leaves_one_entry),
        volume_test(deleting_data_needs_a_live_checkpoint_that_is_not_light),
        volume_test(delete_can_depend_on_the_guid),
        volume_test(a_deleted_id_is_free_only_once_its_history_is_pruned),
        volume_test(background_work_prunes_by_the_retention_and_keeps_live_checkpoints),
        store_test(deleting_never_changes_another_diff),
        volume_test(ids_are_any_bytes_compared_exactly_and_safe_in_messages),
        volume_test(a_list_callback_may_call_the_library_and_end_the_list),
        volume_test(zero_and_discard_at_any_alignment_leave_a_checkpoint_its_data),
    };
    return run_tests_matching(tests, argc, argv);
}
