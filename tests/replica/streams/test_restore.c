/* Streams of a checkpoint that the volume has already, and disks that nothing could bring back. */
#include "replica/wire.h"

#include <stdio.h>

/* The job has run, so the source has its checkpoint without data. Returns the id. */
static const char *replicate_and_wreck(struct pair *p)
{
    static struct outcome outcome;
    assert_ok(replicate(p, 0, 0, &outcome));
    scribble(p->source.volume, &p->rng);
    return outcome.stream.id;
}

static int send_back(struct pair *p, const char *low, const char *high, uint32_t flags)
{
    struct wire wire = wire_send(p->replica.volume, low, high, (cbt_send_options){0});
    int rc = wire_receive(wire, p->source.volume, flags);
    wire_free(&wire);
    return rc;
}

static int step_back(struct pair *p, const char *high, uint32_t flags)
{
    cbt_transport *transport = host_connect(&p->source);
    cbt_job_options options = job_options(flags, 0, NULL);
    int rc = cbt_replica_step(p->replica.volume, "back", NULL, high, transport, &options);
    cbt_transport_close(transport);
    return rc;
}

static void a_wrecked_source_is_restored_by_force_alone(void **state)
{
    for (int by_step = 0; by_step < 2; by_step++) {
        require(!pair_setup(state));
        struct pair *p = *state;
        const char *id = replicate_and_wreck(p);
        assert_ok(cbt_volume_resize(p->source.volume, DISK_SIZE / 2));
        struct disk wrecked = disk_of(p->source.volume, NULL);
        assert_code(CBT_E_DIVERGED, by_step ? step_back(p, id, 0) : send_back(p, NULL, id, 0));
        assert_message("force it");
        require(disk_matches(wrecked, p->source.volume, NULL));
        assert_string_equal(holds_of(p->source.volume), "");
        assert_ok(by_step ? step_back(p, id, CBT_FORCE) : send_back(p, NULL, id, CBT_FORCE));
        assert_replicated(p->replica.volume, p->source.volume, id);

        struct outcome outcome;
        write_random(p->source.volume, &p->rng, BLOCK, 0);
        assert_ok(replicate(p, CBT_VERIFY, 0, &outcome));
        assert_int_equal(outcome.stream.data_bytes, BLOCK);
        assert_same_disk(p->source.volume, p->replica.volume);
        disk_free(&wrecked);
        pair_free(p);
    }
}

static void a_chain_of_streams_restores_a_source_that_kept_no_data(void **state)
{
    struct pair *p = *state;
    static const char *const ids[] = {"a", "b", "c"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        checkpoint(p->source.volume, ids[i]);
        assert_ok(copy_over(p, i ? ids[i - 1] : NULL, ids[i], 0));
        assert_ok(cbt_checkpoint_delete_data(p->source.volume, ids[i]));
        scribble(p->source.volume, &p->rng);
    }
    assert_code(CBT_E_DIVERGED, send_back(p, "b", "c", CBT_FORCE));
    assert_message("needs a full stream");
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        assert_ok(send_back(p, i ? ids[i - 1] : NULL, ids[i], i ? 0 : CBT_FORCE));
        assert_replicated(p->replica.volume, p->source.volume, ids[i]);
    }
}

static void a_replica_that_was_taken_back_goes_forward_again(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "b");
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_ok(copy_over(p, "a", "b", 0));
    assert_ok(copy_over(p, NULL, "a", CBT_FORCE));
    assert_replicated(p->source.volume, p->replica.volume, "a");
    assert_ok(copy_over(p, "a", "b", 0));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    write_random(p->replica.volume, &p->rng, 1, 0);
    assert_code(CBT_E_DIVERGED, copy_over(p, "a", "b", 0));
    assert_code(CBT_E_DIVERGED, copy_over(p, NULL, "a", 0));
    assert_code(CBT_E_DIVERGED, step_to(p, NULL, "b", 0, NULL));
    assert_string_equal(holds_of(p->replica.volume), "");
}

static void a_held_or_shared_checkpoint_stays_while_the_disk_is_restored(void **state)
{
    for (int in_realm = 0; in_realm < 2; in_realm++) {
        require(!pair_setup(state));
        struct pair *p = *state;
        cbt_store *store = p->source.store;
        if (in_realm)
            assert_ok(cbt_realm_checkpoint_create(store, "/", "a", NULL));
        else
            checkpoint(p->source.volume, "a");
        assert_ok(copy_over(p, NULL, "a", 0));
        assert_ok(in_realm ? cbt_realm_checkpoint_delete_data(store, "/", "a")
                           : cbt_checkpoint_delete_data(p->source.volume, "a"));
        if (!in_realm)
            assert_ok(cbt_hold_create(p->source.volume, "a", NULL, "tape", 0));
        scribble(p->source.volume, &p->rng);
        assert_ok(send_back(p, NULL, "a", CBT_FORCE));
        assert_same_disk(p->source.volume, p->replica.volume);
        assert_string_equal(checkpoints_of(p->source.volume), "a");
        assert_string_equal(holds_of(p->source.volume), in_realm ? "" : "tape@a");
        pair_free(p);
    }
}

