#include "replica/streams/repair.h"
#include "replica/wire.h"

#include <stdlib.h>
#include <zlib.h>

static cbt_compare_result result;
static cbt_extent last_range;

static void note_range(void *user, const cbt_extent *range)
{
    (void)user;
    last_range = *range;
}

static int verify(struct pair *p, const char *id, uint32_t flags)
{
    cbt_compare_options options = {
        .struct_size = sizeof options, .flags = flags, .differs = note_range};
    cbt_transport *transport = host_connect(&p->replica);
    result.struct_size = sizeof result;
    int rc = cbt_replica_verify(p->source.volume, id, transport, &options, &result);
    cbt_transport_close(transport);
    return rc;
}

static void bring_over(struct pair *p, const char *id)
{
    struct outcome outcome;
    checkpoint(p->source.volume, id);
    assert_ok(step_to(p, NULL, id, 0, &outcome));
    require(outcome.full_reason == CBT_FULL_NONE || outcome.full_reason == CBT_FULL_FIRST);
    assert_replicated(p->source.volume, p->replica.volume, id);
}

static void a_sound_replica_verifies_without_sending_data(void **state)
{
    struct pair *p = *state;
    assert_code(CBT_E_NOT_FOUND, verify(p, NULL, 0));
    bring_over(p, "a");
    scribble(p->source.volume, &p->rng);
    bring_over(p, "b");
    assert_ok(verify(p, "a", 0));
    struct breaker meter = {0};
    cbt_transport *transport = breaker_open(&meter, host_connect(&p->replica));
    assert_ok(cbt_replica_verify(p->source.volume, NULL, transport, NULL, &result));
    cbt_transport_close(transport);
    assert_string_equal(result.id, "b");
    assert_int_equal(result.compared_bytes, DISK_SIZE);
    assert_in_range(meter.written, 1, 512);
}

static void a_repair_mends_the_checkpoint_and_the_chain(void **state)
{
    struct pair *p = *state;
    bring_over(p, "a");
    host_rot(&p->replica, 3 * BLOCK);
    host_rot(&p->replica, 50 * BLOCK);
    host_rot(&p->replica, DISK_SIZE - 1);
    assert_code(CBT_E_MISMATCH, verify(p, "a", 0));
    assert_int_equal(result.differing_bytes, 128 * KIB + 100);
    require(last_range.offset == 48 * BLOCK && last_range.length == 64 * KIB + 100);

    assert_ok(verify(p, "a", CBT_REPAIR));
    assert_int_equal(result.repaired_bytes, 128 * KIB + 100);
    assert_replicated(p->source.volume, p->replica.volume, "a");
    assert_string_equal(checkpoints_of(p->replica.volume), "a");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@a");
    /* A backup of the replica that was made before the repair picks the mended blocks up. */
    assert_diff(p->replica.volume, "a", NULL, "~0-15 48-64");
    assert_ok(verify(p, "a", 0));
    scribble(p->source.volume, &p->rng);
    bring_over(p, "b");
}

static void writes_to_the_replica_are_found_and_undone(void **state)
{
    struct pair *p = *state;
    bring_over(p, "a");
    const uint64_t sizes[] = {DISK_SIZE, 3 * DISK_SIZE, BLOCK};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        assert_ok(cbt_volume_resize(p->replica.volume, sizes[i]));
        if (sizes[i] == DISK_SIZE)
            scribble(p->replica.volume, &p->rng);
        assert_code(CBT_E_MISMATCH, verify(p, NULL, 0));
        assert_ok(verify(p, NULL, CBT_REPAIR));
        assert_replicated(p->source.volume, p->replica.volume, "a");
    }
}

static void a_replica_whose_tracking_was_reset_is_repaired_in_place(void **state)
{
    struct pair *p = *state;
    bring_over(p, "a");
    host_rot(&p->replica, 0);
    assert_ok(cbt_volume_reset(p->replica.volume));
    assert_ok(verify(p, "a", CBT_REPAIR));
    assert_int_equal(result.repaired_bytes, 64 * KIB);
    scribble(p->source.volume, &p->rng);
    bring_over(p, "b");
}

static void without_source_data_the_unchanged_ranges_are_compared(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    assert_ok(replicate(p, 0, 0, &outcome));
    struct disk sent = disk_of(p->source.volume, NULL);
    write_random(p->source.volume, &p->rng, 1, 17 * BLOCK);
    assert_ok(verify(p, NULL, 0));
    assert_int_equal(result.skipped_bytes, 64 * KIB);

    /* The write, in a range that the source cannot supply, must not get into the checkpoint. */
    host_rot(&p->replica, 0);
    write_random(p->replica.volume, &p->rng, 1, 18 * BLOCK);
    assert_ok(verify(p, NULL, CBT_REPAIR));
    require(disk_matches(sent, p->replica.volume, outcome.stream.id));
    disk_free(&sent);
    assert_ok(replicate(p, 0, 0, NULL));
    assert_job_finished(&p->source, &p->replica);

    write_random(p->source.volume, &p->rng, DISK_SIZE, 0);
    assert_code(CBT_E_NO_DATA, verify(p, NULL, 0));
}

static void a_job_can_verify_and_repair_as_it_goes(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    assert_ok(replicate(p, CBT_VERIFY, 1, NULL));
    host_rot(&p->replica, 0);
    assert_code(CBT_E_MISMATCH, replicate(p, CBT_VERIFY, 1, NULL));
    assert_int_equal(count_words(checkpoints_of(p->replica.volume)), 2);
    assert_ok(replicate(p, CBT_REPAIR, 1, &outcome));
    assert_int_equal(outcome.repaired_bytes, 64 * KIB);
    assert_job_finished(&p->source, &p->replica);
}

static void old_and_held_checkpoints_are_not_replaced(void **state)
{
    struct pair *p = *state;
    bring_over(p, "a");
    bring_over(p, "b");
    host_rot(&p->replica, 0);
    assert_code(CBT_E_DIVERGED, verify(p, "a", CBT_REPAIR));
    assert_ok(cbt_hold_create(p->replica.volume, "b", NULL, "audit", 0));
    assert_code(CBT_E_HELD, verify(p, "b", CBT_REPAIR));
    assert_message("audit");
    assert_int_equal(volume_info_of(p->replica.volume).unfinished, CBT_UNFINISHED_NONE);
}

static void the_digest_of_zeros_is_the_documented_one(void **state)
{
    (void)state;
    uint8_t *zeros = test_zalloc(RANGE_SIZE);
    assert_int_equal(range_digest(zeros, RANGE_SIZE), (uint64_t)crc32_z(0, zeros, RANGE_SIZE)
                                                              << 32 |
                                                          adler32_z(1, zeros, RANGE_SIZE));
    free(zeros);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_sound_replica_verifies_without_sending_data),
        pair_test(a_repair_mends_the_checkpoint_and_the_chain),
        pair_test(writes_to_the_replica_are_found_and_undone),
        pair_test(a_replica_whose_tracking_was_reset_is_repaired_in_place),
        pair_test(without_source_data_the_unchanged_ranges_are_compared),
        pair_test(a_job_can_verify_and_repair_as_it_goes),
        pair_test(old_and_held_checkpoints_are_not_replaced),
        cmocka_unit_test(the_digest_of_zeros_is_the_documented_one),
    };
    return run_tests_matching(tests, argc, argv);
}
