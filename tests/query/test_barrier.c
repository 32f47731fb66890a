/* Commit ids, barriers, and the versioned and frozen modes. */
#include "support/helpers.h"
#include "support/versioned.h"

static uint64_t commit_id_of(cbt_volume *volume, const char *id)
{
    return checkpoint_info_of(volume, id).commit_id;
}

static void expect_usage(cbt_volume *volume, const char *id, uint64_t pinned, uint64_t exclusive)
{
    cbt_usage usage = {.struct_size = sizeof usage};
    assert_ok(cbt_checkpoint_get_usage(volume, id, &usage));
    assert_int_equal(usage.pinned_bytes, pinned * BLOCK);
    assert_int_equal(usage.exclusive_bytes, exclusive * BLOCK);
}

static void one_counter_rises_over_all_volumes_and_is_never_reused(void **state)
{
    struct fixture *f = *state;
    uint64_t last = 0;
    fixture_add_memory(f, FIXTURE_SIZE, 0);
    for (uint32_t i = 0; i < 12; i++) {
        cbt_volume *volume = f->volumes[i % 2];
        char id[] = {(char)('a' + i), '\0'};
        assert_ok(create_typed(volume, id, i % 3));
        require(commit_id_of(volume, id) > last);
        last = commit_id_of(volume, id);
        assert_ok(cbt_checkpoint_delete(volume, id, NULL));
        if (i % 4 == 3)
            fixture_reopen(f);
    }
}

static void a_checkpoint_lies_between_the_commit_ids_of_the_writes_around_it(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    uint64_t before = ticket.commit_id;
    assert_ok(cbt_write_end(f->volume, &ticket));
    create(f->volume, "a");
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    assert_in_range(commit_id_of(f->volume, "a"), before, ticket.commit_id - 1);
    assert_int_equal(volume_info_of(f->volume).commit_id, ticket.commit_id);
    assert_ok(cbt_write_end(f->volume, &ticket));
}

static void a_version_is_garbage_unless_a_barrier_lies_in_its_life(void **state)
{
    (void)state;
    const uint64_t barriers[] = {3, 4, 9};
    const cbt_context context = {sizeof context, 3, 12, barriers};
    for (uint64_t born = 0; born < 15; born++) {
        for (uint64_t died = born + 1; died < 16; died++) {
            /* The context cannot rule out a checkpoint at its own commit id or later. */
            bool seen = died > context.commit_id;
            for (size_t i = 0; i < COUNT_OF(barriers); i++)
                seen |= born <= barriers[i] && barriers[i] < died;
            assert_int_equal(cbt_context_is_garbage(&context, born, died), !seen);
        }
    }
}

static void the_context_lists_this_volumes_checkpoints_with_data(void **state)
{
    struct fixture *f = *state;
    uint64_t barriers[2];
    cbt_context context = {.struct_size = sizeof context};
    create(fixture_add_memory(f, FIXTURE_SIZE, 0), "elsewhere");
    create(f->volume, "a");
    assert_ok(create_typed(f->volume, "bare", NO_DATA));
    assert_ok(create_typed(f->volume, "light", LIGHT));
    create(f->volume, "b");
    assert_code(CBT_E_RANGE, cbt_volume_get_context(f->volume, barriers, 1, &context));
    assert_int_equal(context.barrier_count, 2);
    assert_ok(cbt_volume_get_context(f->volume, barriers, 2, &context));
    assert_ptr_equal(context.barriers, barriers);
    assert_int_equal(barriers[0], commit_id_of(f->volume, "a"));
    assert_int_equal(barriers[1], commit_id_of(f->volume, "b"));
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    assert_int_equal(volume_info_of(f->volume).lowest_barrier, barriers[1]);
}

static void a_counted_barrier_keeps_data_past_deletion(void **state)
{
    struct fixture *f = *state;
    char bytes[2];
    cbt_device *view;
    put(f->volume, 1, 2, 0);
    create(f->volume, "a");
    uint64_t id = commit_id_of(f->volume, "a");
    assert_code(CBT_E_NO_DATA, cbt_barrier_acquire(f->volume, id + 1));
    assert_code(CBT_E_NOT_FOUND, cbt_barrier_release(f->volume, id));
    assert_ok(cbt_barrier_acquire(f->volume, id));
    assert_ok(cbt_barrier_acquire(f->volume, id));
    assert_ok(cbt_checkpoint_open_view(f->volume, "a", 0, &view));
    put(f->volume, 2, 1, 0);
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_ok(cbt_barrier_release(f->volume, id));
    put(f->volume, 2, 1, 1);
    maintain(f);
    assert_ok(cbt_device_read(view, bytes, 2, BLOCK - 1));
    assert_memory_equal(bytes, "\1\1", 2);
    assert_int_equal(volume_info_of(f->volume).lowest_barrier, id);

    cbt_device_close(view);
    assert_code(CBT_E_BUSY, cbt_volume_close(f->volume));
    assert_ok(cbt_barrier_release(f->volume, id));
    assert_code(CBT_E_NOT_FOUND, cbt_barrier_release(f->volume, id));
    maintain(f);
    assert_int_equal(volume_info_of(f->volume).lowest_barrier, 0);
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
}

