/* The intent log under power cuts: no write is missed, and no more than the limit is added. */
#include "crash/harness/files.h"
#include "scene.h"
#include "track/intent_file.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#define BLOCK FIXTURE_BLOCK
#define TILE UINT64_C(65536)
#define TILES 8U
#define LIMIT (4 * MIB)
#define WRITES_MAX 200000U

/* Positions of the simulator. A write must be in a diff once it is let in, and may be before. */
struct write {
    uint64_t first, count;
    uint64_t asked, admitted;
};

static struct {
    struct write writes[WRITES_MAX];
    _Atomic size_t count;
    size_t since; /* the first write after checkpoint `low` */
    const char *low;
    uint64_t limit;
} past;

static void start(struct scene *scene, uint64_t limit)
{
    scene_start(scene, TILES);
    assert_ok(cbt_volume_set_power_loss_limit(scene->store, "vda", limit));
    past.count = past.since = 0;
    past.low = "a";
    past.limit = limit;
}

static struct write *ask(const struct scene *scene, uint64_t first, uint64_t count)
{
    size_t index = past.count++;
    require(index < WRITES_MAX);
    past.writes[index] = (struct write){first, count, sim_position(scene->sim), UINT64_MAX};
    return &past.writes[index];
}

static int attempt(const struct scene *scene, struct write *write, uint32_t flags)
{
    cbt_ticket ticket;
    int rc =
        cbt_write_begin(scene->volume, write->count * BLOCK, write->first * BLOCK, flags, &ticket);
    if (!rc) {
        write->admitted = sim_position(scene->sim);
        assert_ok(cbt_write_end(scene->volume, &ticket));
    }
    return rc;
}

static void put(const struct scene *scene, uint64_t first, uint64_t count)
{
    assert_ok(attempt(scene, ask(scene, first, count), 0));
}

static void scatter(const struct scene *scene, struct rng *rng, unsigned count)
{
    while (count--)
        put(scene, rng_below(rng, scene->blocks - 200), rng_one_in(rng, 8) ? 200 : 1);
}

/* Returns how many bytes the diff has that nobody had asked to write. */
static uint64_t check_cut(const struct scene *scene, uint64_t at, uint64_t seed)
{
    struct scene after = *scene;
    cbt_diff_result diff = {.struct_size = sizeof diff};
    uint8_t *found = test_zalloc(scene->blocks / 8);
    uint8_t *asked = test_zalloc(scene->blocks / 8);
    after.device = memory_device_new(scene->blocks * BLOCK);
    scene_open_cut(&after, at, seed);
    assert_ok(
        cbt_changed_bitmask(after.volume, past.low, NULL, 0, found, scene->blocks, NULL, &diff));
    for (const struct write *write = past.writes + past.since; write < past.writes + past.count;
         write++) {
        for (uint64_t b = write->first; write->asked <= at && b < write->first + write->count;
             b++) {
            asked[b / 8] |= (uint8_t)(1U << b % 8);
            if (write->admitted <= at && !(found[b / 8] >> b % 8 & 1))
                fail_test("block %" PRIu64 " is missed", b);
        }
    }
    uint64_t added = 0;
    for (uint64_t i = 0; i < scene->blocks / 8; i++)
        added += found[i] ? bit_count(found[i] & ~asked[i] & 0xffU) * BLOCK : 0;
    if (added > past.limit || (added && diff.exact))
        fail_test("%" PRIu64 " bytes are added to %s diff", added, diff.exact ? "an exact" : "the");
    scene_close(&after);
    cbt_device_close(after.device);
    free(found);
    free(asked);
    return added;
}

/* Cuts at `count` even steps from a position on, or at each if there are no more than that. */
static void cut_and_finish(struct scene *scene, uint64_t from, unsigned count)
{
    uint64_t end = sim_position(scene->sim);
    scene_close(scene);
    sim_stop(scene->sim);
    for (uint64_t at = from; at < end; at += (end - from) / test_amount(count, count / 8) + 1)
        check_cut(scene, at, test_seed() + at);
    check_cut(scene, end, SIM_DROP_ALL);
    scene_finish(scene);
}

