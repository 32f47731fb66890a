#include "model/run.h"
#include "support/versioned.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

void run_trace(const struct run *run, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    if (run->trace) {
        vfprintf(stderr, format, arguments);
        fputc('\n', stderr);
    }
    va_end(arguments);
}

static cbt_device *open_device(struct run *run, struct run_volume *v, bool create)
{
    const struct driver_config *config = &run->config;
    uint64_t size = v->model->now.size;
    if (config->open)
        return config->open(config->user, run->fixture->dir, v->name, size, create);
    if (create)
        v->device = config->mode == CBT_MODE_VERSIONED ? versioned_device_new(size)
                                                       : memory_device_new(size);
    return cbt_device_retain(v->device);
}

static void open_volume(struct run *run, struct run_volume *v, bool create)
{
    cbt_volume_options options = {.struct_size = sizeof options, .flags = CBT_VOLUME_EXISTING};
    cbt_device *device = open_device(run, v, create);
    if (create) {
        options.flags = CBT_VOLUME_EXCLUSIVE | (v->model->declared_empty ? CBT_VOLUME_EMPTY : 0);
        options.block_size = run->config.block_size;
        options.chunk_size = run->config.chunk_size;
        options.mode = run->config.mode;
    }
    assert_ok(cbt_volume_open(run->fixture->store, v->name, device, &options, &v->volume));
    cbt_device_close(device);
    v->mode = volume_info_of(v->volume).mode;
}

static void close_volume(struct run_volume *v)
{
    assert_ok(cbt_volume_close(v->volume));
    model_restart(v->model);
}

static void step_reopen_volume(struct run *run, struct run_volume *v)
{
    run_trace(run, "%s: reopen", v->name);
    close_volume(v);
    open_volume(run, v, false);
}

static void step_reopen_store(struct run *run, struct run_volume *v)
{
    run_trace(run, "reopen the store");
    for (v = run->volumes; v < run->volumes + run->config.volumes; v++)
        close_volume(v);
    fixture_reopen(run->fixture);
    for (v = run->volumes; v < run->volumes + run->config.volumes; v++)
        open_volume(run, v, false);
}

static void step_maintain(struct run *run, struct run_volume *v)
{
    (void)v;
    uint32_t flags = rng_one_in(&run->rng, 3) ? CBT_MAINTAIN_ALL : 0;
    run_trace(run, "maintain, flags %u", flags);
    assert_ok(cbt_store_maintain(run->fixture->store, flags, NULL));
}

static const struct {
    step_fn *step;
    unsigned weight;
} steps[] = {
    {step_write, 120},       {step_zero, 16},        {step_discard, 12},      {step_mark, 3},
    {step_resize, 9},        {step_reset, 1},        {step_view, 8},          {step_create, 32},
    {step_repeat, 5},        {step_delete, 36},      {step_bookmark, 5},      {step_hold, 8},
    {step_release, 4},       {step_limit, 3},        {step_rollback, 6},      {step_prune, 2},
    {step_realm_shape, 8},   {step_realm_link, 8},   {step_realm_create, 10}, {step_realm_act, 16},
    {step_reopen_volume, 4}, {step_reopen_store, 4}, {step_maintain, 24},
};

static step_fn *pick_step(struct rng *rng)
{
    unsigned total = 0;
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        total += steps[i].weight;
    uint64_t left = rng_below(rng, total);
    size_t i = 0;
    while (left >= steps[i].weight)
        left -= steps[i++].weight;
    return steps[i].step;
}

/* It has random numbers of its own, so that comparing more often does not change the run. */
static void compare(const struct run *run, uint64_t seed)
{
    struct rng rng = {seed};
    for (unsigned i = 0; i < run->config.volumes; i++) {
        model_compare(run->volumes[i].model, run->volumes[i].volume, &rng);
        run_compare_history(&run->volumes[i]);
    }
    run_compare_realms(run);
}

static struct run *run_new(const struct driver_config *config)
{
    struct run *run = test_zalloc(sizeof *run);
    run->config = *config;
    run->config.volumes = MAX(config->volumes, 1);
    run->config.block_size = config->block_size ? config->block_size : 4096;
    require(config->volumes <= DRIVER_VOLUMES_MAX);
    run->rng.state = config->seed;
    run->trace = getenv("CBT_TEST_TRACE") != NULL;
    run->fixture = fixture_new(config->store_flags);
    run->realms[0].exists = true;

    uint64_t capacity = (uint64_t)run->config.block_size * (config->blocks ? config->blocks : 96);
    run->buffer = test_zalloc(capacity);
    for (unsigned i = 0; i < run->config.volumes; i++) {
        struct run_volume *v = &run->volumes[i];
        uint64_t size = capacity - rng_below(&run->rng, capacity / 2);
        snprintf(v->name, sizeof v->name, "vd%c", 'a' + (int)i);
        v->model = model_new(run->config.block_size, size, capacity, rng_one_in(&run->rng, 2));
        v->realms = 1;
        open_volume(run, v, true);
    }
    return run;
}

/* With its volumes gone, a store must hold no chunk. */
static void run_free(struct run *run)
{
    cbt_store *store = run->fixture->store;
    assert_ok(cbt_store_verify(store, NULL));
    for (struct run_volume *v = run->volumes; v < run->volumes + run->config.volumes; v++) {
        for (unsigned i = 0; i < v->model->count; i++)
            assert_ok(cbt_hold_release(v->volume, v->model->checkpoints[i]->id, NULL, "hold"));
        close_volume(v);
        assert_ok(cbt_volume_remove(store, v->name));
        cbt_device_close(v->device);
        model_free(v->model);
    }
    cbt_pool_stats pool = {.struct_size = sizeof pool};
    assert_ok(cbt_store_maintain(store, CBT_MAINTAIN_ALL, NULL));
    assert_ok(cbt_pool_get_stats(store, &pool));
    require(pool.used_bytes == 0);
    fixture_free(run->fixture);
    free(run->buffer);
    free(run);
}

void driver_run(const struct driver_config *config)
{
    struct run *run = run_new(config);
    for (unsigned step = 1; step <= config->steps; step++) {
        test_note("at step %u; replay with: CBT_TEST_TRACE=1 CBT_TEST_SEED=%" PRIu64 " %s", step,
                  config->seed, program_invocation_name);
        struct run_volume *v = &run->volumes[rng_below(&run->rng, run->config.volumes)];
        pick_step (&run->rng)(run, v);
        if (run->trace || step % 16 == 0 || step == config->steps)
            compare(run, config->seed + step);
    }
    run_free(run);
}
