/* Checkpoint data after a failure of the store's own files, and a crash on top of it. */
#include "cow/rig.h"

#include <errno.h>

static void fail_an_append_and_copy_again(struct rig *rig)
{
    cbt_volume *volume = rig->f.volume;
    create(volume, "a");
    /* The first write is the chunks, and the second their entries. */
    int fault = sim_arm(rig->sim, (struct sim_fault){SIM_FAIL_LATE, SIM_WRITE, "/pool", .skip = 1});
    put(volume, 2, 4, 0);
    require(sim_disarm(rig->sim, fault) == 1);
    create(volume, "b");
    put(volume, 3, 1, 3);
}

static void entries_of_a_failed_append_do_not_hide_later_copies(void **state)
{
    rig_run_and_kill(*state, fail_an_append_and_copy_again);
    assert_blocks(rig_open(*state), "b", 2, 4, 0);
}

static void space_comes_back_while_the_metadata_cannot_commit(void **state)
{
    struct rig *rig = *state;
    char pool[TEMP_PATH_SIZE];
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    put(volume, 2, 255, 0);
    uint64_t before = temp_file_allocated(temp_path(pool, rig->f.path, "pool"));

    int no_chunks = rig_break(rig, "/pool", SIM_WRITE, ENOSPC);
    int no_commits = rig_break(rig, "/meta.mdb", SIM_WRITE, ENOSPC);
    put(volume, 2, 1, 255);
    require(!has_data(volume, "a"));
    assert_code(CBT_E_NO_SPACE, cbt_store_maintain(rig->f.store, CBT_MAINTAIN_ALL, NULL));
    for (int round = 0; round < 10; round++)
        cbt_store_maintain(rig->f.store, 0, NULL);
    uint64_t after = temp_file_allocated(pool);
    sim_disarm(rig->sim, no_chunks);
    sim_disarm(rig->sim, no_commits);
    assert_in_range(after, 0, before - 255 * BLOCK);
}

static void copy_four_chunks(struct rig *rig)
{
    create(rig->f.volume, "a");
    put(rig->f.volume, 2, 4, 0);
}

static void recover_with_a_bad_pool(struct rig *rig, unsigned kinds, uint64_t skip)
{
    int fault = sim_arm(
        rig->sim, (struct sim_fault){SIM_FAIL, kinds, "/pool", skip, SIM_FOREVER, .error = EIO});
    cbt_volume *volume = rig_open(rig);
    require(sim_disarm(rig->sim, fault) > 0);
    assert_code(CBT_E_NO_DATA, read_block(volume, "a", 0));
    assert_blocks(volume, NULL, 2, 4, 0);
}

static void an_unreadable_chunk_does_not_keep_the_store_from_opening(void **state)
{
    rig_run_and_kill(*state, copy_four_chunks);
    rig_cut(*state, SIM_KEEP_ALL);
    /* The header, the end of the journal and the journal itself can be read. */
    recover_with_a_bad_pool(*state, SIM_READ, 3);
}

static void a_pool_that_cannot_be_synced_does_not_either(void **state)
{
    struct rig *rig = *state;
    rig_run_and_kill(rig, copy_four_chunks);
    recover_with_a_bad_pool(rig, SIM_SYNC, 0);
    assert_diff(rig->f.volume, "a", NULL, "0-3");
}

static void a_volume_can_be_removed_after_a_loss_that_could_not_commit(void **state)
{
    struct rig *rig = *state;
    cbt_volume *spare;
    cbt_device *device = memory_device_new(FIXTURE_SIZE);
    cbt_volume *volume = rig_open(rig);
    assert_ok(cbt_volume_open(rig->f.store, "spare", device, NULL, &spare));
    assert_ok(cbt_volume_close(spare));
    cbt_device_close(device);
    create(volume, "a");
    put(volume, 2, 1, 0);

    int no_chunks = rig_break(rig, "/pool", SIM_WRITE, EIO);
    int no_commits = rig_break(rig, "/meta.mdb", SIM_SYNC, EIO);
    put(volume, 2, 1, 1);
    sim_disarm(rig->sim, no_chunks);
    require(sim_disarm(rig->sim, no_commits) > 0);
    assert_ok(cbt_volume_remove(rig->f.store, "spare"));
    assert_string_equal(history_of(volume), "+a !a");
}

static int cancel(void *user, uint64_t done, uint64_t total)
{
    (void)user, (void)done, (void)total;
    return 1;
}

static void roll_half_way_back_to_transient_data(struct rig *rig)
{
    cbt_volume *volume = rig->f.volume;
    assert_ok(cbt_checkpoint_create(
        volume, "a", SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_TRANSIENT)));
    put(volume, 2, 4, 0);
    put(volume, 2, 4, 100);
    assert_ok(cbt_flush(volume));
    assert_code(CBT_E_CANCELLED, cbt_checkpoint_rollback(
                                     volume, "a", SIZED(cbt_rollback_options, .progress = cancel)));
}

static void a_rollback_to_transient_data_resumes_after_a_power_loss(void **state)
{
    rig_run_and_kill(*state, roll_half_way_back_to_transient_data);
    rig_cut(*state, SIM_DROP_ALL);
    cbt_volume *volume = rig_open(*state);
    assert_int_equal(volume_info_of(volume).unfinished, CBT_UNFINISHED_ROLLBACK);
    assert_ok(cbt_checkpoint_rollback(volume, "a", NULL));
    assert_blocks(volume, NULL, 1, 256, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(entries_of_a_failed_append_do_not_hide_later_copies),
        rig_test(space_comes_back_while_the_metadata_cannot_commit),
        rig_test(an_unreadable_chunk_does_not_keep_the_store_from_opening),
        rig_test(a_pool_that_cannot_be_synced_does_not_either),
        rig_test(a_volume_can_be_removed_after_a_loss_that_could_not_commit),
        rig_test(a_rollback_to_transient_data_resumes_after_a_power_loss),
    };
    return run_tests_matching(tests, argc, argv);
}