static void the_limit_holds_at_every_cut(void **state)
{
    (void)state;
    struct scene scene;
    struct rng rng = {test_seed()};
    start(&scene, LIMIT);
    uint64_t from = sim_position(scene.sim);
    scatter(&scene, &rng, 50);
    for (uint64_t block = 1000; block < 3000; block += 50)
        put(&scene, block, 50);
    assert_ok(cbt_store_maintain(scene.store, CBT_MAINTAIN_ALL, NULL));
    scatter(&scene, &rng, 30);
    cut_and_finish(&scene, from, 400);
}

static void units_that_lie_in_a_full_tile_retire_with_its_marks(void **state)
{
    (void)state;
    struct scene scene;
    struct rng rng = {test_seed()};
    start(&scene, 600 * MIB);
    put(&scene, TILE, TILE);
    uint64_t from = sim_position(scene.sim);
    for (uint64_t block = 3 * TILE; block < TILES * TILE; block += 32)
        put(&scene, block + rng_below(&rng, 32), 1);
    cut_and_finish(&scene, from, 10);
}

static void a_write_larger_than_the_limit_adds_nothing_and_is_never_missed(void **state)
{
    (void)state;
    struct scene scene;
    start(&scene, LIMIT);
    uint64_t from = sim_position(scene.sim);
    put(&scene, 5, 3 * TILE);
    put(&scene, 4 * TILE, 5000);
    require(check_cut(&scene, sim_position(scene.sim), SIM_DROP_ALL) == 0);
    assert_ok(cbt_store_maintain(scene.store, CBT_MAINTAIN_ALL, NULL));
    put(&scene, 4 * TILE + 2000, 5000);
    cut_and_finish(&scene, from, 100);
}

static void a_large_write_before_a_checkpoint_is_not_in_doubt_after_it(void **state)
{
    (void)state;
    struct scene scene;
    start(&scene, LIMIT);
    put(&scene, 0, 5 * TILE);
    assert_ok(create_typed(scene.volume, "b", CBT_CHECKPOINT_NO_DATA));
    past.low = "b";
    past.since = past.count;
    uint64_t from = sim_position(scene.sim);
    put(&scene, TILE, 5000);
    cut_and_finish(&scene, from, 100);
}

static void units_retire_with_the_marks_of_a_cut_that_failed(void **state)
{
    (void)state;
    struct scene scene;
    struct rng rng = {test_seed()};
    start(&scene, LIMIT);
    scatter(&scene, &rng, 10);
    sim_arm(scene.sim, lossy_sync);
    assert_code(CBT_E_IO, create_typed(scene.volume, "b", CBT_CHECKPOINT_NO_DATA));
    scatter(&scene, &rng, 100);
    cut_and_finish(&scene, sim_position(scene.sim), 1);
}

static void parked_writes_all_get_through_a_small_limit(void **state)
{
    (void)state;
    struct scene scene;
    struct rng rng = {test_seed()};
    start(&scene, LIMIT);
    uint64_t from = sim_position(scene.sim);
    ask(&scene, 7, 2 * TILE);
    while (past.count < 1000)
        ask(&scene, rng_below(&rng, scene.blocks), 1);
    for (size_t left = past.count, rounds = 0; left; rounds++) {
        require(rounds < 8);
        for (size_t i = 0; i < past.count; i++)
            left -= past.writes[i].admitted == UINT64_MAX &&
                    attempt(&scene, &past.writes[i], CBT_NOWAIT) == 0;
        assert_ok(cbt_store_maintain(scene.store, 0, NULL));
    }
    cut_and_finish(&scene, from, 40);
}

static _Atomic uint64_t next_seed;

static void *scatter_in_thread(void *scene)
{
    struct rng rng = {next_seed++};
    scatter(scene, &rng, 150);
    return NULL;
}

static void the_limit_holds_while_writers_race_with_settling(void **state)
{
    (void)state;
    struct scene scene;
    pthread_t threads[6];
    next_seed = test_seed() * 100;
    start(&scene, LIMIT);
    uint64_t from = sim_position(scene.sim);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        require(!pthread_create(&threads[i], NULL, scatter_in_thread, &scene));
    while (past.count < 150 * COUNT_OF(threads)) {
        assert_ok(cbt_store_maintain(scene.store, CBT_MAINTAIN_ALL, NULL));
        usleep(500);
    }
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    cut_and_finish(&scene, from, 120);
}

static cbt_store_stats stats_of(const struct scene *scene)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(scene->store, &stats));
    return stats;
}

