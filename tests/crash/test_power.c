/* Power cuts at every I/O of fixed workloads, and at random points of random ones. */
#include "harness/cuts.h"

#include <inttypes.h>
#include <stdlib.h>

struct scenario {
    const char *name;
    const char *before; /* not cut */
    const char *script;
    struct config config;
};

#define ONE .one_volume = true

static const struct scenario scenarios[] = {
    {"creating a store is all or nothing", NULL, "w n w", {ONE}},
    {"a volume that starts empty knows what was written",
     "",
     "4w M 3w n w",
     {.starts_empty = true}},
    {"a cut flushes the writes before it", "n", "4w n 2w M n w", {ONE}},
    {"flushed writes stay", "n", "2w f W w W z f", {ONE}},
    {"settled units are covered again", "n 4w", "M 4w M 3w m 2y M", {ONE}},
    {"units make way within the limit", "n 20w", "12w n 8y M 2w", {ONE, .power_loss_limit = MIB}},
    {"a rollback and a resize stay within the limit",
     "c 20w",
     "B g 6w",
     {ONE, .power_loss_limit = MIB}},
    {"partly overwritten chunks keep their old bytes", "2w c", "8w", {ONE, .chunk_size = 4096}},
    {"zeroes and discards keep old bytes", "4w c", "z x 2z 2x M", {ONE, .block_size = 512}},
    {"checkpoints share copies", "c", "3w c 3w a 3y", {ONE}},
    {"deleting merges change sets", "n 2w c 2w n 2w c 2w", "d w m w m d w M 2w D M", {ONE}},
    {"freed chunks are reused", "c 8w c 4w", "D M 4w c D m m 4w M c 4w", {ONE}},
    {"transient data may go, and is never wrong", "c 2w", "t 5w c 3w M 2w", {ONE}},
    {"a clean close keeps everything", "c 2w t 2w", "o 2w O w", {ONE}},
    {"light checkpoints forget, and say so", "l 2w", "l 2w n w l w", {ONE}},
    {"realm checkpoints are all or nothing", "2w", "r 4w T 3w r D 2w d M", {0}},
    {"added areas keep chunks", "c", "A 5w c 3w D M 3w O w", {ONE, .file_limit = 1}},
    {"overflow takes the oldest data first", "c 2w r", "14w M c 3w", {.file_limit = 12 * KIB}},
    {"released ranges are never wrong", "n 4w c", "3e 4w i 4w M 2w", {ONE}},
    {"view writes count on both sides", "n w c w n", "2v w v M 2w", {ONE}},
    {"a rollback is finished or resumable", "2w c 6w", "B w c w", {ONE}},
    {"a rollback to transient data is resumable too", "t 4w", "B w", {ONE}},
    {"a realm rolls back as one", "r 8w", "B 2w", {0}},
    {"a rollback undoes a resize", "c 2w s 2w", "B g 2w B", {ONE}},
    {"growing marks the new range", "n", "w g 3w c g 2w", {ONE, .block_size = 512}},
    {"shrinking keeps old bytes", "c", "w s w M g 2w", {ONE, .block_size = 4096}},
    {"holds, marks and resets are durable", "c w", "h k H n w R w c w", {ONE}},
};

static void every_cut_recovers(void **state)
{
    const struct scenario *scenario = *state;
    for (unsigned round = 0; round < test_amount(1, 1); round++) {
        describe_run("'%s', round %u", scenario->name, round);
        struct world *world = world_new(&scenario->config, test_seed() + round);
        world_record(world);
        if (scenario->before)
            script_run(world, scenario->before);
        uint64_t from = sim_position(world->sim);
        script_run(world, scenario->script);
        oracle_check(world);
        if (getenv("CBT_TEST_QUICK"))
            cut_at_random(world, from, 20);
        else
            cut_everywhere(world, from, 1);
        world_free(world);
    }
}

static void a_cut_during_recovery_is_just_another_cut(void **state)
{
    (void)state;
    static const char *const scripts[] = {"n w", "c 4w t 2w", "r 4w d m 2w s"};
    for (unsigned i = 0; i < test_amount(3, 1); i++) {
        describe_run("round %u", i);
        struct world *world = world_new(&(struct config){.one_volume = i % 3 < 2}, test_seed() + i);
        world_record(world);
        script_run(world, scripts[i % 3]);
        cut_during_recovery(world, sim_position(world->sim), SIM_KEEP_ALL + i, "w");
        world_free(world);
    }
}

static void random_workloads_recover(void **state)
{
    (void)state;
    struct rng rng = {test_seed()};
    for (unsigned round = 0; round < test_amount(20, 4); round++) {
        describe_run("round %u", round);
        cut_random_workload(rng_next(&rng), 0, 25);
    }
}

int main(int argc, char **argv)
{
    struct CMUnitTest tests[COUNT_OF(scenarios) + 2] = {
        world_test(a_cut_during_recovery_is_just_another_cut),
        world_test(random_workloads_recover)};
    for (size_t i = 0; i < COUNT_OF(scenarios); i++)
        tests[i + 2] = (struct CMUnitTest){scenarios[i].name, every_cut_recovers, NULL,
                                           world_teardown, (void *)&scenarios[i]};
    int failed = run_tests_matching(tests, argc, argv);
    printf("%" PRIu64 " power cuts checked\n", cuts_checked());
    return failed || (argc == 1 && cuts_checked() < test_amount(5000, 0));
}
