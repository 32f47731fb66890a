#include "replica/wire.h"

#include <stdio.h>

/* Writes and replicates. Returns why the copy was full. */
static uint32_t run_round(struct pair *p, uint32_t flags, uint32_t keep, struct outcome *outcome)
{
    scribble(p->source.volume, &p->rng);
    assert_ok(replicate(p, flags, keep, outcome));
    assert_job_finished(&p->source, &p->replica);
    return outcome->full_reason;
}

static void only_the_first_copy_is_full_and_the_receiver_is_pruned(void **state)
{
    struct pair *p = *state;
    struct outcome outcomes[5];
    struct disk disks[5];
    for (unsigned i = 0; i < 5; i++) {
        assert_int_equal(run_round(p, 0, 3, &outcomes[i]), i ? CBT_FULL_NONE : CBT_FULL_FIRST);
        assert_int_equal(outcomes[i].calls, 1);
        assert_int_equal(count_words(checkpoints_of(p->replica.volume)), MIN(i + 1, 3));
        disks[i] = disk_of(p->source.volume, NULL);
    }
    for (unsigned i = 0; i < 5; i++) {
        require(i < 2 || disk_matches(disks[i], p->replica.volume, outcomes[i].stream.id));
        disk_free(&disks[i]);
    }
}

static void pruning_spares_what_is_held_or_is_not_the_jobs(void **state)
{
    struct pair *p = *state;
    struct outcome first, last;
    run_round(p, 0, 1, &first);
    assert_ok(cbt_hold_create(p->replica.volume, first.stream.id, NULL, "audit", 0));
    const char *const others = "job-b-20200101T000000Z-00000000";
    assert_ok(create_typed(p->source.volume, others, CBT_CHECKPOINT_NO_DATA));
    checkpoint(p->replica.volume, others);
    checkpoint(p->replica.volume, "job-2020");
    for (int i = 0; i < 3; i++)
        assert_ok(replicate(p, 0, 1, &last));
    char expected[1024];
    snprintf(expected, sizeof expected, "%s %s job-2020 %s", first.stream.id, others,
             last.stream.id);
    assert_string_equal(checkpoints_of(p->replica.volume), expected);
    snprintf(expected, sizeof expected, "%s %s cbt:cursor:job", others, last.stream.id);
    assert_string_equal(checkpoints_of(p->source.volume), expected);
}

static void forget_on_the_source(struct pair *p, const struct outcome *last)
{
    assert_ok(cbt_replica_forget(p->source.volume, "job"));
    assert_ok(cbt_checkpoint_delete(p->source.volume, last->stream.id, NULL));
}

static void an_older_common_checkpoint_avoids_a_full_copy(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    run_round(p, 0, 0, &outcome);
    assert_ok(cbt_bookmark_create(p->source.volume, outcome.stream.id, NULL, "old", 0));
    scribble(p->source.volume, &p->rng);
    assert_ok(replicate(p, 0, 0, &outcome));
    forget_on_the_source(p, &outcome);
    char id[16];
    for (int i = 0; i < 300; i++) {
        snprintf(id, sizeof id, "x%d", i);
        assert_ok(create_typed(p->source.volume, id, CBT_CHECKPOINT_NO_DATA));
    }
    scribble(p->source.volume, &p->rng);
    assert_ok(replicate(p, 0, 0, &outcome));
    assert_string_equal(outcome.low, "old");
    assert_same_disk(p->source.volume, p->replica.volume);
}

static void each_full_copy_says_why(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    run_round(p, 0, 0, &outcome);
    forget_on_the_source(p, &outcome);
    assert_int_equal(run_round(p, 0, 0, &outcome), CBT_FULL_NO_COMMON);

    host_rot(&p->source, 50 * BLOCK);
    assert_ok(cbt_volume_reset(p->source.volume));
    assert_int_equal(run_round(p, 0, 0, &outcome), CBT_FULL_UNTRACKED);

    host_rot(&p->replica, 51 * BLOCK);
    assert_ok(cbt_volume_reset(p->replica.volume));
    assert_code(CBT_E_DIVERGED, replicate(p, 0, 0, NULL));
    assert_int_equal(run_round(p, CBT_FORCE, 0, &outcome), CBT_FULL_NO_BASE);
    assert_int_equal(run_round(p, 0, 0, &outcome), CBT_FULL_NONE);
}

