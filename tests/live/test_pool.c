/* The pool's own file: what is copied, what it costs, and what happens when it is full. */
#include "support/helpers.h"

#include <sys/stat.h>

static uint64_t pool_file_allocated(const struct fixture *f)
{
    char path[TEMP_PATH_SIZE];
    return temp_file_allocated(temp_path(path, f->path, "pool"));
}

static void random_overwrites_copy_at_most_a_tenth_more_than_their_blocks(void **state)
{
    struct fixture *f = *state;
    static bool written[8192];
    struct rng rng = {test_seed()};
    uint64_t distinct = 0;
    cbt_volume *volume = fixture_add_memory(f, COUNT_OF(written) * BLOCK, 0);
    put(volume, 1, COUNT_OF(written), 0);
    create(volume, "a");
    create(volume, "b");
    for (int i = 0; i < 3000; i++) {
        uint64_t block = rng_below(&rng, COUNT_OF(written));
        distinct += !written[block];
        written[block] = true;
        put(volume, 2, 1, block);
    }
    assert_in_range(pool_stats_of(f).copied_bytes, distinct * BLOCK, distinct * BLOCK * 11 / 10);
    assert_in_range(pool_file_allocated(f), distinct * BLOCK, distinct * BLOCK * 11 / 10 + 4 * MIB);
    assert_blocks(volume, "a", 1, COUNT_OF(written), 0);
}

static void small_durable_copies_find_their_space_written_ahead(void **state)
{
    struct fixture *f = *state;
    const uint64_t blocks = 2000;
    cbt_volume *volume = fixture_add_memory(f, blocks * BLOCK, 0);
    put(volume, 1, blocks, 0);
    for (char id[] = "a"; id[0] < 'c'; id[0]++) {
        create(volume, id);
        for (uint64_t block = 0; block < blocks; block++)
            put(volume, id[0], 1, block);
        /* The header, the journal and the chunks; and then at most a sixteenth. */
        char path[TEMP_PATH_SIZE];
        struct stat status;
        assert_ok(stat(temp_path(path, f->path, "pool"), &status));
        uint64_t filled = BLOCK + MIB + blocks * BLOCK;
        assert_in_range(status.st_size, filled + 1, filled + 128 * KIB + blocks * BLOCK / 16);
        assert_blocks(volume, id, id[0] == 'a' ? 1 : 'a', blocks, 0);
        assert_ok(cbt_checkpoint_delete(volume, id, NULL));
        maintain(f);
        assert_in_range(pool_file_allocated(f), 0, BLOCK + MIB);
    }
}

static void the_chunk_is_the_unit_of_copying_and_the_block_that_of_diffs(void **state)
{
    struct fixture *f = *state;
    for (uint32_t chunk = 4096; chunk <= MIB; chunk *= 4) {
        cbt_volume *volume = fixture_add(f, memory_device_new(2 * MIB + 1),
                                         SIZED(cbt_volume_options, .chunk_size = chunk));
        assert_ok(write_fill(volume, 1, 2 * MIB + 1, 0));
        create(volume, "a");
        assert_ok(write_fill(volume, 2, 1, 0));
        assert_ok(write_fill(volume, 2, 1, 5));
        assert_int_equal(volume_info_of(volume).copied_bytes, chunk);
        assert_ok(write_fill(volume, 2, 1, 2 * MIB));
        assert_diff(volume, "a", NULL, "0 512");
        assert_filled(volume, "a", 1, 2 * MIB + 1, 0);
    }
}

static void zero_and_unallocated_chunks_take_no_space(void **state)
{
    struct fixture *f = *state;
    limit_pool(f, BLOCK);
    put(f->volume, 0, 128, 0);
    create(f->volume, "a");
    put(f->volume, 1, 256, 0);
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
    fixture_reopen(f);
    assert_blocks(f->volume, "a", 0, 256, 0);
}

static void discarding_a_huge_sparse_disk_under_a_checkpoint_copies_only_its_data(void **state)
{
    struct fixture *f = *state;
    const uint64_t size = 64 * GIB;
    cbt_volume *volume = fixture_add_memory(f, size, 0);
    put(volume, 1, 1, 1000000);
    create(volume, "a");
    assert_ok(cbt_discard(volume, size, 0, 0));
    assert_int_equal(pool_stats_of(f).used_bytes, BLOCK);
    assert_in_range(pool_file_allocated(f), BLOCK, 16 * MIB);
    assert_blocks(volume, "a", 1, 1, 1000000);
    assert_blocks(volume, "a", 0, 1, 1000001);
}

