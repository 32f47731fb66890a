#include "cuts.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

/* What some images do next: it reuses what recovery thinks is free, and moves the open diff. */
#define AFTERWARDS "3w c 3w m"

static char run_name[200];
static uint64_t checked;

static void note(const char *detail)
{
    uint64_t seed = test_seed();
    test_note("in %s%s\nreplay with: CBT_TEST_SEED=%" PRIu64 " %s", run_name, detail, seed,
              program_invocation_name);
}

void describe_run(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(run_name, sizeof run_name, format, arguments);
    va_end(arguments);
    note("");
}

unsigned test_stride(void)
{
    return getenv("CBT_TEST_QUICK") ? 7 : 1;
}

uint64_t cuts_checked(void)
{
    return checked;
}

struct cutter {
    struct world *source, *image;
    struct rng rng;
    char detail[160];
    size_t outer_length; /* of the part of `detail` that tells how `source` came to be */
};

static struct cutter begin_cuts(struct world *source, const struct cutter *outer)
{
    struct cutter cutter = {.source = source, .rng = {rng_next(&source->rng)}};
    world_close(source);
    sim_stop(source->sim);
    cutter.image = world_new_blank();
    if (outer) {
        memcpy(cutter.detail, outer->detail, sizeof cutter.detail);
        cutter.outer_length = strlen(cutter.detail);
    }
    return cutter;
}

static void end_cuts(struct cutter *cutter)
{
    world_free(cutter->image);
    note("");
}

static void cut_and_recover(struct cutter *cutter, uint64_t position, uint64_t seed, bool record)
{
    snprintf(cutter->detail + cutter->outer_length, sizeof cutter->detail - cutter->outer_length,
             ", cut at %" PRIu64 " with seed %" PRIu64, position, seed);
    note(cutter->detail);
    world_cut(cutter->image, cutter->source, position, seed);
    if (record)
        world_record(cutter->image);
    oracle_recover(cutter->image, POWER_CUT);
    checked++;
}

static uint64_t random_seed(struct cutter *cutter)
{
    return rng_one_in(&cutter->rng, 6) ? DISKS_KEEP_ALL : rng_below(&cutter->rng, UINT32_MAX);
}

static uint64_t random_position(struct cutter *cutter, uint64_t from)
{
    return from + rng_below(&cutter->rng, sim_position(cutter->source->sim) + 1 - from);
}

static void cut_once(struct cutter *cutter, uint64_t position, uint64_t seed)
{
    bool goes_on = rng_one_in(&cutter->rng, 8);
    bool cuts_again = goes_on && !cutter->outer_length && rng_one_in(&cutter->rng, 4);
    cut_and_recover(cutter, position, seed, cuts_again);
    if (goes_on) {
        script_run(cutter->image, AFTERWARDS);
        oracle_check(cutter->image);
        oracle_check_no_leak(cutter->image);
    }
    world_close(cutter->image);
    if (cuts_again) {
        struct cutter inner = begin_cuts(cutter->image, cutter);
        for (int i = 0; i < 4; i++)
            cut_once(&inner, random_position(&inner, 0), random_seed(&inner));
        end_cuts(&inner);
    }
}

static void cut_each_position(struct cutter *cutter, uint64_t from, unsigned tries)
{
    for (uint64_t position = from; position <= sim_position(cutter->source->sim); position++) {
        cut_once(cutter, position, SIM_DROP_ALL);
        cut_once(cutter, position, DISKS_KEEP_ALL);
        for (unsigned i = 0; i < tries; i++)
            cut_once(cutter, position, random_seed(cutter));
    }
    end_cuts(cutter);
}

void cut_everywhere(struct world *world, uint64_t from, unsigned tries)
{
    struct cutter cutter = begin_cuts(world, NULL);
    cut_each_position(&cutter, from, tries);
}

void cut_at_random(struct world *world, uint64_t from, unsigned count)
{
    struct cutter cutter = begin_cuts(world, NULL);
    for (unsigned i = 0; i < count; i++)
        cut_once(&cutter, random_position(&cutter, from), random_seed(&cutter));
    end_cuts(&cutter);
}

void cut_at(struct world *world, uint64_t position, unsigned count)
{
    struct cutter cutter = begin_cuts(world, NULL);
    for (unsigned i = 0; i < count; i++)
        cut_once(&cutter, position, i ? random_seed(&cutter) : DISKS_KEEP_ALL);
    end_cuts(&cutter);
}

void cut_during_recovery(struct world *world, uint64_t position, uint64_t seed, const char *script)
{
    struct cutter cutter = begin_cuts(world, NULL);
    cut_and_recover(&cutter, position, seed, true);
    script_run(cutter.image, script);
    struct cutter inner = begin_cuts(cutter.image, &cutter);
    cut_each_position(&inner, 0, 1);
    end_cuts(&cutter);
}

void cut_random_workload(uint64_t seed, unsigned writers, unsigned count)
{
    struct config config = random_config(&(struct rng){seed}, writers > 0);
    struct world *world = world_new(&config, seed);
    world_record(world);
    script_run(world, seed % 2 ? "r" : "");
    uint64_t from = sim_position(world->sim);
    /* Syncs that take no time would leave other threads nothing to run into. */
    if (writers)
        sim_arm(world->sim, (struct sim_fault){.action = SIM_DELAY,
                                               .kinds = seed & 2 ? SIM_SYNC : SIM_SYNC | SIM_WRITE,
                                               .count = SIM_FOREVER,
                                               .delay_us = 30});
    script_run_random(world, writers ? concurrent_steps : all_steps, writers ? 16 : 70, writers);
    oracle_check(world);
    cut_at_random(world, from, count);
    world_free(world);
}
