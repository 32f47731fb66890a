/* Steps that compare, and send only what the receiver lacks. */
#include "replica/wire.h"

#include "replica/jobs/sums.h"

#define GRAIN (32 * KIB)
#define SIZE (2 * MIB + 300)

static struct pair *replicated_pair(uint64_t size, uint32_t replica_block_size)
{
    struct pair *p = pair_new(size, (cbt_volume_options){0},
                              (cbt_volume_options){.block_size = replica_block_size});
    write_random(p->source.volume, &p->rng, size, 0);
    assert_ok(replicate(p, 0, 0, NULL));
    return p;
}

/* The replica has taken over, and sends back. */
static void swap_sides(struct pair *p)
{
    struct host old = p->source;
    p->source = p->replica;
    p->replica = old;
}

static int delete_one(void *user, const cbt_checkpoint_info *info)
{
    return cbt_checkpoint_delete(user, info->id, NULL);
}

enum loss { SOURCE_RESET, REPLICA_RESET, NOTHING_IN_COMMON, COPIED_BY_HAND, LOSSES };

static void lose(struct pair *p, enum loss loss)
{
    cbt_volume *volume =
        loss == SOURCE_RESET || loss == NOTHING_IN_COMMON ? p->source.volume : p->replica.volume;
    if (loss == SOURCE_RESET || loss == REPLICA_RESET) {
        assert_ok(cbt_volume_reset(volume));
        return;
    }
    assert_ok(cbt_replica_forget(volume, "job"));
    assert_ok(cbt_checkpoint_list(volume, delete_one, volume));
}

static void whatever_was_lost_only_what_differs_is_sent(void **state)
{
    (void)state;
    static const uint32_t reasons[] = {CBT_FULL_UNTRACKED, CBT_FULL_NO_BASE, CBT_FULL_NO_COMMON,
                                       CBT_FULL_FIRST};
    for (enum loss loss = SOURCE_RESET; loss < LOSSES; loss++) {
        struct pair *p = replicated_pair(SIZE, 0);
        struct outcome outcome;
        host_rot(&p->source, 5);
        host_rot(&p->source, SIZE - 1);
        host_rot(&p->replica, MIB);
        lose(p, loss);
        assert_ok(replicate(p, loss == REPLICA_RESET ? CBT_FORCE : 0, 0, &outcome));
        assert_same_disk(p->source.volume, p->replica.volume);
        assert_int_equal(outcome.full_reason, reasons[loss]);
        assert_int_equal(outcome.stream.data_bytes, 2 * GRAIN + 300);
        assert_int_equal(outcome.matched_bytes, SIZE - outcome.stream.data_bytes);
        assert_in_range(outcome.stream.stream_bytes, 2 * GRAIN, 2 * GRAIN + 4 * KIB);
        pair_free(p);
    }
}

static void a_failback_compares_only_what_either_side_wrote(void **state)
{
    (void)state;
    struct pair *p = replicated_pair(SIZE, 0);
    struct outcome outcome;
    uint8_t same[BLOCK];
    write_random(p->source.volume, &p->rng, 1, 7 * BLOCK);
    assert_ok(cbt_read(p->source.volume, same, BLOCK, MIB));
    assert_ok(cbt_write(p->source.volume, same, BLOCK, MIB, 0));
    write_random(p->replica.volume, &p->rng, 2 * BLOCK, 100 * BLOCK);
    swap_sides(p);
    checkpoint(p->source.volume, "back");
    assert_code(CBT_E_DIVERGED, step_to(p, NULL, "back", 0, NULL));
    assert_ok(step_to(p, NULL, "back", CBT_FORCE, &outcome));
    assert_replicated(p->source.volume, p->replica.volume, "back");
    assert_int_equal(outcome.stream.data_bytes, 3 * BLOCK);
    assert_int_equal(outcome.matched_bytes, BLOCK);
    require(!outcome.full_reason && !(outcome.stream.flags & CBT_STREAM_FULL) && *outcome.low);

    swap_sides(p);
    write_random(p->source.volume, &p->rng, 1, 0);
    assert_ok(replicate(p, CBT_VERIFY, 0, &outcome));
    assert_int_equal(outcome.stream.data_bytes, BLOCK);
    pair_free(p);
}

static void change_at_random(struct pair *p, cbt_volume *volume)
{
    uint64_t size = volume_info_of(volume).size;
    /* More extents than one answer holds. */
    for (uint64_t at = rng_below(&p->rng, 8 * KIB), many = rng_one_in(&p->rng, 2);
         many && at < size; at += 1500)
        write_random(volume, &p->rng, 1, at);
    if (rng_one_in(&p->rng, 2))
        assert_ok(cbt_discard(volume, size / 4, rng_below(&p->rng, size / 2), 0));
    while (rng_one_in(&p->rng, 3))
        assert_ok(cbt_volume_resize(volume, SIZE / 2 + rng_below(&p->rng, SIZE)));
    scribble(volume, &p->rng);
    if (rng_one_in(&p->rng, 6)) {
        assert_ok(cbt_volume_reset(volume));
    }
}

