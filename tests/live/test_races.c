/*
 * The rarer operations, all at once. Whatever else happens, checkpoint "base" must read as it was,
 * and every block that no longer does so on the live disk must be in the diff from it.
 */
#include "support/helpers.h"

#include <stdatomic.h>

#define BLOCKS 96
#define PIECE (3 * BLOCK)

struct storm {
    struct fixture *f;
    bool may_lose_data;
    atomic_bool stop;
    atomic_uint_least64_t seed;
    uint8_t base[BLOCKS * BLOCK];
};

/* Whether the call succeeded. It may fail with `allowed`, or for want of space if that is short. */
static bool went_well(const struct storm *storm, int rc, int allowed)
{
    if (rc != allowed && !(storm->may_lose_data && (rc == CBT_E_NO_DATA || rc == CBT_E_NO_SPACE)))
        assert_ok(rc);
    return rc == 0;
}

static uint64_t pick_offset(struct rng *rng)
{
    return rng_below(rng, BLOCKS * BLOCK - PIECE);
}

static void *run_writer(void *user)
{
    struct storm *storm = user;
    struct rng rng = {storm->seed++};
    cbt_volume *volume = storm->f->volume;
    for (; !storm->stop; usleep(1)) {
        uint64_t length = 1 + rng_below(&rng, PIECE);
        uint64_t offset = pick_offset(&rng);
        int value = (int)rng_below(&rng, 8);
        int rc = value ? write_fill(volume, value, length, offset)
                       : cbt_discard(volume, length, offset, 0);
        if (rc != CBT_E_RANGE && rc != CBT_E_UNFINISHED)
            assert_ok(rc);
    }
    return NULL;
}

static void *run_reader(void *user)
{
    struct storm *storm = user;
    struct rng rng = {storm->seed++};
    uint8_t bytes[PIECE];
    for (; !storm->stop; usleep(1)) {
        uint64_t offset = pick_offset(&rng);
        if (went_well(storm, cbt_checkpoint_read(storm->f->volume, "base", bytes, PIECE, offset),
                      0))
            require(memcmp(bytes, storm->base + offset, PIECE) == 0);
    }
    return NULL;
}

/* It rewrites the bytes that are there, so that the view must go on reading as the checkpoint. */
static void *run_viewer(void *user)
{
    struct storm *storm = user;
    struct rng rng = {storm->seed++};
    uint8_t bytes[PIECE];
    cbt_device *view;
    while (!storm->stop &&
           went_well(storm,
                     cbt_checkpoint_open_view(storm->f->volume, "base", CBT_VIEW_WRITABLE, &view),
                     0)) {
        uint64_t offset = pick_offset(&rng);
        went_well(storm,
                  cbt_device_write(view, storm->base + offset + 1, BLOCK, offset + 1, 0, NULL), 0);
        if (went_well(storm, cbt_device_read(view, bytes, PIECE, offset), 0))
            require(memcmp(bytes, storm->base + offset, PIECE) == 0);
        cbt_device_close(view);
        usleep(2000);
    }
    return NULL;
}

/* The disk at `id` is the base's wherever the diff between them has no bit. */
static void check_against_base(struct storm *storm, const char *id)
{
    cbt_volume *volume = storm->f->volume;
    uint64_t blocks = checkpoint_info_of(volume, id).volume_size / BLOCK;
    uint8_t bits[BLOCKS / 8];
    uint8_t bytes[BLOCK];
    cbt_diff_result result = {.struct_size = sizeof result};
    assert_ok(cbt_changed_bitmask(volume, "base", id, 0, bits, blocks, NULL, &result));
    require(result.exact);
    for (uint64_t block = 0; block < blocks; block++) {
        if (!(bits[block / 8] >> block % 8 & 1) &&
            went_well(storm, cbt_checkpoint_read(volume, id, bytes, BLOCK, block * BLOCK), 0))
            require(memcmp(bytes, storm->base + block * BLOCK, BLOCK) == 0);
    }
}

static void control_once(struct storm *storm, struct rng *rng, const char *id)
{
    cbt_volume *volume = storm->f->volume;
    assert_ok(cbt_checkpoint_create(volume, id,
                                    SIZED(cbt_checkpoint_options, .drain_timeout_ms = 60000)));
    check_against_base(storm, id);
    assert_ok(cbt_volume_resize(volume, BLOCK + pick_offset(rng)));
    went_well(storm, cbt_checkpoint_release_data(volume, id, PIECE, pick_offset(rng)), CBT_E_RANGE);
    if (rng_one_in(rng, 4) && !went_well(storm, cbt_checkpoint_rollback(volume, "base", NULL), 0))
        assert_ok(cbt_volume_accept_unfinished(volume));
    if (rng_one_in(rng, 4))
        assert_ok(cbt_store_verify(storm->f->store, NULL));
    assert_ok(cbt_checkpoint_delete(volume, id, NULL));
}

static void run_storm(struct storm *storm, struct rng *rng)
{
    static void *(*const jobs[])(void *) = {run_writer, run_writer, run_reader, run_viewer};
    pthread_t threads[COUNT_OF(jobs)];
    cbt_volume *volume = storm->f->volume;
    storm->stop = false;
    storm->seed = rng_next(rng);
    rng_fill(rng, storm->base, sizeof storm->base);
    assert_ok(cbt_volume_resize(volume, sizeof storm->base));
    assert_ok(cbt_write(volume, storm->base, sizeof storm->base, 0, 0));
    create(volume, "base");
    for (size_t i = 0; i < COUNT_OF(jobs); i++)
        threads[i] = start_thread(jobs[i], storm);
    for (char id[] = "a"; id[0] < 'g'; id[0]++)
        control_once(storm, rng, id);
    storm->stop = true;
    for (size_t i = 0; i < COUNT_OF(jobs); i++)
        join_thread(threads[i]);
    assert_ok(cbt_checkpoint_delete(volume, "base", NULL));
    assert_ok(cbt_history_prune(volume, INT64_MAX));
}

static void run_storms(struct fixture *f, uint32_t chunk_size, uint64_t pool_limit)
{
    static struct storm storm;
    struct rng rng = {test_seed()};
    storm.f = f;
    storm.may_lose_data = pool_limit != 0;
    f->options.flags |= CBT_STORE_THREADS;
    f->options.settle_ms = 1;
    fixture_reopen(f);
    fixture_add(f, memory_device_new(BLOCK), SIZED(cbt_volume_options, .chunk_size = chunk_size));
    limit_pool(f, pool_limit);
    for (unsigned i = 0; i < test_amount(40, 8); i++)
        run_storm(&storm, &rng);
    maintain(f);
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
}

static void resizes_rollbacks_releases_and_views_leave_a_checkpoint_whole(void **state)
{
    struct fixture *f = *state;
    run_storms(f, 0, 0);
}

static void the_same_holds_with_large_chunks(void **state)
{
    struct fixture *f = *state;
    run_storms(f, 4 * BLOCK, 0);
}

static void a_pool_that_overflows_meanwhile_gives_errors_and_never_wrong_data(void **state)
{
    struct fixture *f = *state;
    run_storms(f, 0, BLOCKS * BLOCK * 3 / 4);
    require(store_stats_of(f).checkpoints_lost > 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        store_test(resizes_rollbacks_releases_and_views_leave_a_checkpoint_whole),
        store_test(the_same_holds_with_large_chunks),
        store_test(a_pool_that_overflows_meanwhile_gives_errors_and_never_wrong_data),
    };
    return run_tests_matching(tests, argc, argv);
}