static void freed_space_goes_back_to_the_file_system(void **state)
{
    struct fixture *f = *state;
    cbt_volume *volume = fixture_add_memory(f, 32 * MIB, 0);
    put(volume, 1, 8192, 0);
    create(volume, "a");
    put(volume, 2, 8192, 0);
    create(volume, "b");
    put(volume, 3, 1, 0);
    require(pool_file_allocated(f) >= 32 * MIB);
    assert_ok(cbt_checkpoint_delete(volume, "a", NULL));
    maintain(f);
    assert_int_equal(pool_stats_of(f).used_bytes, BLOCK);
    assert_in_range(pool_file_allocated(f), BLOCK, 4 * MIB);
    assert_blocks(volume, "b", 2, 8192, 0);
}

static void deleted_data_makes_room_before_any_checkpoint_is_sacrificed(void **state)
{
    struct fixture *f = *state;
    limit_pool(f, 80 * BLOCK);
    put(f->volume, 'a', 64, 0);
    for (char id[] = "a"; id[0] < 'k'; id[0]++) {
        create(f->volume, id);
        put(f->volume, id[0] + 1, 64, 0);
        assert_blocks(f->volume, id, id[0], 64, 0);
        assert_ok(cbt_checkpoint_delete(f->volume, id, NULL));
    }
}

static void overflow_takes_the_oldest_data_in_the_store_and_says_so(void **state)
{
    struct fixture *f = *state;
    cbt_volume *other = fixture_add_memory(f, FIXTURE_SIZE, 0);
    limit_pool(f, 64 * BLOCK);
    put(other, 1, 40, 0);
    put(f->volume, 1, 40, 0);
    create(other, "old");
    put(other, 2, 40, 0);
    create(f->volume, "new");
    put(f->volume, 2, 40, 0);

    cbt_event event = await_event(f, CBT_EVENT_DATA_LOST);
    assert_string_equal(event.volume, "vdb");
    assert_string_equal(event.checkpoint, "old");
    assert_int_equal(event.code, CBT_E_NO_SPACE);
    assert_int_equal(store_stats_of(f).checkpoints_lost, 1);
    fixture_reopen(f);
    assert_code(CBT_E_NO_DATA, read_block(f->volumes[1], "old", 0));
    assert_string_equal(history_of(f->volumes[1]), "+old !old");
    assert_diff(f->volumes[1], "old", NULL, "0-39");
    assert_blocks(f->volume, "new", 1, 40, 0);
    assert_blocks(f->volume, NULL, 2, 40, 0);
}

static void settings_are_stored_and_a_low_limit_drops_nothing(void **state)
{
    struct fixture *f = *state;
    const cbt_pool_settings set = {sizeof set, 1234, BLOCK, 77};
    cbt_pool_settings got = {.struct_size = sizeof got};
    put(f->volume, 1, 8, 0);
    create(f->volume, "a");
    put(f->volume, 2, 8, 0);
    assert_ok(cbt_pool_set_settings(f->store, &set));
    maintain(f);
    fixture_reopen(f);
    assert_ok(cbt_pool_get_settings(f->store, &got));
    assert_memory_equal(&got, &set, sizeof got);
    assert_int_equal(pool_stats_of(f).free_bytes, 0);
    assert_blocks(f->volume, "a", 1, 8, 0);
}

static void released_blocks_are_never_copied_and_cannot_be_read(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 16, 0);
    create(f->volume, "a");
    assert_ok(cbt_checkpoint_release_data(f->volume, "a", 9 * BLOCK, 2 * BLOCK + 1));
    fixture_reopen(f);
    put(f->volume, 2, 16, 0);
    assert_int_equal(pool_stats_of(f).copied_bytes, 8 * BLOCK);
    assert_blocks(f->volume, "a", 1, 3, 0);
    assert_code(CBT_E_RELEASED, read_block(f->volume, "a", 3));
    assert_code(CBT_E_RELEASED, read_block(f->volume, "a", 10));
    assert_blocks(f->volume, "a", 1, 5, 11);
    assert_diff(f->volume, "a", NULL, "0-15");

    assert_ok(cbt_checkpoint_release_data(f->volume, "a", 3 * BLOCK, 0));
    maintain(f);
    assert_int_equal(pool_stats_of(f).used_bytes, 5 * BLOCK);
}

