/* Power cuts while threads race, and storage that stalls. */
#include "harness/cuts.h"
#include "harness/steps.h"
#include "support/fixture.h"

#include <inttypes.h>
#include <pthread.h>
#include <unistd.h>

#define PATIENCE_MS 60000U
#define GRACE_MS 3U /* for a thread that may rightly be stuck behind a held I/O */

/* A thread that runs a script in which '*' is a write in its own lane. */
struct actor {
    struct world *world;
    const char *script;
    unsigned lane;
    struct rng rng;
    pthread_t thread;
    atomic_bool finished;
};

static void *act(void *argument)
{
    struct actor *actor = argument;
    for (const char *step = actor->script; *step; step++) {
        if (*step == '*')
            step_write(actor->world, &actor->rng, 'b', actor->lane);
        else
            script_run(actor->world, (char[]){*step, 0});
    }
    actor->finished = true;
    return NULL;
}

/* Actors with one seed write to the same windows, and lanes 0 and 1 share their 4 KiB blocks. */
static void start(struct actor *actor, struct world *world, const char *script, unsigned lane,
                  uint64_t seed)
{
    *actor = (struct actor){.world = world, .script = script, .lane = lane, .rng = {seed}};
    require(pthread_create(&actor->thread, NULL, act, actor) == 0);
}

static bool finishes_within(struct actor *actor, unsigned ms)
{
    for (unsigned i = 0; i < ms * 5 && !actor->finished; i++)
        usleep(200);
    return actor->finished;
}

static struct world *recorded_world(struct config config, const char *script)
{
    config.one_volume = true;
    struct world *world = world_new(&config, test_seed());
    world_record(world);
    script_run(world, script);
    return world;
}

struct race {
    const char *name;
    const char *before;
    const char *first;  /* each of its I/Os is held in turn */
    const char *second; /* runs meanwhile; only one of the two may do more than write */
};

static const struct race races[] = {
    {"a second writer waits for the intent of the first", "nM", "**", "**"},
    {"a second writer waits for the copy of the first", "wwwwwwwwc", "**", "**"},
    {"a write during settling is covered again", "n*", "M", "**"},
    {"settling keeps an open write", "n", "**", "M"},
    {"a write during a cut falls on one side", "c*", "crn", "**"},
    {"a cut waits for an open write", "c", "**", "r"},
    {"a write at each step of a delete keeps its bit", "c*c*n*", "dMdM", "**"},
    {"collection spares a copy that is being made", "c*c", "**", "DM"},
};

/* Returns whether there was an I/O to hold. */
static bool run_race(const struct race *race, uint64_t io)
{
    struct world *world = recorded_world((struct config){.block_size = 4096}, "");
    struct actor first, second;
    uint64_t seed = test_seed() + io / 16;
    start(&first, world, race->before, 0, seed);
    pthread_join(first.thread, NULL);

    int hold = sim_arm(world->sim, (struct sim_fault){.action = SIM_HOLD, .skip = io});
    start(&first, world, race->first, 0, seed);
    while (!sim_hits(world->sim, hold) && !first.finished)
        usleep(50);
    bool held = sim_hits(world->sim, hold);
    if (!held)
        sim_disarm(world->sim, hold);
    start(&second, world, race->second, 1, seed);
    finishes_within(&second, GRACE_MS);
    uint64_t position = sim_position(world->sim);
    sim_disarm(world->sim, hold);
    pthread_join(first.thread, NULL);
    pthread_join(second.thread, NULL);
    uint64_t end = sim_position(world->sim);

    oracle_check(world);
    cut_at(world, position, 3);
    cut_at(world, end, 2);
    world_free(world);
    return held;
}

static void each_io_can_be_held(void **state)
{
    const struct race *race = *state;
    for (uint64_t io = 0;; io += test_stride() > 1 ? 3 : 1) {
        describe_run("'%s', holding I/O %" PRIu64, race->name, io);
        if (!run_race(race, io)) {
            require(io > 0);
            break;
        }
    }
}

