/* Rolling a volume back. */
#include "support/helpers.h"
#include "support/probe.h"

static int cancel_halfway(void *user, uint64_t done, uint64_t total)
{
    require(done <= total);
    assert_code(CBT_E_UNFINISHED, write_fill(user, 9, 1, 0));
    return done >= total / 2;
}

/* Leaves a volume of twos part way back to checkpoint "a", which is ones. */
static void interrupt_rollback(struct fixture *f)
{
    cbt_volume *volume = fixture_add_memory(f, 16 * MIB, 0);
    put(volume, 1, 4096, 0);
    create(volume, "a");
    put(volume, 2, 4096, 0);
    create(volume, "b");
    assert_code(
        CBT_E_CANCELLED,
        cbt_checkpoint_rollback(
            volume, "a", SIZED(cbt_rollback_options, .progress = cancel_halfway, .user = volume)));
    fixture_reopen(f);
    assert_int_equal(volume_info_of(f->volume).unfinished, CBT_UNFINISHED_ROLLBACK);
}

static void only_changed_blocks_are_copied_and_later_checkpoints_stay(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume = fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL);
    put(volume, 1, 256, 0);
    create(volume, "a");
    put(volume, 2, 3, 10);
    assert_ok(cbt_zero(volume, BLOCK, 50 * BLOCK, 0));
    create(volume, "b");
    probe.bytes_written = 0;
    unsigned flushes = probe.calls[PROBE_FLUSH];
    assert_ok(cbt_checkpoint_rollback(volume, "a", NULL));
    assert_int_equal(probe.bytes_written, 4 * BLOCK);
    require(probe.calls[PROBE_FLUSH] > flushes);
    assert_blocks(volume, NULL, 1, 256, 0);
    assert_blocks(volume, "b", 2, 3, 10);
    assert_diff(volume, "b", NULL, "10-12 50");
}

static void the_size_goes_back_too(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 256, 0);
    create(f->volume, "a");
    for (uint64_t size = 100; size < 4 * FIXTURE_SIZE; size += 2 * FIXTURE_SIZE) {
        assert_ok(cbt_volume_resize(f->volume, size));
        assert_ok(cbt_checkpoint_rollback(f->volume, "a", NULL));
        assert_int_equal(volume_info_of(f->volume).size, FIXTURE_SIZE);
        assert_blocks(f->volume, NULL, 1, 256, 0);
    }
}

static void one_that_cannot_finish_does_not_start(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(create_typed(f->volume, "bare", NO_DATA));
    assert_ok(create_typed(f->volume, "light", LIGHT));
    create(f->volume, "a");
    assert_ok(cbt_checkpoint_release_data(f->volume, "a", BLOCK, 5 * BLOCK));
    put(f->volume, 1, 8, 0);
    assert_code(CBT_E_NOT_FOUND, cbt_checkpoint_rollback(f->volume, "b", NULL));
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_rollback(f->volume, "bare", NULL));
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_rollback(f->volume, "light", NULL));
    assert_code(CBT_E_RELEASED, cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_blocks(f->volume, NULL, 1, 8, 0);
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    assert_ok(cbt_write_end(f->volume, &ticket));
}

static void a_half_done_rollback_refuses_use_and_resumes(void **state)
{
    struct fixture *f = *state;
    char byte;
    interrupt_rollback(f);
    assert_code(CBT_E_UNFINISHED, cbt_read(f->volume, &byte, 1, 0));
    assert_code(CBT_E_UNFINISHED, cbt_checkpoint_create(f->volume, "c", NULL));
    assert_code(CBT_E_UNFINISHED, cbt_volume_resize(f->volume, BLOCK));
    assert_code(CBT_E_UNFINISHED, cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_code(CBT_E_UNFINISHED, cbt_checkpoint_delete_data(f->volume, "a"));
    assert_code(CBT_E_UNFINISHED, cbt_checkpoint_release_data(f->volume, "a", BLOCK, 0));
    assert_blocks(f->volume, "b", 2, 4096, 0);
    assert_ok(cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_blocks(f->volume, NULL, 1, 4096, 0);
}

static void a_half_done_rollback_can_turn_to_another_checkpoint(void **state)
{
    struct fixture *f = *state;
    interrupt_rollback(f);
    assert_ok(cbt_checkpoint_rollback(f->volume, "b", NULL));
    assert_blocks(f->volume, NULL, 2, 4096, 0);
}

static void a_half_done_rollback_can_be_accepted_with_tracking_intact(void **state)
{
    struct fixture *f = *state;
    uint8_t bits[4096 / 8];
    interrupt_rollback(f);
    assert_ok(cbt_volume_accept_unfinished(f->volume));
    fixture_reopen(f);
    assert_ok(
        cbt_changed_bitmask(f->volume, "b", NULL, 0, bits, 4096, NULL, SIZED(cbt_diff_result)));
    for (uint64_t block = 0; block < 4096; block++)
        assert_blocks(f->volume, NULL, bits[block / 8] >> block % 8 & 1 ? 1 : 2, 1, block);
}

static void a_full_pool_fails_the_rollback_and_costs_no_checkpoint(void **state)
{
    struct fixture *f = *state;
    limit_pool(f, 48 * BLOCK);
    put(f->volume, 1, 32, 0);
    create(f->volume, "a");
    put(f->volume, 2, 32, 0);
    create(f->volume, "b");
    assert_code(CBT_E_NO_SPACE, cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_blocks(f->volume, "b", 2, 32, 0);
    limit_pool(f, 0);
    assert_ok(cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_blocks(f->volume, NULL, 1, 32, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        store_test(only_changed_blocks_are_copied_and_later_checkpoints_stay),
        volume_test(the_size_goes_back_too),
        volume_test(one_that_cannot_finish_does_not_start),
        store_test(a_half_done_rollback_refuses_use_and_resumes),
        store_test(a_half_done_rollback_can_turn_to_another_checkpoint),
        store_test(a_half_done_rollback_can_be_accepted_with_tracking_intact),
        volume_test(a_full_pool_fails_the_rollback_and_costs_no_checkpoint),
    };
    return run_tests_matching(tests, argc, argv);
}
