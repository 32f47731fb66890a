/* What tracking costs on a 1 TiB volume: commits while it runs, and blocks after a power cut. */
#include "harness/host.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define BLOCK FIXTURE_BLOCK
#define WRITES 100000U
#define COMMITS_MAX 100

static uint64_t commits_before;

static uint64_t commits(const struct host *host)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(host->store, &stats));
    return stats.metadata_commits;
}

static int set_up(void **state)
{
    struct host *host = *state = test_zalloc(sizeof *host);
    host_start(host, 0);
    assert_ok(create_typed(host->volume, "base", CBT_CHECKPOINT_NO_DATA));
    commits_before = commits(host);
    return 0;
}

static int tear_down(void **state)
{
    host_close(*state);
    free(*state);
    return 0;
}

/* With background work in between, as a real host would. */
static void write_range(struct host *host, uint64_t length, uint64_t offset)
{
    static uint8_t data[MIB];
    static unsigned writes;
    assert_ok(cbt_write(host->volume, data, length, offset, 0));
    if (++writes % 1024 == 0)
        assert_ok(cbt_store_maintain(host->store, 0, NULL));
}

static void write_randomly(struct host *host, cbt_extent range)
{
    struct rng rng = {test_seed()};
    for (unsigned i = 0; i < WRITES; i++)
        write_range(host, BLOCK, range.offset + rng_below(&rng, range.length / BLOCK) * BLOCK);
}

static void write_in_order(struct host *host, cbt_extent range, uint64_t step)
{
    for (uint64_t at = 0; at + step <= range.length; at += step)
        write_range(host, step, range.offset + at);
}

static void expect_few_commits(const struct host *host)
{
    printf("%" PRIu64 " commits\n", commits(host) - commits_before);
    require(commits(host) - commits_before <= COMMITS_MAX);
}

static void random_writes_over_the_disk_take_few_commits(void **state)
{
    write_randomly(*state, (cbt_extent){0, TIB});
    expect_few_commits(*state);
}

static void sequential_writes_take_few_commits(void **state)
{
    write_in_order(*state, (cbt_extent){0, 100 * GIB}, 128 * KIB);
    expect_few_commits(*state);
}

static cbt_diff_result open_diff_after_a_cut(const struct host *host)
{
    struct host after;
    host_cut(&after, host, sim_position(host->sim), SIM_DROP_ALL);
    cbt_diff_result result = host_diff(&after, "base", NULL);
    host_close(&after);
    return result;
}

/* It begins off every boundary, and lies across the middle of the disk. */
static cbt_extent one_percent(void)
{
    return (cbt_extent){TIB / 2 - 3 * GIB - 5 * BLOCK, TIB / 100 / BLOCK * BLOCK};
}

static void expect_a_small_diff(const struct host *host)
{
    cbt_diff_result after = open_diff_after_a_cut(host);
    printf("%.2f%% of the disk\n", 100.0 * (double)after.bytes / (double)TIB);
    require(after.bytes >= host_diff(host, "base", NULL).bytes && after.bytes < TIB / 100 * 3);
    require(!after.exact);
}

static void a_cut_adds_little_to_random_writes_in_one_place(void **state)
{
    write_randomly(*state, one_percent());
    expect_a_small_diff(*state);
}

static void a_cut_adds_little_to_sequential_writes_in_one_place(void **state)
{
    write_in_order(*state, one_percent(), MIB);
    expect_a_small_diff(*state);
}

static void a_cut_adds_little_once_a_wide_workload_has_narrowed(void **state)
{
    struct host *host = *state;
    struct rng rng = {test_seed()};
    for (unsigned i = 0; i < 2000; i++)
        write_range(host, BLOCK, rng_below(&rng, TIB / BLOCK) * BLOCK);
    assert_ok(cbt_store_maintain(host->store, CBT_MAINTAIN_ALL, NULL));
    write_randomly(host, one_percent());
    expect_a_small_diff(host);
}

static void a_cut_adds_nothing_to_a_settled_volume(void **state)
{
    struct host *host = *state;
    write_randomly(host, one_percent());
    assert_ok(cbt_store_maintain(host->store, CBT_MAINTAIN_ALL, NULL));
    cbt_diff_result after = open_diff_after_a_cut(host);
    require(after.exact && after.bytes == host_diff(host, "base", NULL).bytes);
    require(volume_info_of(host->volume).intent_bytes == 0);
}

#define host_test(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        host_test(random_writes_over_the_disk_take_few_commits),
        host_test(sequential_writes_take_few_commits),
        host_test(a_cut_adds_little_to_random_writes_in_one_place),
        host_test(a_cut_adds_little_to_sequential_writes_in_one_place),
        host_test(a_cut_adds_little_once_a_wide_workload_has_narrowed),
        host_test(a_cut_adds_nothing_to_a_settled_volume),
    };
    return run_tests_matching(tests, argc, argv);
}