static void a_written_replica_is_kept_and_pins_nothing_on_the_source(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    run_round(p, 0, 0, &outcome);
    assert_ok(write_fill(p->replica.volume, 9, 1, 0));
    for (int i = 0; i < 2; i++) {
        assert_code(CBT_E_DIVERGED, replicate(p, 0, 0, NULL));
        assert_message("written since");
    }
    assert_filled(p->replica.volume, NULL, 9, 1, 0);
    assert_int_equal(volume_info_of(p->source.volume).lowest_barrier, 0);
    assert_int_equal(count_words(checkpoints_of(p->source.volume)), 2);
    assert_int_equal(run_round(p, CBT_FORCE, 0, &outcome), CBT_FULL_NONE);
}

static void break_a_run(struct pair *p, uint64_t at_byte)
{
    struct breaker breaker = {.how = BREAK_BEFORE, .at_byte = at_byte};
    cbt_transport *transport = breaker_open(&breaker, host_connect(&p->replica));
    assert_code(CBT_E_TRANSPORT, cbt_replicate(p->source.volume, "job", transport, NULL));
    cbt_transport_close(transport);
}

static void failing_runs_do_not_pile_up_checkpoints(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    break_a_run(p, 0);
    assert_string_equal(checkpoints_of(p->source.volume), "");
    for (int i = 0; i < 3; i++)
        break_a_run(p, 300);
    assert_int_equal(count_words(checkpoints_of(p->source.volume)), 1);
    run_round(p, 0, 0, &outcome);
    assert_int_equal(outcome.calls, 2);
}

static void an_unfinished_step_that_lost_its_data_gives_way(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    run_round(p, 0, 0, &outcome);
    write_random(p->source.volume, &p->rng, 8 * BLOCK, 0);
    break_a_run(p, 2 * KIB);
    cbt_pool_settings settings = {.struct_size = sizeof settings, .file_limit = 1};
    assert_ok(cbt_pool_set_settings(p->source.store, &settings));
    write_random(p->source.volume, &p->rng, BLOCK, 0);
    assert_int_equal(run_round(p, 0, 0, &outcome), CBT_FULL_NONE);
    assert_int_equal(outcome.calls, 1);
}

static void the_direction_can_be_reversed_without_a_full_copy(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    run_round(p, 0, 0, &outcome);
    scribble(p->replica.volume, &p->rng);
    cbt_transport *transport = host_connect(&p->source);
    cbt_job_options options = job_options(0, 0, &outcome);
    assert_ok(cbt_replicate(p->replica.volume, "back", transport, &options));
    cbt_transport_close(transport);
    assert_int_equal(outcome.full_reason, CBT_FULL_NONE);
    assert_same_disk(p->source.volume, p->replica.volume);
}

static void a_replica_that_runs_the_same_job_keeps_what_it_received(void **state)
{
    struct pair *p = *state;
    struct host third;
    struct outcome outcomes[3], onward;
    pair_add_host(p, &third, "third", DISK_SIZE);
    for (size_t i = 0; i < COUNT_OF(outcomes); i++) {
        scribble(p->source.volume, &p->rng);
        assert_ok(replicate(p, 0, 0, &outcomes[i]));
        cbt_transport *transport = host_connect(&third);
        cbt_job_options options = job_options(0, 0, &onward);
        assert_ok(cbt_replicate(p->replica.volume, "job", transport, &options));
        cbt_transport_close(transport);
        assert_same_disk(p->source.volume, third.volume);
    }
    char expected[1100];
    snprintf(expected, sizeof expected, "%s %s %s %s cbt:cursor:job", outcomes[0].stream.id,
             outcomes[1].stream.id, outcomes[2].stream.id, onward.stream.id);
    assert_string_equal(checkpoints_of(p->replica.volume), expected);
    for (size_t i = 0; i < COUNT_OF(outcomes); i++)
        require(checkpoint_info_of(p->replica.volume, outcomes[i].stream.id).flags &
                CBT_CHECKPOINT_HAS_DATA);
    assert_ok(host_close(&third));
}