static void a_copy_is_shared_and_an_old_checkpoint_pins_only_what_it_sees(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 16, 0);
    create(f->volume, "a");
    put(f->volume, 2, 4, 0);
    create(f->volume, "b");
    put(f->volume, 3, 10, 0);
    assert_int_equal(volume_info_of(f->volume).copied_bytes, 14 * BLOCK);
    expect_usage(f->volume, "a", 10, 4);
    expect_usage(f->volume, "b", 10, 4);

    assert_ok(cbt_checkpoint_delete_data(f->volume, "b"));
    maintain(f);
    assert_int_equal(volume_info_of(f->volume).pool_bytes, 10 * BLOCK);
    expect_usage(f->volume, "a", 10, 10);
    expect_usage(f->volume, "b", 0, 0);
    put(f->volume, 4, 10, 0);
    assert_int_equal(volume_info_of(f->volume).copied_bytes, 14 * BLOCK);
    assert_blocks(f->volume, "a", 1, 16, 0);
}

static void a_versioned_device_keeps_the_data_and_is_told_when_to_collect(void **state)
{
    struct fixture *f = *state;
    cbt_device *device = versioned_device_new(FIXTURE_SIZE);
    cbt_volume *volume = fixture_add(f, device, NULL);
    assert_int_equal(volume_info_of(volume).mode, CBT_MODE_VERSIONED);
    for (char id[] = "a"; id[0] <= 'd'; id[0]++) {
        create(volume, id);
        put(volume, id[0], 1, 0);
    }
    assert_int_equal(pool_stats_of(f).copied_bytes, 0);
    assert_code(CBT_E_UNSUPPORTED, cbt_checkpoint_get_usage(volume, "a", SIZED(cbt_usage)));
    assert_ok(cbt_checkpoint_delete(volume, "b", NULL));
    assert_ok(cbt_checkpoint_delete_data(volume, "d"));
    maintain(f);
    assert_int_equal(versioned_device_old_versions(device), 2);
    assert_blocks(volume, "c", 'b', 1, 0);

    assert_ok(cbt_checkpoint_delete(volume, "a", NULL));
    fixture_reopen(f);
    maintain(f);
    assert_int_equal(versioned_device_old_versions(device), 1);
}

static void a_frozen_volume_refuses_every_change_while_a_checkpoint_has_data(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    cbt_volume *volume = fixture_add(f, memory_device_new(FIXTURE_SIZE),
                                     SIZED(cbt_volume_options, .mode = CBT_MODE_FROZEN));
    assert_ok(create_typed(volume, "bare", NO_DATA));
    put(volume, 1, 1, 0);
    create(volume, "a");
    fixture_reopen(f);
    assert_code(CBT_E_FROZEN, write_fill(f->volume, 2, 1, 0));
    assert_code(CBT_E_FROZEN, cbt_zero(f->volume, 1, 0, 0));
    assert_code(CBT_E_FROZEN, cbt_discard(f->volume, BLOCK, 0, 0));
    assert_code(CBT_E_FROZEN, cbt_write_begin(f->volume, 1, 0, CBT_NOWAIT, &ticket));
    assert_code(CBT_E_FROZEN, cbt_volume_resize(f->volume, BLOCK));
    assert_ok(cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_blocks(f->volume, "a", 1, 1, 0);
    assert_diff(f->volume, "a", NULL, "");
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    put(f->volume, 2, 1, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(one_counter_rises_over_all_volumes_and_is_never_reused),
        volume_test(a_checkpoint_lies_between_the_commit_ids_of_the_writes_around_it),
        cmocka_unit_test(a_version_is_garbage_unless_a_barrier_lies_in_its_life),
        volume_test(the_context_lists_this_volumes_checkpoints_with_data),
        volume_test(a_counted_barrier_keeps_data_past_deletion),
        volume_test(a_copy_is_shared_and_an_old_checkpoint_pins_only_what_it_sees),
        store_test(a_versioned_device_keeps_the_data_and_is_told_when_to_collect),
        store_test(a_frozen_volume_refuses_every_change_while_a_checkpoint_has_data),
    };
    return run_tests_matching(tests, argc, argv);
}
