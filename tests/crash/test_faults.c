/* No space, EIO and failed syncs: the right error or event, a store that opens, no missed bit. */
#include "harness/cuts.h"
#include "harness/files.h"
#include "live/parts.h"
#include "support/fixture.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define EVERYTHING "2w c 3w r 2w W M 2w e v d m D M s g w B k o w"

struct trial {
    const char *name;
    struct sim_fault fault;
    const char *before; /* run without the fault */
    const char *script;
    struct config config;
    bool writes_may_fail; /* otherwise the live disk comes first */
    bool hits_disk;
};

#define ONCE(file, how, code)                                                                      \
    {                                                                                              \
        .action = (how), .suffix = (file), .error = (code)                                         \
    }
#define ALWAYS(file, code)                                                                         \
    {                                                                                              \
        .action = SIM_FAIL, .suffix = (file), .error = (code), .count = SIM_FOREVER                \
    }
#define AREA_ONLY .config = {.one_volume = true, .file_limit = 1}

static const struct trial trials[] = {
    {"creating a store fails cleanly", ONCE(NULL, SIM_FAIL, ENOSPC), NULL, "", .hits_disk = true},
    {"the metadata is full once", ONCE("meta.mdb", SIM_FAIL, ENOSPC), "", EVERYTHING,
     .config = {0}},
    {"a metadata write fails but arrives", ONCE("meta.mdb", SIM_FAIL_LATE, EIO), "c",
     "2w r 2w M 2w d D M w", .config = {0}},
    {"the metadata stays broken", ALWAYS("meta.mdb", EIO), "c", "2w r 2w M 2w d D M 2w O",
     .config = {0}},
    {"the intent log fails once", ONCE("intent", SIM_FAIL, EIO), "n", "6W M 3w n 3W O 2w",
     .config = {0}},
    {"a log write fails but arrives", ONCE("intent", SIM_FAIL_LATE, EIO), "n", "6W M 3w n 3W O 2w",
     .config = {0}},
    {"the intent log stays full", ALWAYS("intent", ENOSPC), "n", "4W M 2w O 3W", .config = {0}},
    {"the pool fails once", ONCE("pool", SIM_FAIL, EIO), "", EVERYTHING, .config = {0}},
    {"the pool stays full", ALWAYS("pool", ENOSPC), "r", "3w t 3w D M 3w O w", .config = {0}},
    {"an area fails once", ONCE("area.bin", SIM_FAIL_LATE, EIO), "c", "A 3w c 3w D M 2w O w",
     AREA_ONLY},
    {"the state file fails once", ONCE("state", SIM_FAIL_LATE, EIO), "c w", "O 2w O w",
     .config = {0}},
    {"the disk fails once", ONCE(".img", SIM_FAIL, EIO), "", EVERYTHING " z x n w",
     .writes_may_fail = true, .hits_disk = true},
    {"a disk write fails but arrives", ONCE(".img", SIM_FAIL_LATE, ENOSPC), "c", "3w n 2w o n w",
     .config = {.one_volume = true}, .writes_may_fail = true, .hits_disk = true},
    {"everything stays broken", ALWAYS(NULL, EIO), "r", "3w M n 2w", .writes_may_fail = true,
     .hits_disk = true},
    {"a read fails once",
     {.action = SIM_FAIL, .kinds = SIM_READ},
     "c",
     "3w c 2w v O w B",
     .config = {.one_volume = true, .chunk_size = 4096},
     .writes_may_fail = true},
};

static void expect_faults(struct world *world)
{
    world->calls_may_fail = world->degraded = true;
}

static void check_report(const struct world *world, const struct sim_fault *fault)
{
    int expected = fault->error == ENOSPC ? CBT_E_NO_SPACE : CBT_E_IO;
    int first = world->first_error;
    if (first && first != expected && first != CBT_E_NO_DATA)
        fail_test("the first error was %s", cbt_error_name(first));
}

/* Returns whether there was an I/O to fail. */
static bool run_trial(const struct trial *trial, uint64_t io)
{
    struct world *world = world_new(&trial->config, test_seed());
    world_record(world);
    if (trial->before)
        script_run(world, trial->before);
    uint64_t from = sim_position(world->sim);
    expect_faults(world);
    world->writes_may_fail = trial->writes_may_fail;
    world->disk_failed = trial->hits_disk;

    struct sim_fault fault = trial->fault;
    fault.skip = io;
    int armed = sim_arm(world->sim, fault);
    script_run(world, trial->script);
    world_close(world);
    bool hit = sim_disarm(world->sim, armed);
    check_report(world, &fault);

    uint64_t recovered = sim_position(world->sim);
    oracle_recover(world, KILLED);
    script_run(world, "2w c 2w");
    oracle_check(world);
    cut_at_random(world, io % 2 ? from : recovered, 3);
    world_free(world);
    return hit;
}

