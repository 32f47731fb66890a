#include "script.h"

#include "steps.h"
#include "support/fixture.h"

#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

/* Keeps the ledger short, and writers busy for as long as the steps last. */
#define WRITES_PER_STEP 3U

const char all_steps[] = "wwwwwwwwwwwwwwwwwwwwwwwwWWbbbyyyzzxxffkgsRBBccctnnlarrTdddDDhHeeivvA"
                         "mmmmMMMoO";
const char concurrent_steps[] = "ccctnnarrTddDevfkAmmmMMMM";

static bool ensure_open(struct world *world)
{
    for (int tries = 0; !world->store && tries < 2; tries++)
        world_open(world);
    return world->store;
}

static void reopen_volume(struct world *world)
{
    unsigned volume = pick_volume(world, &world->rng);
    world_tolerate(world, world_close_volume(world, volume));
    if (!world_tolerate(world, world_open_volume(world, volume)))
        world_close(world);
}

static void add_area(struct world *world)
{
    if (done(&world->ledger->area))
        return;
    span_begin(world, &world->ledger->area);
    world_tolerate(world, world_add_area(world));
}

static void dispatch(struct world *world, char step)
{
    if (strchr("wWbyzx", step))
        step_write(world, &world->rng, step, EVERY_LANE);
    else if (strchr("ctnlarT", step))
        step_create(world, step);
    else if (strchr("gs", step))
        step_resize(world, step == 'g');
    else if (strchr("dD", step))
        step_delete(world, step == 'D');
    else if (strchr("hH", step))
        step_hold(world, step == 'H');
    else if (strchr("mM", step))
        step_maintain(world, step == 'M' ? CBT_MAINTAIN_ALL : 0);
    else {
        static const char letters[] = "fkRBeivAoO";
        static void (*const steps[])(struct world *) = {
            step_flush, step_mark,       step_reset, step_rollback, step_release,
            step_limit, step_view_write, add_area,   reopen_volume, world_close};
        const char *letter = strchr(letters, step);
        require(letter);
        steps[letter - letters](world);
    }
}

static void run_step(struct world *world, char step)
{
    if (!world->store)
        return;
    unsigned troubles = world->troubles;
    dispatch(world, step);
    /* Writes that a failed flush covered may be gone. */
    for (unsigned i = 0; world->disk_failed && world->troubles != troubles && i < VOLUMES; i++)
        world_observe(world, i, NO_CRASH);
    if (ensure_open(world))
        world_drain_events(world);
}

void script_run(struct world *world, const char *script)
{
    ensure_open(world);
    while (*script) {
        char *step;
        unsigned long count = strtoul(script, &step, 10);
        step += strspn(step, " ");
        for (count = count ? count : 1; count > 0; count--)
            run_step(world, *step);
        script = step + 1;
    }
}

struct job {
    struct world *world;
    const char *script;
};

static void run_job(void *user)
{
    const struct job *job = user;
    script_run(job->world, job->script);
}

void script_run_killed(struct world *world, const char *script)
{
    sim_run_child(world->sim, run_job, &(struct job){world, script});
    /* The child's numbers stay with it, and the parent should not draw the same again. */
    world->rng.state = rng_next(&world->rng);
}

struct crew {
    struct world *world;
    _Atomic unsigned allowed; /* writes, for each writer */
    _Atomic bool stop;
};

struct writer {
    struct crew *crew;
    pthread_t thread;
    struct rng rng;
    unsigned lane;
};

static void *write_until_stopped(void *argument)
{
    struct writer *writer = argument;
    struct crew *crew = writer->crew;
    for (unsigned count = 0; count < crew->allowed || !crew->stop;) {
        if (count < crew->allowed) {
            step_write(crew->world, &writer->rng, 'b', writer->lane);
            count++;
        } else {
            usleep(20);
        }
    }
    return NULL;
}

void script_run_random(struct world *world, const char *choices, unsigned steps, unsigned writers)
{
    struct crew crew = {.world = world};
    struct writer team[LANES];
    require(writers <= LANES);
    if (!ensure_open(world))
        return;
    for (unsigned i = 0; i < writers; i++) {
        team[i] = (struct writer){.crew = &crew, .rng = {rng_next(&world->rng)}, .lane = i};
        require(pthread_create(&team[i].thread, NULL, write_until_stopped, &team[i]) == 0);
    }
    for (unsigned i = 0; i < steps; i++) {
        crew.allowed += WRITES_PER_STEP;
        run_step(world, choices[rng_below(&world->rng, strlen(choices))]);
    }
    crew.stop = true;
    for (unsigned i = 0; i < writers; i++)
        pthread_join(team[i].thread, NULL);
}

struct config random_config(struct rng *rng, bool threads)
{
    struct config config = {.block_size = 512U << rng_below(rng, 4)};
    config.chunk_size = config.block_size << (rng_one_in(rng, 2) ? rng_below(rng, 3) : 0);
    config.starts_empty = rng_one_in(rng, 3);
    config.one_volume = rng_one_in(rng, 3);
    config.settle_ms = threads && rng_one_in(rng, 2);
    config.store_flags = threads && rng_one_in(rng, 2) ? CBT_STORE_THREADS : 0;
    config.power_loss_limit = rng_one_in(rng, 3) ? 0 : MIB;
    if (rng_one_in(rng, 4)) {
        config.file_limit = config.chunk_size * (4 + rng_below(rng, 32));
        config.area_size = rng_one_in(rng, 2) ? 128 * KIB : 0;
    }
    return config;
}

void script_resume_rollback(struct world *world)
{
    for (unsigned volume = 0; volume < VOLUMES; volume++) {
        if (!volume_info_of(world->volumes[volume]).unfinished)
            continue;
        /* Later attempts at other checkpoints may have been refused, so try the oldest. */
        const struct entry *open = NULL;
        for (unsigned i = 0; i < world->ledger->entry_count; i++) {
            const struct entry *entry = &world->ledger->entries[i];
            if (entry->kind == ROLLBACK && concerns(entry, volume))
                open = done(&entry->span) ? NULL : open ? open : entry;
        }
        require(open);
        cbt_checkpoint_info info = {.struct_size = sizeof info};
        assert_ok(cbt_checkpoint_get_info(world->volumes[volume], mark_id(open->mark).text, &info));
        if (world->degraded && !(info.flags & CBT_CHECKPOINT_HAS_DATA))
            assert_ok(cbt_volume_accept_unfinished(world->volumes[volume]));
        else
            roll_back_to(world, open->mark);
        require(!volume_info_of(world->volumes[volume]).unfinished);
    }
}
