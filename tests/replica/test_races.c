/* Things that happen to a replica between two steps of a receive or repair. */
#include "control/create.h"
#include "control/transfer.h"
#include "wire.h"

/* Just before the next volume is closed to live I/O, this offset of it is written. */
static uint64_t last_moment_write;
/* The next checkpoint of a transfer cannot be created. */
static bool fail_create;

// NOLINTBEGIN(bugprone-reserved-identifier): the linker's --wrap chooses these names
int __real_transfer_set_state(cbt_volume *volume, const struct transfer_state *state);
int __wrap_transfer_set_state(cbt_volume *volume, const struct transfer_state *state);
int __real_transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint);
int __wrap_transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint);

int __wrap_transfer_set_state(cbt_volume *volume, const struct transfer_state *state)
{
    if (last_moment_write)
        assert_ok(write_fill(volume, 7, 8, last_moment_write));
    last_moment_write = 0;
    return __real_transfer_set_state(volume, state);
}

int __wrap_transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint)
{
    bool failing = fail_create;
    fail_create = false;
    return failing ? cbt_error_set(CBT_E_IO, NULL) : __real_transfer_create(volume, checkpoint);
}
// NOLINTEND(bugprone-reserved-identifier)

static int repair(struct pair *p, cbt_progress_fn progress)
{
    cbt_compare_options options = {.struct_size = sizeof options,
                                   .flags = CBT_REPAIR,
                                   .progress = progress,
                                   .user = p->replica.volume};
    cbt_transport *transport = host_connect(&p->replica);
    int rc = cbt_replica_verify(p->source.volume, "a", transport, &options, NULL);
    cbt_transport_close(transport);
    return rc;
}

/* The replica has a damaged "a", and the source has gone on to "b". */
static void start_damaged(struct pair *p)
{
    checkpoint(p->source.volume, "a");
    assert_ok(step_to(p, NULL, "a", 0, NULL));
    host_rot(&p->replica, 0);
    write_random(p->source.volume, &p->rng, 1, 17 * BLOCK);
    checkpoint(p->source.volume, "b");
}

static void assert_written_and_usable(struct pair *p, uint64_t offset)
{
    assert_filled(p->replica.volume, NULL, 7, 8, offset);
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@a");
}

static void a_write_at_the_last_moment_stops_a_receive(void **state)
{
    struct pair *p = *state;
    start_damaged(p);
    last_moment_write = 40 * BLOCK;
    assert_code(CBT_E_DIVERGED, step_to(p, "a", "b", 0, NULL));
    assert_written_and_usable(p, 40 * BLOCK);
}

/* Neither side has the data of the range that is written, so nothing could put it right. */
static void a_write_at_the_last_moment_stops_a_repair_from_the_live_disk(void **state)
{
    struct pair *p = *state;
    start_damaged(p);
    assert_ok(cbt_checkpoint_delete_data(p->source.volume, "a"));
    assert_ok(cbt_hold_release(p->replica.volume, "a", NULL, CBT_LAST_PREFIX "job"));
    assert_ok(cbt_checkpoint_delete_data(p->replica.volume, "a"));
    assert_ok(step_to(p, NULL, "a", 0, NULL));
    last_moment_write = 18 * BLOCK;
    assert_code(CBT_E_NO_DATA, repair(p, NULL));
    assert_written_and_usable(p, 18 * BLOCK);
}

static int hold_during_repair(void *user, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    return volume_info_of(user).unfinished ? cbt_hold_create(user, "a", NULL, "audit", 0) : 0;
}

/* Stops a repair after its last write: before the damaged checkpoint is deleted, or after. */
static void stop_while_sealing(struct pair *p, bool deleted)
{
    start_damaged(p);
    fail_create = deleted;
    assert_code(deleted ? CBT_E_IO : CBT_E_HELD, repair(p, deleted ? NULL : hold_during_repair));
    assert_ok(cbt_hold_release(p->replica.volume, "a", NULL, "audit"));
}

static void a_disk_that_was_reset_is_not_sealed_as_repaired(void **state)
{
    for (int deleted = 0; deleted < 2; deleted++) {
        require(!pair_setup(state));
        struct pair *p = *state;
        stop_while_sealing(p, deleted);
        host_rot(&p->replica, 40 * BLOCK);
        assert_ok(cbt_volume_reset(p->replica.volume));
        assert_ok(step_to(p, NULL, "b", 0, NULL));
        assert_replicated(p->source.volume, p->replica.volume, "b");
        assert_string_equal(checkpoints_of(p->replica.volume), deleted ? "b" : "a b");
        assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@b");
        pair_free(p);
    }
}

static void another_job_finishes_a_repair_and_sends_nothing(void **state)
{
    for (int deleted = 0; deleted < 2; deleted++) {
        require(!pair_setup(state));
        struct pair *p = *state;
        struct outcome outcome;
        stop_while_sealing(p, deleted);
        cbt_transport *transport = host_connect(&p->replica);
        cbt_job_options options = job_options(0, 0, &outcome);
        assert_ok(cbt_replica_step(p->source.volume, "other", NULL, "a", transport, &options));
        cbt_transport_close(transport);
        assert_int_equal(outcome.stream.flags, CBT_STREAM_PRESENT);
        assert_replicated(p->source.volume, p->replica.volume, "a");
        assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@a cbt:last:other@a");
        pair_free(p);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_write_at_the_last_moment_stops_a_receive),
        pair_test(a_write_at_the_last_moment_stops_a_repair_from_the_live_disk),
        cmocka_unit_test(a_disk_that_was_reset_is_not_sealed_as_repaired),
        cmocka_unit_test(another_job_finishes_a_repair_and_sends_nothing),
    };
    return run_tests_matching(tests, argc, argv);
}