static void every_io_can_fail(void **state)
{
    const struct trial *trial = *state;
    uint64_t io = 0;
    for (bool hit = true; hit; io += test_stride()) {
        describe_run("'%s', at I/O %" PRIu64, trial->name, io);
        hit = run_trial(trial, io);
        require(hit || io > 0);
    }
}

static struct world *recorded_world(const char *script)
{
    describe_run("'%s'", script);
    struct world *world = world_new(&(struct config){.one_volume = true}, test_seed());
    world_record(world);
    script_run(world, script);
    return world;
}

static int fail_next(struct world *world, const char *suffix, unsigned kinds, uint64_t count)
{
    expect_faults(world);
    return sim_arm(
        world->sim,
        (struct sim_fault){.action = SIM_FAIL, .kinds = kinds, .suffix = suffix, .count = count});
}

static void fail_log_and_metadata(struct world *world)
{
    fail_next(world, "intent", 0, SIM_FOREVER);
    fail_next(world, "meta.mdb", 0, SIM_FOREVER);
}

static void finish_with_cuts(struct world *world, uint64_t from)
{
    if (test_stride() > 1)
        cut_at_random(world, from, 10);
    else
        cut_everywhere(world, from, 1);
    world_free(world);
}

static void the_caller_sees_no_space_at_each_write_of_create_and_delete(void **state)
{
    (void)state;
    for (const char *step = "crdD"; *step; step++) {
        bool hit = true;
        for (uint64_t io = 0; hit; io++) {
            struct world *world = recorded_world("c 2w");
            expect_faults(world);
            int fault =
                sim_arm(world->sim,
                        (struct sim_fault){
                            .action = SIM_FAIL, .suffix = "meta.mdb", .skip = io, .error = ENOSPC});
            script_run(world, (char[]){*step, 0});
            hit = sim_disarm(world->sim, fault);
            require(world->first_error == (hit ? CBT_E_NO_SPACE : 0) && (hit || io > 0));
            world_close(world);
            oracle_recover(world, KILLED);
            world_free(world);
        }
    }
}

static void a_failed_flush_is_never_retried_into_a_success(void **state)
{
    (void)state;
    struct world *world = recorded_world("n 3w");
    uint64_t from = sim_position(world->sim);
    world->disk_failed = true;
    fail_next(world, ".img", SIM_SYNC, 1);
    script_run(world, "f");
    assert_code(world->first_error, CBT_E_IO);
    assert_code(CBT_E_IO, cbt_flush(world->volumes[0]));
    assert_code(CBT_E_IO, cbt_checkpoint_create(world->volumes[0], "unflushed", NULL));
    script_run(world, "o n w");
    require(done(&world->ledger->marks[1].create));
    finish_with_cuts(world, from);
}

static void a_failed_pool_sync_costs_the_checkpoint_and_says_so(void **state)
{
    (void)state;
    struct world *world = recorded_world("c");
    uint64_t from = sim_position(world->sim);
    fail_next(world, "pool", SIM_SYNC, 1);
    script_run(world, "4W");
    require(world->losses == 1 && world->first_error == 0);
    oracle_check(world);
    finish_with_cuts(world, from);
}

static void losses_go_to_the_state_file_when_nothing_commits(void **state)
{
    (void)state;
    struct world *world = recorded_world("c M");
    uint64_t from = sim_position(world->sim);
    fail_log_and_metadata(world);
    fail_next(world, "pool", 0, SIM_FOREVER);
    script_run(world, "5W");
    require(world_stats(world).flags & CBT_STATS_INTENT_LOST);
    require(world->losses == 1 && world->first_error == 0);
    finish_with_cuts(world, from);
}

static void a_write_fails_only_if_its_loss_cannot_be_recorded(void **state)
{
    (void)state;
    static const char *const scripts[] = {"n M", "n 30w c"};
    for (size_t i = 0; i < COUNT_OF(scripts); i++) {
        struct world *world = recorded_world(scripts[i]);
        uint64_t from = sim_position(world->sim);
        world->writes_may_fail = true;
        fail_log_and_metadata(world);
        fail_next(world, "pool", 0, SIM_FOREVER);
        fail_next(world, "state", SIM_SYNC, SIM_FOREVER);
        script_run(world, "6W");
        assert_code(world->first_error, CBT_E_IO);
        finish_with_cuts(world, from);
    }
}