static int drop_data(void *user, const cbt_checkpoint_info *info)
{
    return info->flags & CBT_CHECKPOINT_HAS_DATA ? cbt_checkpoint_delete_data(user, info->id) : 0;
}

static void sides_that_drift_apart_converge_through_broken_links(void **state)
{
    (void)state;
    struct pair *p = replicated_pair(SIZE, 512);
    for (unsigned round = 0; round < test_amount(24, 6); round++) {
        test_note("round %u", round);
        if (rng_one_in(&p->rng, 2))
            swap_sides(p);
        assert_ok(cbt_replica_forget(p->replica.volume, "job"));
        assert_ok(cbt_checkpoint_list(p->replica.volume, drop_data, p->replica.volume));
        change_at_random(p, p->source.volume);
        change_at_random(p, p->replica.volume);
        for (int rc = 1; rc;) {
            struct breaker breaker = {.how = BREAK_HALFWAY,
                                      .at = 20 + (unsigned)rng_below(&p->rng, 150)};
            cbt_transport *transport = breaker_open(&breaker, host_connect(&p->replica));
            cbt_job_options options =
                job_options(CBT_FORCE | (round % 2 ? CBT_COMPRESS : 0), 0, NULL);
            rc = cbt_replicate(p->source.volume, "job", transport, &options);
            require(!rc || (breaker.hit && cbt_error_is_retryable(rc)));
            cbt_transport_close(transport);
        }
        assert_same_disk(p->source.volume, p->replica.volume);
    }
    pair_free(p);
}

#define LARGE (56 * MIB)

static int stop_late(void *user, uint64_t done, uint64_t total)
{
    (void)user, (void)total;
    return done > 40 * MIB;
}

static void a_comparison_that_found_nothing_still_resumes(void **state)
{
    (void)state;
    struct pair *p = replicated_pair(LARGE, 0);
    struct outcome outcome;
    host_rot(&p->source, LARGE - 1);
    assert_ok(cbt_volume_reset(p->source.volume));
    checkpoint(p->source.volume, "b");
    cbt_transport *transport = host_connect(&p->replica);
    cbt_job_options options = {.struct_size = sizeof options, .progress = stop_late};
    assert_code(CBT_E_CANCELLED,
                cbt_replica_step(p->source.volume, "job", NULL, "b", transport, &options));
    cbt_transport_close(transport);
    assert_ok(step_to(p, NULL, "b", 0, &outcome));
    /* The last request told the receiver how far it had come, and was four batches ahead of that.
     */
    assert_int_equal(outcome.stream.resumed_at, 24 * MIB);
    assert_int_equal(outcome.matched_bytes, LARGE - 24 * MIB - GRAIN);
    assert_replicated(p->source.volume, p->replica.volume, "b");
    pair_free(p);
}

static void the_smallest_socket_buffers_carry_it(void **state)
{
    (void)state;
    struct pair *p = replicated_pair(LARGE, 0);
    for (uint64_t at = 0; at < LARGE; at += 2 * MIB)
        host_rot(&p->source, at);
    assert_ok(cbt_volume_reset(p->source.volume));
    cbt_transport *transport = wire_connect(host_serve_options(&p->replica), 1);
    assert_ok(cbt_replicate(p->source.volume, "job", transport, NULL));
    cbt_transport_close(transport);
    assert_same_disk(p->source.volume, p->replica.volume);
    pair_free(p);
}

static void a_sum_depends_on_its_key_and_each_key_is_new(void **state)
{
    (void)state;
    static const uint8_t zeros[GRAIN];
    struct sum_key keys[2];
    uint8_t sums[2][SUM_SIZE];
    for (size_t length = 1; length <= GRAIN; length *= 2) {
        for (int i = 0; i < 2; i++) {
            assert_ok(sum_key_generate(&keys[i]));
            sum_of(&keys[i], zeros, length, sums[i]);
        }
        require(memcmp(sums[0], sums[1], 8) != 0 && memcmp(sums[0] + 8, sums[1] + 8, 8) != 0);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(whatever_was_lost_only_what_differs_is_sent),
        cmocka_unit_test(a_failback_compares_only_what_either_side_wrote),
        cmocka_unit_test(sides_that_drift_apart_converge_through_broken_links),
        cmocka_unit_test(a_comparison_that_found_nothing_still_resumes),
        cmocka_unit_test(the_smallest_socket_buffers_carry_it),
        cmocka_unit_test(a_sum_depends_on_its_key_and_each_key_is_new),
    };
    return run_tests_matching(tests, argc, argv);
}
