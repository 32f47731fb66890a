/* Breaks the transport at every read and write, in every way, with and without a pruner. */
#include "replica/wire.h"

static int try_to_delete(void *user, const cbt_checkpoint_info *info)
{
    /* Without any cursor the next copy is rightly full, which would hide a lost base. */
    if (strcmp(info->id, CBT_CURSOR_PREFIX "job") == 0)
        return 0;
    int rc = cbt_checkpoint_delete(user, info->id, NULL);
    if (rc == CBT_E_HELD && (info->flags & CBT_CHECKPOINT_HAS_DATA))
        rc = cbt_checkpoint_delete_data(user, info->id);
    return rc == CBT_E_HELD ? 0 : rc;
}

static void prune_all_it_can(void *user)
{
    struct pair *p = user;
    assert_ok(cbt_checkpoint_list(p->source.volume, try_to_delete, p->source.volume));
    assert_ok(cbt_checkpoint_list(p->replica.volume, try_to_delete, p->replica.volume));
}

/* False once the breaker's moment lies past the end of the run. */
static bool run_broken(struct pair *p, struct breaker breaker, uint32_t flags)
{
    test_note("breakage %d at operation %u", breaker.how, breaker.at);
    cbt_transport *transport = breaker_open(&breaker, host_connect(&p->replica));
    cbt_job_options options = job_options(flags, 2, NULL);
    int rc = cbt_replicate(p->source.volume, "job", transport, &options);
    /* A damaged greeting cannot be told from a peer of another kind. */
    bool greeting = breaker.how == BREAK_FLIP && rc == CBT_E_STREAM;
    if (rc && !(breaker.hit && (cbt_error_is_retryable(rc) || greeting)))
        assert_ok(rc);
    require(rc || !breaker.hit || breaker.how == BREAK_FLIP);
    cbt_transport_close(transport);
    return breaker.hit;
}

static void converge(struct pair *p, uint32_t flags)
{
    struct outcome outcome;
    scribble(p->source.volume, &p->rng);
    assert_ok(replicate(p, flags, 2, &outcome));
    assert_int_equal(outcome.full_reason, CBT_FULL_NONE);
    assert_job_finished(&p->source, &p->replica);
    assert_in_range(count_words(checkpoints_of(p->replica.volume)), 1, 2);
}

static void break_everywhere(struct pair *p, struct breaker breaker, uint32_t flags)
{
    assert_ok(replicate(p, 0, 2, NULL));
    for (bool hit = true; hit; breaker.at += stride(1, 3)) {
        scribble(p->source.volume, &p->rng);
        if (flags & CBT_REPAIR)
            host_rot(&p->replica, rng_below(&p->rng, DISK_SIZE));
        hit = run_broken(p, breaker, flags);
        converge(p, flags);
    }
    require(breaker.at > 20);
}

static void an_incremental_run_converges_after_any_break(void **state)
{
    struct pair *p = *state;
    for (enum breakage how = BREAK_BEFORE; how < BREAKAGES; how++)
        break_everywhere(p, (struct breaker){.how = how}, 0);
}

static void it_converges_while_a_pruner_deletes_all_it_can(void **state)
{
    struct pair *p = *state;
    break_everywhere(
        p, (struct breaker){.how = BREAK_AFTER, .before_each = prune_all_it_can, .user = p}, 0);
}

static void a_repair_converges_after_any_break(void **state)
{
    struct pair *p = *state;
    break_everywhere(p, (struct breaker){.how = BREAK_AFTER}, CBT_REPAIR);
}

static void a_first_copy_of_several_frames_converges_after_any_break(void **state)
{
    (void)state;
    bool hit = true;
    for (unsigned at = 0; hit; at += stride(1, 7)) {
        struct pair *p =
            pair_new(MIB + 4 * BLOCK, (cbt_volume_options){0}, (cbt_volume_options){0});
        write_random(p->source.volume, &p->rng, MIB + 2 * BLOCK, BLOCK);
        write_random(p->replica.volume, &p->rng, 2 * BLOCK, 0);
        hit = run_broken(p, (struct breaker){.how = BREAK_HALFWAY, .at = at}, 0);
        scribble(p->source.volume, &p->rng);
        assert_ok(replicate(p, 0, 2, NULL));
        assert_job_finished(&p->source, &p->replica);
        pair_free(p);
    }
}

static void two_breaks_in_a_row_converge_too(void **state)
{
    struct pair *p = *state;
    assert_ok(replicate(p, 0, 2, NULL));
    for (unsigned round = 0; round < test_amount(60, 10); round++) {
        for (int i = 0; i < 2; i++) {
            scribble(p->source.volume, &p->rng);
            run_broken(
                p,
                (struct breaker){.how = BREAK_BEFORE + (unsigned)rng_below(&p->rng, BREAKAGES - 1),
                                 .at = (unsigned)rng_below(&p->rng, 70)},
                0);
        }
        converge(p, 0);
    }
}

static int replicate_root(struct pair *p, struct breaker *breaker)
{
    cbt_transport *transport = breaker_open(breaker, host_connect(&p->replica));
    cbt_job_options options = job_options(0, 1, NULL);
    int rc =
        cbt_replicate_realm(p->source.store, "/", p->source.volumes, 2, "job", transport, &options);
    cbt_transport_close(transport);
    return rc;
}

static int is_on_both(void *user, const cbt_checkpoint_info *info)
{
    cbt_checkpoint_info other = {.struct_size = sizeof other};
    return cbt_checkpoint_get_info(user, info->id, &other) == 0;
}

static void a_realm_keeps_a_coherent_set_through_any_break(void **state)
{
    struct pair *p = *state;
    cbt_volume **replicas = p->replica.volumes;
    host_add(&p->source, DISK_SIZE, (cbt_volume_options){0});
    host_add(&p->replica, DISK_SIZE, (cbt_volume_options){0});
    assert_ok(replicate_root(p, &(struct breaker){0}));
    struct breaker breaker = {.hit = true};
    for (unsigned at = 0; breaker.hit; at += stride(1, 5)) {
        test_note("broken at operation %u", at);
        for (int i = 0; i < 2; i++)
            scribble(p->source.volumes[i], &p->rng);
        breaker = (struct breaker){.how = BREAK_AFTER, .at = at};
        int rc = replicate_root(p, &breaker);
        assert_code(breaker.hit ? CBT_E_TRANSPORT : 0, rc);
        assert_int_equal(cbt_checkpoint_list(replicas[0], is_on_both, replicas[1]), 1);
        assert_ok(replicate_root(p, &(struct breaker){0}));
        assert_job_finished(&p->source, &p->replica);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(an_incremental_run_converges_after_any_break),
        pair_test(it_converges_while_a_pruner_deletes_all_it_can),
        pair_test(a_repair_converges_after_any_break),
        cmocka_unit_test(a_first_copy_of_several_frames_converges_after_any_break),
        pair_test(two_breaks_in_a_row_converge_too),
        pair_test(a_realm_keeps_a_coherent_set_through_any_break),
    };
    return run_tests_matching(tests, argc, argv);
}