static void waiting_writes_share_one_sync_and_commit_nothing(void **state)
{
    (void)state;
    struct scene scene;
    start(&scene, 64 * MIB);
    cbt_store_stats before = stats_of(&scene);
    assert_ok(cbt_store_maintain(scene.store, CBT_MAINTAIN_ALL, NULL));
    int syncs = sim_arm(scene.sim, (struct sim_fault){SIM_COUNT, SIM_SYNC, .count = SIM_FOREVER});
    for (uint64_t i = 0; i < 40; i++)
        assert_code(CBT_E_AGAIN, attempt(&scene, ask(&scene, i * 10000, 1), CBT_NOWAIT));
    assert_ok(cbt_store_maintain(scene.store, 0, NULL));
    for (size_t i = 0; i < past.count; i++)
        assert_ok(attempt(&scene, &past.writes[i], CBT_NOWAIT));
    require(sim_disarm(scene.sim, syncs) == 1);
    require(stats_of(&scene).intent_syncs == before.intent_syncs + 1);
    cut_and_finish(&scene, sim_position(scene.sim), 1);
}

/* Each large write makes many units retire, so the ring goes round in few syncs. */
static void go_round_the_ring(bool with_background_work)
{
    struct scene scene;
    start(&scene, 256 * MIB);
    uint64_t from = sim_position(scene.sim);
    uint64_t before = stats_of(&scene).bitmap_bytes_written;
    for (uint64_t i = 0; stats_of(&scene).bitmap_bytes_written - before <
                         INTENT_RING * INTENT_ENTRY_SIZE / 4 * 5;) {
        for (unsigned batch = 0; batch < 1000; batch++, i++)
            put(&scene, i * 64 % scene.blocks + i * 64 / scene.blocks * 2, 1);
        if (with_background_work)
            assert_ok(cbt_store_maintain(scene.store, 0, NULL));
    }
    cut_and_finish(&scene, from, 16);
}

static void the_ring_goes_round_with_background_work(void **state)
{
    (void)state;
    go_round_the_ring(true);
}

static void the_ring_goes_round_without_background_work(void **state)
{
    (void)state;
    go_round_the_ring(false);
}

static void commits_stand_in_for_a_log_that_fails(void **state)
{
    (void)state;
    for (uint64_t skip = 0; skip < 4; skip++) {
        struct scene scene;
        struct rng rng = {test_seed()};
        start(&scene, LIMIT);
        uint64_t from = sim_position(scene.sim);
        scatter(&scene, &rng, 20);
        sim_arm(scene.sim, (struct sim_fault){SIM_FAIL, .suffix = INTENT_FILE, .skip = skip,
                                              .count = skip % 2 ? 1 : 6, .error = ENOSPC});
        scatter(&scene, &rng, 20);
        require(!stats_of(&scene).flags);
        cut_and_finish(&scene, from, 40);
    }
}

/* The first fold after a failed sync fails too, in a file that has grown. */
static void nothing_is_logged_behind_a_gap(void **state)
{
    (void)state;
    struct scene scene;
    start(&scene, LIMIT);
    scatter(&scene, &(struct rng){test_seed()}, 2000);
    sim_arm(scene.sim, (struct sim_fault){SIM_FAIL, SIM_SYNC, .suffix = INTENT_FILE});
    sim_arm(scene.sim, lossy_sync);
    sim_arm(scene.sim, (struct sim_fault){SIM_FAIL, SIM_WRITE, .suffix = "state"});
    assert_code(CBT_E_IO, attempt(&scene, ask(&scene, TILE, 1), 0));
    uint64_t from = sim_position(scene.sim);
    put(&scene, 2 * TILE, 1);
    put(&scene, 3 * TILE, 1);
    cut_and_finish(&scene, from, 100);
}

static void lowering_the_limit_holds_when_it_returns(void **state)
{
    (void)state;
    struct scene scene;
    struct rng rng = {test_seed()};
    start(&scene, GIB);
    scatter(&scene, &rng, 300);
    require(check_cut(&scene, sim_position(scene.sim), SIM_DROP_ALL) > LIMIT);
    assert_ok(cbt_volume_set_power_loss_limit(scene.store, "vda", past.limit = LIMIT));
    cut_and_finish(&scene, sim_position(scene.sim), 1);
}