static void random_threaded_workloads_recover(void **state)
{
    (void)state;
    struct rng rng = {test_seed()};
    for (unsigned round = 0; round < test_amount(40, 5); round++) {
        describe_run("round %u", round);
        cut_random_workload(rng_next(&rng), 2 + round % 3, test_stride() > 1 ? 8 : 25);
    }
}

static void writes_flow_while_a_cut_flushes(void **state)
{
    (void)state;
    struct world *world = recorded_world((struct config){0}, "c w");
    struct actor creator, writer;
    int hold = sim_arm(world->sim,
                       (struct sim_fault){.action = SIM_HOLD, .kinds = SIM_SYNC, .suffix = ".img"});
    start(&creator, world, "r", 0, 0);
    require(sim_wait_hit(world->sim, hold, PATIENCE_MS));
    start(&writer, world, "******", 0, test_seed());
    require(finishes_within(&writer, PATIENCE_MS) && !creator.finished);
    uint64_t position = sim_position(world->sim);
    sim_disarm(world->sim, hold);
    pthread_join(creator.thread, NULL);
    pthread_join(writer.thread, NULL);
    cut_at_random(world, position, 10);
    world_free(world);
}

static void *read_first_window(void *argument)
{
    struct world *world = argument;
    uint8_t bytes[WINDOW];
    assert_ok(cbt_checkpoint_read(world->volumes[0], "c0", bytes, WINDOW, cell_offset(0)));
    for (unsigned cell = 0; cell < WINDOW_CELLS; cell++)
        require(cell_tag(bytes + cell * CELL, cell) == FIRST_TAG);
    return NULL;
}

static void writes_finish_while_a_reader_stalls(void **state)
{
    (void)state;
    struct world *world = recorded_world((struct config){0}, "c");
    int hold = sim_arm(world->sim, (struct sim_fault){.action = SIM_HOLD, .kinds = SIM_READ});
    pthread_t reader;
    require(pthread_create(&reader, NULL, read_first_window, world) == 0);
    require(sim_wait_hit(world->sim, hold, PATIENCE_MS));
    struct actor writer;
    start(&writer, world, "wwwwwwwwwwwwwwwwwwww", 0, 0);
    require(finishes_within(&writer, PATIENCE_MS));
    sim_disarm(world->sim, hold);
    pthread_join(writer.thread, NULL);
    pthread_join(reader, NULL);
    world_free(world);
}

static void writes_finish_while_an_area_stalls(void **state)
{
    (void)state;
    static const unsigned kinds[] = {SIM_WRITE, SIM_SYNC};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        struct config config = {.store_flags = CBT_STORE_THREADS, .file_limit = 1};
        struct world *world = recorded_world(config, "A r");
        cbt_pool_settings settings = {sizeof settings, .stall_timeout_ms = 20, .file_limit = 1};
        assert_ok(cbt_pool_set_settings(world->store, &settings));
        uint64_t from = sim_position(world->sim);
        int hold = sim_arm(world->sim, (struct sim_fault){.action = SIM_HOLD,
                                                          .kinds = kinds[i],
                                                          .suffix = "area.bin",
                                                          .count = SIM_FOREVER});
        struct actor writers[2];
        for (unsigned lane = 0; lane < 2; lane++)
            start(&writers[lane], world, "******", lane, test_seed());
        for (unsigned lane = 0; lane < 2; lane++) {
            require(finishes_within(&writers[lane], PATIENCE_MS));
            pthread_join(writers[lane].thread, NULL);
        }
        require(sim_disarm(world->sim, hold) > 0);
        world_drain_events(world);
        require(world->losses > 0);
        oracle_check(world);
        cut_at_random(world, from, 10);
        world_free(world);
    }
}

