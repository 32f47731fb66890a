/* Power cuts in work that only a large workload reaches: many transactions, or a full journal. */
#include "harness/cuts.h"
#include "harness/host.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>

/* A stripe in each tile, of every other block: dense enough that its record takes pages. */
#define TILES 400U
#define TILE_BYTES (256 * MIB)
#define STRIPE_WRITES 4200U

static void write_stripes(struct host *host, uint64_t shift)
{
    struct rng rng = {test_seed()};
    for (uint64_t tile = 0; tile < TILES; tile++) {
        for (uint64_t i = 0; i < STRIPE_WRITES; i++) {
            cbt_ticket ticket;
            uint64_t block = i * 15 + 2 * rng_below(&rng, 6) + shift;
            assert_ok(cbt_write_begin(host->volume, FIXTURE_BLOCK,
                                      tile * TILE_BYTES + block * FIXTURE_BLOCK, 0, &ticket));
            assert_ok(cbt_write_end(host->volume, &ticket));
        }
    }
}

static bool exists(const struct host *host, const char *id)
{
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    return cbt_checkpoint_get_info(host->volume, id, &info) == 0;
}

/* Nothing but the stripes was written, so an exact diff of their size is the stripes. */
static void expect_stripes(const struct host *host, const char *high, uint64_t count, bool exact)
{
    uint64_t bytes = count * TILES * STRIPE_WRITES * FIXTURE_BLOCK;
    cbt_diff_result result = host_diff(host, "a", high);
    require(result.exact ? result.bytes == bytes : !exact && result.bytes >= bytes);
}

static void a_cut_and_a_merge_of_many_transactions_lose_nothing(void **state)
{
    (void)state;
    struct host host, after;
    host_start(&host, 0);
    assert_ok(create_typed(host.volume, "a", CBT_CHECKPOINT_NO_DATA));
    write_stripes(&host, 0);
    assert_ok(create_typed(host.volume, "b", CBT_CHECKPOINT_NO_DATA));
    write_stripes(&host, 1);
    uint64_t from = sim_position(host.sim);
    assert_ok(create_typed(host.volume, "c", CBT_CHECKPOINT_NO_DATA));
    uint64_t created = sim_position(host.sim);
    assert_ok(cbt_checkpoint_delete(host.volume, "b", NULL));
    assert_ok(cbt_store_maintain(host.store, CBT_MAINTAIN_ALL, NULL));
    sim_stop(host.sim);

    uint64_t end = sim_position(host.sim), cuts = test_amount(16, 2);
    for (uint64_t i = 0; i <= cuts; i++) {
        uint64_t position = from + (end - from) * i / cuts;
        describe_run("a cut at %" PRIu64, position);
        host_cut(&after, &host, position, test_seed() + i);
        require(position < created || exists(&after, "c"));
        if (exists(&after, "b"))
            expect_stripes(&after, "b", 1, true);
        assert_ok(cbt_store_maintain(after.store, CBT_MAINTAIN_ALL, NULL));
        if (exists(&after, "c"))
            expect_stripes(&after, "c", 2, true);
        expect_stripes(&after, NULL, 2, position == end);
        assert_ok(cbt_store_verify(after.store, NULL));
        host_close(&after);
    }
    host_close(&host);
}

/* More chunks than the journal has entries, and no background work to empty it. */
#define DISK_SIZE (10 * MIB)
#define STEP (100 * KIB)

static void copies_survive_the_journal_coming_round(void **state)
{
    (void)state;
    struct host host, after;
    struct rng rng = {test_seed()};
    host_start(&host, DISK_SIZE);
    assert_ok(cbt_checkpoint_create(host.volume, "a", NULL));
    uint64_t from = 0;
    for (uint64_t at = 0; at + STEP <= DISK_SIZE; at += STEP) {
        assert_ok(write_fill(host.volume, 2, STEP, at));
        if (at < DISK_SIZE * 3 / 4)
            from = sim_position(host.sim);
    }
    sim_stop(host.sim);
    for (unsigned i = 0; i < test_amount(12, 2); i++) {
        uint64_t end = sim_position(host.sim);
        uint64_t position = i ? from + rng_below(&rng, end - from) : end;
        describe_run("a cut at %" PRIu64, position);
        host_cut(&after, &host, position, i % 2 ? rng_next(&rng) : DISKS_KEEP_ALL);
        assert_filled(after.volume, "a", 1, DISK_SIZE, 0);
        host_close(&after);
    }
    host_close(&host);
}

#define WRITERS 4
#define SMALL (8 * KIB)

struct overwriting {
    cbt_volume *volume;
    _Atomic uint64_t next;
};

static void *overwrite_in_small_pieces(void *argument)
{
    struct overwriting *job = argument;
    for (uint64_t at; (at = atomic_fetch_add(&job->next, SMALL)) < DISK_SIZE / 2;)
        assert_ok(write_fill(job->volume, 2, SMALL, at));
    return NULL;
}

static void zeros_written_ahead_never_cover_a_copy(void **state)
{
    (void)state;
    struct host host, after;
    struct rng rng = {test_seed()};
    pthread_t writers[WRITERS];
    host_start(&host, DISK_SIZE / 2);
    assert_ok(cbt_checkpoint_create(host.volume, "a", NULL));
    struct overwriting job = {.volume = host.volume};
    for (size_t i = 0; i < WRITERS; i++)
        assert_ok(pthread_create(&writers[i], NULL, overwrite_in_small_pieces, &job));
    for (size_t i = 0; i < WRITERS; i++)
        assert_ok(pthread_join(writers[i], NULL));
    sim_stop(host.sim);
    assert_filled(host.volume, "a", 1, DISK_SIZE / 2, 0);
    for (unsigned i = 0; i < test_amount(8, 2); i++) {
        uint64_t end = sim_position(host.sim), position = end - rng_below(&rng, end / 2);
        describe_run("a cut at %" PRIu64, position);
        host_cut(&after, &host, position, i % 2 ? rng_next(&rng) : DISKS_KEEP_ALL);
        assert_filled(after.volume, "a", 1, DISK_SIZE / 2, 0);
        host_close(&after);
    }
    host_close(&host);
}

/* Ids are reserved in batches, and a write carries the next one before any commit has named it. */
static void commit_ids_are_never_used_twice(void **state)
{
    (void)state;
    struct host host, after;
    host_start(&host, 0);
    for (unsigned i = 0; i < 1100; i++) {
        char id[16];
        snprintf(id, sizeof id, "%u", i);
        assert_ok(create_typed(host.volume, id, CBT_CHECKPOINT_LIGHT));
    }
    sim_stop(host.sim);
    host_cut(&after, &host, sim_position(host.sim), SIM_DROP_ALL);
    require(volume_info_of(after.volume).commit_id > volume_info_of(host.volume).commit_id);
    host_close(&after);
    host_close(&host);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cut_and_a_merge_of_many_transactions_lose_nothing),
        cmocka_unit_test(copies_survive_the_journal_coming_round),
        cmocka_unit_test(zeros_written_ahead_never_cover_a_copy),
        cmocka_unit_test(commit_ids_are_never_used_twice),
    };
    return run_tests_matching(tests, argc, argv);
}