static void a_nowait_write_hears_of_that_failure_and_does_not_spin(void **state)
{
    (void)state;
    struct world *world = recorded_world("n M");
    uint64_t from = sim_position(world->sim);
    cbt_ticket ticket;
    fail_log_and_metadata(world);
    fail_next(world, "state", SIM_SYNC, SIM_FOREVER);
    assert_code(CBT_E_AGAIN, cbt_write_begin(world->volumes[0], 1, 0, CBT_NOWAIT, &ticket));
    cbt_store_maintain(world->store, 0, NULL);
    assert_code(CBT_E_IO, cbt_write_begin(world->volumes[0], 1, 0, CBT_NOWAIT, &ticket));
    finish_with_cuts(world, from);
}

static void a_state_record_that_may_have_arrived_is_written_over(void **state)
{
    (void)state;
    struct world *world = recorded_world("n");
    struct state *file = store_track(world->store)->state;
    struct state_record found;
    char path[TEMP_PATH_SIZE];
    assert_ok(state_lose_intent(file, CBT_E_IO));
    sim_arm(world->sim, (struct sim_fault){.action = SIM_FAIL_LATE, .suffix = "state"});
    state_regain_intent(file);
    assert_ok(state_lose_intent(file, CBT_E_IO));
    struct contents bytes = file_load(temp_path(path, world->store_path, STATE_FILE));
    assert_ok(state_decode(bytes.bytes, &found));
    require(found.intent_lost);
    free(bytes.bytes);
    state_regain_intent(file);
    world_free(world);
}

static void intent_returns_when_the_metadata_does(void **state)
{
    (void)state;
    struct world *world = recorded_world("n M");
    uint64_t from = sim_position(world->sim);
    fail_next(world, "intent", SIM_SYNC, SIM_FOREVER);
    int fault = fail_next(world, "meta.mdb", SIM_SYNC, SIM_FOREVER);
    script_run(world, "4W");
    require(world_stats(world).flags & CBT_STATS_INTENT_LOST);
    sim_disarm(world->sim, fault);
    script_run(world, "W M 3W M");
    require(!(world_stats(world).flags & CBT_STATS_INTENT_LOST));
    finish_with_cuts(world, from);
}

/* Not the metadata: to LMDB these are errors, which the trials above cover. */
static void short_transfers_and_eintr_change_nothing(void **state)
{
    (void)state;
    static const char *const files[] = {".img", "pool", "state", "intent", "area.bin"};
    struct world *world = world_new(&(struct config){.chunk_size = 4096}, test_seed());
    int faults[COUNT_OF(files)];
    world_record(world);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        faults[i] = sim_arm(world->sim, (struct sim_fault){SIM_SHORT, SIM_READ | SIM_WRITE,
                                                           files[i], .count = SIM_FOREVER});
    script_run(world, "c 3w A " EVERYTHING);
    world_close(world);
    oracle_recover(world, NO_CRASH);
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        require(sim_disarm(world->sim, faults[i]) > 0);
    world_free(world);
}

int main(int argc, char **argv)
{
    enum { OTHERS = 9 };
    struct CMUnitTest tests[OTHERS + COUNT_OF(trials)] = {
        world_test(the_caller_sees_no_space_at_each_write_of_create_and_delete),
        world_test(a_failed_flush_is_never_retried_into_a_success),
        world_test(a_failed_pool_sync_costs_the_checkpoint_and_says_so),
        world_test(losses_go_to_the_state_file_when_nothing_commits),
        world_test(a_write_fails_only_if_its_loss_cannot_be_recorded),
        world_test(a_nowait_write_hears_of_that_failure_and_does_not_spin),
        world_test(a_state_record_that_may_have_arrived_is_written_over),
        world_test(intent_returns_when_the_metadata_does),
        world_test(short_transfers_and_eintr_change_nothing),
    };
    for (size_t i = 0; i < COUNT_OF(trials); i++)
        tests[OTHERS + i] = (struct CMUnitTest){trials[i].name, every_io_can_fail, NULL,
                                                world_teardown, (void *)&trials[i]};
    return run_tests_matching(tests, argc, argv);
}