static void a_run_without_a_log_file_keeps_the_limit(void **state)
{
    (void)state;
    struct scene scene;
    struct rng rng = {test_seed()};
    char path[TEMP_PATH_SIZE];
    start(&scene, LIMIT);
    scene_close(&scene);
    require(!unlink(temp_path(path, scene.root, "store/" INTENT_FILE)));
    sim_arm(scene.sim, (struct sim_fault){SIM_FAIL, .suffix = INTENT_FILE, .count = SIM_FOREVER,
                                          .error = ENOSPC});
    scene_open(&scene, scene.root);
    uint64_t from = sim_position(scene.sim);
    scatter(&scene, &rng, 20);
    cut_and_finish(&scene, from, 20);
}

static void a_volume_that_is_opened_again_has_nothing_in_doubt(void **state)
{
    (void)state;
    struct scene scene;
    start(&scene, LIMIT);
    put(&scene, 5, 1);
    assert_ok(cbt_volume_close(scene.volume));
    assert_ok(cbt_volume_open(scene.store, "vda", scene.device, NULL, &scene.volume));
    past.limit = 0;
    cut_and_finish(&scene, sim_position(scene.sim), 1);
}

static void expect_everything_whenever_recovery_is_cut(const struct scene *damaged)
{
    struct scene scene = *damaged;
    scene.sim = sim_start(damaged->image);
    scene_open(&scene, damaged->image);
    uint64_t end = sim_position(scene.sim);
    scene_close(&scene);
    sim_stop(scene.sim);
    temp_dir_create(scene.image);
    for (uint64_t at = 0; at <= end; at += test_amount(1, 5)) {
        scene_open_cut(&scene, at, SIM_KEEP_ALL);
        assert_diff(scene.volume, "a", NULL, "~0-524287");
        scene_close(&scene);
    }
    temp_dir_remove(scene.image);
    sim_free(scene.sim);
}

static void a_damaged_log_costs_a_full_backup_and_never_a_block(void **state)
{
    (void)state;
    enum { REMOVED, CUT_SHORT, HEADER, EARLY_ENTRY, WAYS };
    struct scene scene;
    struct rng rng = {test_seed()};
    char store[TEMP_PATH_SIZE];
    char path[TEMP_PATH_SIZE];
    start(&scene, LIMIT);
    scatter(&scene, &rng, 40);
    uint64_t end = sim_position(scene.sim);
    scene_close(&scene);
    sim_stop(scene.sim);
    temp_path(path, temp_path(store, scene.image, "store"), INTENT_FILE);
    for (int way = 0; way < WAYS; way++) {
        sim_cut(scene.sim, end, SIM_DROP_ALL, scene.image);
        struct contents log = file_load(path);
        log.bytes[way == HEADER ? 9 : 4096 + 70] ^= way >= HEADER;
        log.size -= way == CUT_SHORT ? 60000 : 0;
        file_store(path, log);
        free(log.bytes);
        require(way != REMOVED || !unlink(path));
        expect_everything_whenever_recovery_is_cut(&scene);
    }
    scene_finish(&scene);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_limit_holds_at_every_cut),
        cmocka_unit_test(units_that_lie_in_a_full_tile_retire_with_its_marks),
        cmocka_unit_test(a_write_larger_than_the_limit_adds_nothing_and_is_never_missed),
        cmocka_unit_test(a_large_write_before_a_checkpoint_is_not_in_doubt_after_it),
        cmocka_unit_test(units_retire_with_the_marks_of_a_cut_that_failed),
        cmocka_unit_test(parked_writes_all_get_through_a_small_limit),
        cmocka_unit_test(the_limit_holds_while_writers_race_with_settling),
        cmocka_unit_test(waiting_writes_share_one_sync_and_commit_nothing),
        cmocka_unit_test(the_ring_goes_round_with_background_work),
        cmocka_unit_test(the_ring_goes_round_without_background_work),
        cmocka_unit_test(commits_stand_in_for_a_log_that_fails),
        cmocka_unit_test(nothing_is_logged_behind_a_gap),
        cmocka_unit_test(lowering_the_limit_holds_when_it_returns),
        cmocka_unit_test(a_run_without_a_log_file_keeps_the_limit),
        cmocka_unit_test(a_volume_that_is_opened_again_has_nothing_in_doubt),
        cmocka_unit_test(a_damaged_log_costs_a_full_backup_and_never_a_block),
    };
    return run_tests_matching(tests, argc, argv);
}