static void a_release_does_not_rob_other_checkpoints(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 4, 0);
    create(f->volume, "a");
    create(f->volume, "b");
    assert_ok(cbt_checkpoint_release_data(f->volume, "b", FIXTURE_SIZE, 0));
    put(f->volume, 2, 4, 0);
    maintain(f);
    assert_blocks(f->volume, "a", 1, 4, 0);
}

static void data_can_be_limited_to_the_next_incremental(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 256, 0);
    assert_ok(create_typed(f->volume, "mon", NO_DATA));
    put(f->volume, 2, 4, 10);
    create(f->volume, "tue");
    assert_code(CBT_E_NOT_FOUND, cbt_checkpoint_limit_data(f->volume, "tue", "sun"));
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_limit_data(f->volume, "mon", "mon"));
    assert_ok(cbt_checkpoint_limit_data(f->volume, "tue", "mon"));
    put(f->volume, 3, 256, 0);
    assert_int_equal(pool_stats_of(f).copied_bytes, 4 * BLOCK);
    assert_blocks(f->volume, "tue", 2, 4, 10);
    assert_code(CBT_E_RELEASED, read_block(f->volume, "tue", 14));
}

/* Checkpoint, limit, read and release piece by piece, drop the data, delete the previous one. */
static void back_up(struct fixture *f, const char *previous, const char *id, unsigned steps)
{
    if (steps > 0)
        create(f->volume, id);
    if (steps > 1)
        assert_ok(cbt_checkpoint_limit_data(f->volume, id, previous));
    put(f->volume, 1, 8, 0);
    if (steps > 2)
        assert_ok(cbt_checkpoint_release_data(f->volume, id, 4 * BLOCK, 0));
    if (steps > 3)
        assert_ok(cbt_checkpoint_delete_data(f->volume, id));
    if (steps > 4)
        assert_ok(cbt_checkpoint_delete(f->volume, previous, NULL));
}

static void a_backup_aborted_at_any_step_runs_again_and_leaves_nothing(void **state)
{
    struct fixture *f = *state;
    char previous[] = "a";
    assert_ok(create_typed(f->volume, previous, NO_DATA));
    for (unsigned steps = 0; steps < 5; steps++) {
        char aborted[] = {(char)('A' + steps), '\0'};
        char next[] = {(char)(previous[0] + 1), '\0'};
        back_up(f, previous, aborted, steps);
        fixture_reopen(f);
        assert_ok(cbt_checkpoint_delete(f->volume, aborted, NULL));
        assert_diff(f->volume, previous, NULL, "0-7");
        back_up(f, previous, next, 5);
        maintain(f);
        assert_string_equal(checkpoint_ids(f->volume), next);
        assert_int_equal(pool_stats_of(f).used_bytes, 0);
        previous[0]++;
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        store_test(random_overwrites_copy_at_most_a_tenth_more_than_their_blocks),
        store_test(the_chunk_is_the_unit_of_copying_and_the_block_that_of_diffs),
        volume_test(zero_and_unallocated_chunks_take_no_space),
        store_test(discarding_a_huge_sparse_disk_under_a_checkpoint_copies_only_its_data),
        store_test(small_durable_copies_find_their_space_written_ahead),
        store_test(freed_space_goes_back_to_the_file_system),
        volume_test(deleted_data_makes_room_before_any_checkpoint_is_sacrificed),
        volume_test(overflow_takes_the_oldest_data_in_the_store_and_says_so),
        volume_test(settings_are_stored_and_a_low_limit_drops_nothing),
        volume_test(released_blocks_are_never_copied_and_cannot_be_read),
        volume_test(a_release_does_not_rob_other_checkpoints),
        volume_test(data_can_be_limited_to_the_next_incremental),
        volume_test(a_backup_aborted_at_any_step_runs_again_and_leaves_nothing),
    };
    return run_tests_matching(tests, argc, argv);
}