static void an_idle_volume_settles_by_itself(void **state)
{
    (void)state;
    struct config config = {.store_flags = CBT_STORE_THREADS, .settle_ms = 5};
    struct world *world = recorded_world(config, "n 8w");
    struct entry *settle = world_begin(world, (struct entry){.kind = SETTLE, .volumes = 1});
    for (unsigned ms = 0; volume_info_of(world->volumes[0]).intent_bytes; ms++) {
        require(ms < PATIENCE_MS);
        usleep(1000);
    }
    /* The count falls before the commit ends; this one queues behind it. */
    span_end(world, &settle->span, cbt_attribute_set(world->store, NULL, "key", "", 0));
    cut_at(world, sim_position(world->sim), 4);
    world_free(world);
}

#define COPIERS 16U
#define COPIES 8U

struct copier {
    cbt_volume *volume;
    unsigned first_block;
    pthread_t thread;
};

static void *overwrite_blocks(void *argument)
{
    const struct copier *copier = argument;
    for (unsigned i = 0; i < COPIES; i++)
        assert_ok(write_fill(copier->volume, 2, FIXTURE_BLOCK,
                             (copier->first_block + i) * FIXTURE_BLOCK));
    return NULL;
}

static void concurrent_copies_share_their_syncs(void **state)
{
    struct fixture *f = *state;
    assert_ok(write_fill(f->volume, 1, FIXTURE_SIZE, 0));
    assert_ok(cbt_checkpoint_create(f->volume, "a", NULL));
    struct sim *sim = sim_start(f->path);
    int slow = sim_arm(sim, (struct sim_fault){SIM_DELAY, SIM_SYNC, "pool", .count = SIM_FOREVER,
                                               .delay_us = 20000});
    struct copier copiers[COPIERS];
    for (unsigned i = 0; i < COPIERS; i++) {
        copiers[i] = (struct copier){.volume = f->volume, .first_block = i * COPIES};
        require(pthread_create(&copiers[i].thread, NULL, overwrite_blocks, &copiers[i]) == 0);
    }
    for (unsigned i = 0; i < COPIERS; i++)
        pthread_join(copiers[i].thread, NULL);
    uint64_t syncs = sim_disarm(sim, slow);
    sim_free(sim);
    printf("%u copies took %" PRIu64 " syncs\n", COPIERS * COPIES, syncs);
    require(syncs >= COPIES && syncs <= COPIERS * COPIES / 2);
    assert_filled(f->volume, "a", 1, FIXTURE_SIZE, 0);
}

static void transient_copies_take_no_syncs(void **state)
{
    struct fixture *f = *state;
    cbt_checkpoint_options options = {sizeof options, .flags = CBT_CHECKPOINT_TRANSIENT};
    assert_ok(write_fill(f->volume, 1, FIXTURE_SIZE, 0));
    assert_ok(cbt_checkpoint_create(f->volume, "a", &options));
    struct sim *sim = sim_start(f->path);
    int count = sim_arm(sim, (struct sim_fault){SIM_COUNT, SIM_SYNC, "pool", .count = 1});
    overwrite_blocks(&(struct copier){.volume = f->volume});
    uint64_t syncs = sim_disarm(sim, count);
    sim_free(sim);
    require(syncs == 0);
    assert_filled(f->volume, "a", 1, FIXTURE_SIZE, 0);
}

int main(int argc, char **argv)
{
    enum { OTHERS = 7 };
    struct CMUnitTest tests[OTHERS + COUNT_OF(races)] = {
        volume_test(concurrent_copies_share_their_syncs),
        volume_test(transient_copies_take_no_syncs),
        world_test(writes_flow_while_a_cut_flushes),
        world_test(writes_finish_while_a_reader_stalls),
        world_test(writes_finish_while_an_area_stalls),
        world_test(an_idle_volume_settles_by_itself),
        world_test(random_threaded_workloads_recover),
    };
    for (size_t i = 0; i < COUNT_OF(races); i++)
        tests[OTHERS + i] = (struct CMUnitTest){races[i].name, each_io_can_be_held, NULL,
                                                world_teardown, (void *)&races[i]};
    return run_tests_matching(tests, argc, argv);
}
