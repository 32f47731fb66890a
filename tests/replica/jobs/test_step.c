#include "replica/wire.h"

#include <stdio.h>

#define CURSOR CBT_CURSOR_PREFIX "job"

/* The job has brought "a" over, and the source has gone on to "b". */
static void start_job(struct pair *p)
{
    checkpoint(p->source.volume, "a");
    assert_ok(step_to(p, NULL, "a", 0, NULL));
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "b");
}

static int broken_step(struct pair *p, const char *low, const char *high, uint64_t at_byte)
{
    struct breaker breaker = {.how = BREAK_HALFWAY, .at_byte = at_byte};
    cbt_transport *transport = breaker_open(&breaker, host_connect(&p->replica));
    int rc = cbt_replica_step(p->source.volume, "job", low, high, transport, NULL);
    cbt_transport_close(transport);
    return rc;
}

static void a_finished_step_leaves_a_cursor_and_one_hold(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    start_job(p);
    assert_ok(cbt_checkpoint_delete(p->source.volume, "a", NULL));
    assert_ok(step_to(p, NULL, "b", 0, &outcome));
    assert_string_equal(outcome.low, CURSOR);
    assert_int_equal(outcome.full_reason, CBT_FULL_NONE);
    assert_replicated(p->source.volume, p->replica.volume, "b");
    assert_string_equal(checkpoints_of(p->source.volume), "b " CURSOR);
    assert_string_equal(holds_of(p->source.volume), "");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@b");

    assert_ok(cbt_replica_forget(p->source.volume, "job"));
    assert_ok(cbt_replica_forget(p->replica.volume, "job"));
    assert_string_equal(checkpoints_of(p->source.volume), "b");
    assert_string_equal(holds_of(p->replica.volume), "");
}

static int check_protection_and_refuse(void *user, const cbt_step_report *report)
{
    struct pair *p = user;
    assert_string_equal(report->stream->id, "b");
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(p->source.volume, "a", NULL));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(p->source.volume, "b"));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(p->replica.volume, "b"));
    assert_diff(p->source.volume, "a", CURSOR, "");
    return 1;
}

static void the_callback_runs_under_protection_until_it_succeeds(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    start_job(p);
    cbt_transport *transport = host_connect(&p->replica);
    cbt_job_options options = {
        .struct_size = sizeof options, .received = check_protection_and_refuse, .user = p};
    for (int i = 0; i < 2; i++)
        assert_code(CBT_E_CANCELLED,
                    cbt_replica_step(p->source.volume, "job", "a", "b", transport, &options));
    cbt_transport_close(transport);
    assert_ok(step_to(p, "a", "b", 0, &outcome));
    assert_int_equal(outcome.stream.flags, CBT_STREAM_PRESENT);
    assert_diff(p->source.volume, "b", CURSOR, "");
    assert_string_equal(holds_of(p->source.volume), "");
}

static void an_interrupted_send_keeps_its_checkpoints_and_names_the_hold(void **state)
{
    struct pair *p = *state;
    start_job(p);
    assert_code(CBT_E_TRANSPORT, broken_step(p, "a", "b", KIB));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(p->source.volume, "a", NULL));
    assert_message("cbt:step:job");
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(p->source.volume, "b", NULL));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(p->source.volume, "b"));
    assert_message("cbt:step:job");
}

static void a_step_resumes_without_being_given_a_token(void **state)
{
    (void)state;
    struct pair *p = pair_new(5 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    struct outcome outcome;
    const char *const ids[] = {"a", "b"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        write_random(p->source.volume, &p->rng, 5 * MIB, 0);
        checkpoint(p->source.volume, ids[i]);
        assert_code(CBT_E_TRANSPORT, broken_step(p, NULL, ids[i], 3 * MIB));
        assert_ok(step_to(p, NULL, ids[i], 0, &outcome));
        assert_int_equal(outcome.stream.resumed_at, 3 * MIB);
        assert_int_equal(outcome.stream.data_bytes, 2 * MIB);
        assert_int_equal(outcome.full_reason, i ? CBT_FULL_NONE : CBT_FULL_RESUMED);
        assert_replicated(p->source.volume, p->replica.volume, ids[i]);
    }
    pair_free(p);
}

static void the_next_step_sweeps_up_after_an_abandoned_one(void **state)
{
    struct pair *p = *state;
    start_job(p);
    assert_code(CBT_E_TRANSPORT, broken_step(p, "a", "b", KIB));
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "c");
    assert_code(CBT_E_TRANSPORT, broken_step(p, NULL, "c", 1));
    assert_ok(cbt_checkpoint_delete(p->source.volume, "b", NULL));
    assert_ok(step_to(p, NULL, "c", 0, NULL));
    assert_replicated(p->source.volume, p->replica.volume, "c");
    assert_string_equal(holds_of(p->source.volume), "");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@c");
}

static void repeating_an_old_step_moves_nothing_back(void **state)
{
    struct pair *p = *state;
    start_job(p);
    assert_ok(step_to(p, CURSOR, "b", 0, NULL));
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "c");
    assert_ok(step_to(p, CURSOR, "c", 0, NULL));
    assert_ok(cbt_checkpoint_delete(p->source.volume, "a", NULL));
    assert_ok(cbt_checkpoint_delete_data(p->source.volume, "b"));
    assert_ok(step_to(p, "a", "b", 0, NULL));
    assert_ok(step_to(p, CURSOR, "b", 0, NULL));
    assert_replicated(p->source.volume, p->replica.volume, "c");
    assert_diff(p->source.volume, "c", CURSOR, "");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@c");
}

