/* Power cuts, kills and faults at each I/O while copies are spilled, merged and collected. */
#include "crash/harness/cuts.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define ONE .one_volume = true

struct scenario {
    const char *name;
    const char *before; /* not cut */
    const char *script;
    struct config config;
};

static const struct scenario scenarios[] = {
    {"writers spill and merge", "8w c", "9w", {ONE}},
    {"background work spills and merges", "8w c", "2w M 2w M t 2w M", {ONE}},
    {"part of a segment is collected", "8w c 5w c 5w M", "D M 2w e M 2w", {ONE}},
    {"a whole shelf goes, and its slots are used again", "8w c 6w M", "D M c 3w M", {ONE}},
    {"volumes share the file", "12w r 6w", "M 3w O 2w", {.chunk_size = 4096}},
};

static struct world *start(const struct scenario *scenario)
{
    struct world *world = world_new(&scenario->config, test_seed());
    world_record(world);
    script_run(world, scenario->before);
    return world;
}

static void every_cut_recovers(void **state)
{
    const struct scenario *scenario = *state;
    describe_run("'%s'", scenario->name);
    struct world *world = start(scenario);
    uint64_t from = sim_position(world->sim);
    int used = sim_arm(world->sim, (struct sim_fault){SIM_COUNT, .suffix = "/index"});
    script_run(world, scenario->script);
    require(sim_disarm(world->sim, used));
    oracle_check(world);
    if (getenv("CBT_TEST_QUICK"))
        cut_at_random(world, from, 20);
    else
        cut_everywhere(world, from, 0);
    world_free(world);
}

static const struct scenario faulty = {"", "8w c 3w", "3w M c 3w M D M 2w", {ONE}};

/* The live disk comes first, so no write may fail. */
static void fail_each_io(struct sim_fault fault)
{
    for (bool hit = true; hit; fault.skip += test_stride()) {
        describe_run("a fault at I/O %" PRIu64, fault.skip);
        struct world *world = start(&faulty);
        uint64_t from = sim_position(world->sim);
        world->calls_may_fail = world->degraded = true;
        int armed = sim_arm(world->sim, fault);
        script_run(world, faulty.script);
        world_close(world);
        hit = sim_disarm(world->sim, armed);
        require(hit || fault.skip);
        oracle_recover(world, KILLED);
        script_run(world, "2w M");
        oracle_check(world);
        cut_at_random(world, from, 2);
        world_free(world);
    }
}

static void the_file_can_fail_once(void **state)
{
    (void)state;
    fail_each_io((struct sim_fault){SIM_FAIL_LATE, SIM_WRITE | SIM_SYNC, .suffix = "/index"});
}

static void the_file_can_stay_full(void **state)
{
    (void)state;
    fail_each_io(
        (struct sim_fault){SIM_FAIL, SIM_WRITE, "/index", .count = SIM_FOREVER, .error = ENOSPC});
}

static void a_commit_can_fail_and_land_all_the_same(void **state)
{
    (void)state;
    fail_each_io((struct sim_fault){SIM_FAIL_LATE, SIM_WRITE, .suffix = "/meta.mdb"});
}

static void work(void *world)
{
    script_run(world, faulty.script);
}

static void a_kill_at_each_change_of_the_file_loses_nothing(void **state)
{
    (void)state;
    struct sim_fault fault = {SIM_KILL, .suffix = "/index"};
    for (bool reached = true; reached; fault.skip += test_stride()) {
        describe_run("killed at I/O %" PRIu64, fault.skip);
        struct world *world = start(&faulty);
        world_close(world);
        int armed = sim_arm(world->sim, fault);
        reached = sim_run_child(world->sim, work, world);
        sim_disarm(world->sim, armed);
        uint64_t killed = sim_position(world->sim);
        oracle_recover(world, KILLED);
        script_run(world, "3w M");
        cut_at_random(world, killed, 2);
        world_free(world);
    }
}

int main(int argc, char **argv)
{
    enum { FIXED = 4 };
    struct CMUnitTest tests[COUNT_OF(scenarios) + FIXED] = {
        [COUNT_OF(scenarios)] = world_test(the_file_can_fail_once),
        world_test(the_file_can_stay_full),
        world_test(a_commit_can_fail_and_land_all_the_same),
        world_test(a_kill_at_each_change_of_the_file_loses_nothing),
    };
    for (size_t i = 0; i < COUNT_OF(scenarios); i++)
        tests[i] = (struct CMUnitTest){scenarios[i].name, every_cut_recovers, NULL, world_teardown,
                                       (void *)&scenarios[i]};
    return run_tests_matching(tests, argc, argv);
}