static void a_lower_keep_frees_a_full_receiver(void **state)
{
    (void)state;
    struct pair *p = pair_new(MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    cbt_pool_settings settings = {.struct_size = sizeof settings, .file_limit = 8 * MIB};
    assert_ok(cbt_pool_set_settings(p->replica.store, &settings));
    int rc = 0;
    for (int i = 0; !rc && i < 20; i++) {
        write_random(p->source.volume, &p->rng, MIB, 0);
        rc = replicate(p, 0, 100, NULL);
    }
    assert_code(CBT_E_NO_SPACE, rc);
    assert_code(CBT_E_NO_SPACE, replicate(p, 0, 2, NULL));
    assert_ok(replicate(p, 0, 2, NULL));
    assert_job_finished(&p->source, &p->replica);
    pair_free(p);
}

static int write_between_volumes(void *user, const cbt_step_report *report)
{
    struct pair *p = user;
    if (strcmp(report->volume, "vda") == 0)
        scribble(p->source.volumes[1], &p->rng);
    return 0;
}

static void a_realm_arrives_as_one_moment(void **state)
{
    struct pair *p = *state;
    struct host *source = &p->source;
    host_add(source, DISK_SIZE, (cbt_volume_options){0});
    host_add(&p->replica, BLOCK, (cbt_volume_options){0});
    assert_ok(cbt_realm_create(source->store, "/vm/data"));
    assert_ok(cbt_realm_link(source->store, "/vm", "vda", CBT_LINK_MOVE));
    assert_ok(cbt_realm_link(source->store, "/vm/data", "vda", 0));
    assert_ok(cbt_realm_link(source->store, "/vm/data", "vdb", CBT_LINK_MOVE));
    cbt_transport *transport = host_connect(&p->replica);
    assert_code(CBT_E_NO_DEVICE, cbt_replicate_realm(source->store, "/vm", source->volumes, 1,
                                                     "job", transport, NULL));
    assert_message("'vdb'");

    cbt_job_options options = {
        .struct_size = sizeof options, .keep = 2, .received = write_between_volumes, .user = p};
    for (int i = 0; i < 3; i++) {
        struct disk before = disk_of(source->volumes[1], NULL);
        assert_ok(cbt_replicate_realm(source->store, "/vm", source->volumes, 2, "job", transport,
                                      &options));
        require(disk_matches(before, p->replica.volumes[1], NULL));
        disk_free(&before);
    }
    options.received = NULL;
    assert_ok(
        cbt_replicate_realm(source->store, "/vm", source->volumes, 2, "job", transport, &options));
    cbt_transport_close(transport);
    assert_job_finished(source, &p->replica);
    char first[1024];
    snprintf(first, sizeof first, "%s", checkpoints_of(p->replica.volumes[0]));
    assert_string_equal(checkpoints_of(p->replica.volumes[1]), first);
    assert_int_equal(count_words(first), 2);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(only_the_first_copy_is_full_and_the_receiver_is_pruned),
        pair_test(pruning_spares_what_is_held_or_is_not_the_jobs),
        pair_test(an_older_common_checkpoint_avoids_a_full_copy),
        pair_test(each_full_copy_says_why),
        pair_test(a_written_replica_is_kept_and_pins_nothing_on_the_source),
        pair_test(failing_runs_do_not_pile_up_checkpoints),
        pair_test(an_unfinished_step_that_lost_its_data_gives_way),
        pair_test(the_direction_can_be_reversed_without_a_full_copy),
        pair_test(a_replica_that_runs_the_same_job_keeps_what_it_received),
        cmocka_unit_test(a_lower_keep_frees_a_full_receiver),
        pair_test(a_realm_arrives_as_one_moment),
    };
    return run_tests_matching(tests, argc, argv);
}