static void another_jobs_cursor_serves_as_a_base_and_is_never_held(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    start_job(p);
    assert_ok(cbt_checkpoint_delete(p->source.volume, "a", NULL));
    cbt_transport *transport = host_connect(&p->replica);
    cbt_job_options options = job_options(0, 0, &outcome);
    assert_ok(cbt_replica_step(p->source.volume, "renamed", NULL, "b", transport, &options));
    cbt_transport_close(transport);
    assert_string_equal(outcome.low, "cbt:cursor:renamed");
    assert_string_equal(checkpoints_of(p->source.volume), CURSOR " b cbt:cursor:renamed");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@a cbt:last:renamed@b");
}

static void refusals_are_named_and_not_worth_retrying(void **state)
{
    struct pair *p = *state;
    cbt_volume *source = p->source.volume;
    start_job(p);
    checkpoint(source, "c");
    assert_code(CBT_E_INVALID, step_to(p, "c", "b", 0, NULL));
    assert_code(CBT_E_NOT_FOUND, step_to(p, NULL, "x", 0, NULL));
    assert_code(CBT_E_NO_DATA, step_to(p, NULL, CURSOR, 0, NULL));
    assert_string_equal(holds_of(source), "");
    assert_code(CBT_E_NOT_FOUND, step_to(p, "x", "b", 0, NULL));
    assert_code(CBT_E_DIVERGED, step_to(p, "b", "c", 0, NULL));
    assert_message("on the receiver: the volume does not have the stream's base");
    require(!cbt_error_is_retryable(CBT_E_DIVERGED));

    cbt_transport *transport = host_connect(&p->replica);
    cbt_job_options options = {.struct_size = sizeof options, .target = "vdz"};
    assert_code(CBT_E_NOT_FOUND, cbt_replica_step(source, "job", NULL, "b", transport, &options));
    assert_message("no volume 'vdz'");
    char job[CBT_JOB_MAX + 2] = "";
    assert_code(CBT_E_INVALID, cbt_replica_step(source, job, NULL, "b", transport, NULL));
    memset(job, 'j', CBT_JOB_MAX + 1);
    assert_code(CBT_E_LIMIT, cbt_replica_step(source, job, NULL, "b", transport, NULL));
    assert_ok(cbt_replicate(source, job + 1, transport, NULL));
    cbt_transport_close(transport);

    transport = host_connect(&p->source);
    assert_code(CBT_E_INVALID, cbt_replica_step(source, "job", NULL, "b", transport, NULL));
    assert_message("the source itself");
    cbt_transport_close(transport);
}

static void a_failing_receiver_stops_the_sender_early(void **state)
{
    (void)state;
    struct pair *p = pair_new(24 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    assert_ok(write_fill(p->source.volume, 1, MIB, 0));
    checkpoint(p->source.volume, "a");
    assert_ok(step_to(p, NULL, "a", 0, NULL));
    assert_ok(cbt_checkpoint_delete_data(p->source.volume, "a"));
    assert_ok(write_fill(p->source.volume, 2, 24 * MIB, 0));
    checkpoint(p->source.volume, "b");
    cbt_pool_settings settings = {.struct_size = sizeof settings, .file_limit = 1};
    assert_ok(cbt_pool_set_settings(p->replica.store, &settings));
    struct breaker meter = {0};
    cbt_transport *transport = breaker_open(&meter, host_connect(&p->replica));
    assert_code(CBT_E_NO_SPACE,
                cbt_replica_step(p->source.volume, "job", "a", "b", transport, NULL));
    printf("bytes sent to a failed receiver: %llu\n", (unsigned long long)meter.written);
    assert_in_range(meter.written, 1, 16 * MIB);
    cbt_transport_close(transport);
    pair_free(p);
}

static void a_newer_peer_is_refused_by_name(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    struct wire wire = {0};
    wire_append(&wire, "CBT RPLY\2\0\0\0", 12);
    cbt_transport *transport = wire_open(&wire);
    assert_code(CBT_E_VERSION, cbt_replicate(p->source.volume, "job", transport, NULL));
    assert_message("a receiver's session of format version 2");
    cbt_transport_close(transport);
    wire_free(&wire);

    wire_append(&wire, "CBT CALL\2\0\0\0", 12);
    transport = wire_open(&wire);
    cbt_serve_options options = host_serve_options(&p->replica);
    assert_code(CBT_E_VERSION, cbt_serve(transport, &options));
    assert_message("a sender's session of format version 2");
    cbt_transport_close(transport);
    wire_free(&wire);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_finished_step_leaves_a_cursor_and_one_hold),
        pair_test(the_callback_runs_under_protection_until_it_succeeds),
        pair_test(an_interrupted_send_keeps_its_checkpoints_and_names_the_hold),
        cmocka_unit_test(a_step_resumes_without_being_given_a_token),
        pair_test(the_next_step_sweeps_up_after_an_abandoned_one),
        pair_test(repeating_an_old_step_moves_nothing_back),
        pair_test(another_jobs_cursor_serves_as_a_base_and_is_never_held),
        pair_test(refusals_are_named_and_not_worth_retrying),
        cmocka_unit_test(a_failing_receiver_stops_the_sender_early),
        pair_test(a_newer_peer_is_refused_by_name),
    };
    return run_tests_matching(tests, argc, argv);
}