static void a_restore_that_was_cut_resumes_without_force(void **state)
{
    (void)state;
    struct pair *p = pair_new(4 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    write_random(p->source.volume, &p->rng, 4 * MIB, 0);
    const char *id = replicate_and_wreck(p);
    struct wire wire = wire_send(p->replica.volume, NULL, id, (cbt_send_options){0});
    assert_code(CBT_E_TRANSPORT,
                wire_receive(wire_cut(wire, 3 * MIB), p->source.volume, CBT_FORCE));
    wire_free(&wire);

    char token[CBT_TOKEN_SIZE], pasted[2 * CBT_TOKEN_SIZE];
    assert_ok(cbt_receive_get_token(p->source.volume, token));
    snprintf(pasted, sizeof pasted, "\xef\xbb\xbf \"CBT%.60s\r\n  %s\"\r\n", token + 3, token + 63);
    wire = wire_send(p->replica.volume, NULL, NULL, (cbt_send_options){.token = pasted});
    assert_in_range(wire.length, MIB, 3 * MIB);
    assert_ok(wire_receive(wire, p->source.volume, 0));
    assert_replicated(p->replica.volume, p->source.volume, id);
    wire_free(&wire);
    pair_free(p);
}

static void a_change_that_tracking_missed_is_not_taken_for_the_checkpoint(void **state)
{
    static const uint64_t places[] = {3 * BLOCK, 40 * BLOCK}; /* in data, and in zeros */
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        require(!pair_setup(state));
        struct pair *p = *state;
        checkpoint(p->source.volume, "a");
        assert_ok(copy_over(p, NULL, "a", 0));
        host_rot(&p->replica, places[i]);
        assert_code(CBT_E_MISMATCH, copy_over(p, NULL, "a", 0));
        assert_code(CBT_E_MISMATCH, copy_over(p, NULL, "a", CBT_FORCE));
        assert_message("reset the volume, and force a full stream");
        assert_ok(cbt_volume_reset(p->replica.volume));
        assert_ok(copy_over(p, NULL, "a", CBT_FORCE));
        assert_replicated(p->source.volume, p->replica.volume, "a");
        pair_free(p);
    }
}

struct asking {
    int answer;
    unsigned calls;
};

static int answer(void *user, const char *volume)
{
    struct asking *asking = user;
    assert_string_equal(volume, "vda");
    asking->calls++;
    return asking->answer;
}

static int deliver_asking(struct pair *p, bool by_step, uint32_t flags, struct asking *asking)
{
    struct wire wire = wire_send(p->source.volume, NULL, "a", (cbt_send_options){0});
    cbt_transport *transport = by_step ? host_connect(&p->replica) : wire_open(&wire);
    cbt_job_options job = {
        .struct_size = sizeof job, .flags = flags, .overwriting = answer, .user = asking};
    cbt_receive_options receive = {
        .struct_size = sizeof receive, .flags = flags, .overwriting = answer, .user = asking};
    int rc = by_step ? cbt_replica_step(p->source.volume, "job", NULL, "a", transport, &job)
                     : cbt_receive(p->replica.volume, transport, &receive, NULL);
    cbt_transport_close(transport);
    wire_free(&wire);
    return rc;
}

static void the_host_is_asked_before_data_without_a_checkpoint_goes(void **state)
{
    enum { AGREED, FORCED, ZEROS, CASES };
    for (int round = 0; round < 2 * CASES; round++) {
        require(!pair_setup(state));
        struct pair *p = *state;
        bool by_step = round % 2;
        struct asking asking = {.answer = 1};
        checkpoint(p->source.volume, "a");
        assert_ok(write_fill(p->replica.volume, 0, DISK_SIZE - 1, 0));
        assert_ok(write_fill(p->replica.volume, 7, 1, DISK_SIZE - 1));
        assert_code(CBT_E_EXISTS, deliver_asking(p, by_step, 0, &asking));
        assert_filled(p->replica.volume, NULL, 7, 1, DISK_SIZE - 1);

        asking = (struct asking){.answer = round / 2 != AGREED};
        if (round / 2 == ZEROS)
            assert_ok(write_fill(p->replica.volume, 0, 1, DISK_SIZE - 1));
        assert_ok(deliver_asking(p, by_step, round / 2 == FORCED ? CBT_FORCE : 0, &asking));
        assert_int_equal(asking.calls, round / 2 == AGREED);
        assert_replicated(p->source.volume, p->replica.volume, "a");
        pair_free(p);
    }
}

static void a_realm_without_volumes_is_not_replicated(void **state)
{
    struct pair *p = *state;
    cbt_transport *transport = host_connect(&p->replica);
    assert_ok(cbt_realm_create(p->source.store, "/empty"));
    assert_code(CBT_E_NOT_FOUND, cbt_replicate_realm(p->source.store, "/empty", p->source.volumes,
                                                     1, "job", transport, NULL));
    cbt_transport_close(transport);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_wrecked_source_is_restored_by_force_alone),
        pair_test(a_chain_of_streams_restores_a_source_that_kept_no_data),
        pair_test(a_replica_that_was_taken_back_goes_forward_again),
        cmocka_unit_test(a_held_or_shared_checkpoint_stays_while_the_disk_is_restored),
        cmocka_unit_test(a_restore_that_was_cut_resumes_without_force),
        cmocka_unit_test(a_change_that_tracking_missed_is_not_taken_for_the_checkpoint),
        cmocka_unit_test(the_host_is_asked_before_data_without_a_checkpoint_goes),
        pair_test(a_realm_without_volumes_is_not_replicated),
    };
    return run_tests_matching(tests, argc, argv);
}
