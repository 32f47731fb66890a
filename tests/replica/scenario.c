#include "scenario.h"

#include "crash/sim/sim.h"

static void world_init(struct world *w, const struct scenario *scenario)
{
    *w = (struct world){.scenario = scenario, .pair.rng.state = test_seed()};
    struct pair *p = &w->pair;
    temp_dir_create(p->dir);
    temp_dir_create(w->runtime_dir);
    temp_dir_create(w->images[0]);
    temp_dir_create(w->images[1]);
    host_create(&p->source, p->dir, "source", w->runtime_dir, DISK_SIZE, (cbt_volume_options){0});
    host_create(&p->replica, p->dir, "replica", w->runtime_dir, DISK_SIZE, (cbt_volume_options){0});
    write_random(p->source.volume, &p->rng, 30 * BLOCK, BLOCK);
    w->old = disk_of(p->source.volume, NULL);
    scenario->prepare(w);
    w->new = disk_of(p->source.volume, NULL);
    assert_ok(host_close(&p->source));
    assert_ok(host_close(&p->replica));
}

static void world_free(struct world *w)
{
    temp_dir_remove(w->pair.dir);
    temp_dir_remove(w->runtime_dir);
    temp_dir_remove(w->images[0]);
    temp_dir_remove(w->images[1]);
    wire_free(&w->stream);
    disk_free(&w->old);
    disk_free(&w->new);
}

static void open_both(struct pair *p)
{
    assert_ok(host_open(&p->source, 0));
    assert_ok(host_open(&p->replica, 0));
}

static void recover(struct world *w, struct pair p, bool done)
{
    open_both(&p);
    w->scenario->recover(w, &p, done);
    assert_ok(cbt_store_verify(p.replica.store, NULL));
    assert_ok(host_close(&p.source));
    assert_ok(host_close(&p.replica));
}

/* The two hosts, each from an image of its own. */
static struct pair pair_in(struct world *w, const char *source_image, const char *replica_image)
{
    struct pair p = w->pair;
    sim_empty_directory(w->runtime_dir);
    temp_path(p.source.dir, source_image, "source");
    temp_path(p.replica.dir, replica_image, "replica");
    p.rng.state = rng_next(&w->pair.rng);
    return p;
}

/* One side loses power, and the other stops at the same moment with all that it wrote. */
static void cut_everywhere(struct world *w, const struct sim *record, uint64_t start)
{
    uint64_t end = sim_position(record);
    for (uint64_t turn = 2 * start; turn < 2 * end + 2; turn += stride(1, 19)) {
        uint64_t at = turn / 2;
        uint64_t seed = rng_one_in(&w->pair.rng, 3) ? SIM_DROP_ALL : rng_next(&w->pair.rng);
        test_note("the %s is cut at %llu", turn % 2 ? "source" : "replica", (unsigned long long)at);
        sim_cut(record, at, seed, w->images[0]);
        sim_cut(record, at, SIM_KEEP_ALL, w->images[1]);
        recover(w, pair_in(w, w->images[turn % 2 == 0], w->images[turn % 2]), at == end);
    }
}

/* Starts again from what was prepared. */
static struct sim *rewind_to_start(struct world *w, const struct sim *record)
{
    sim_cut(record, 0, SIM_KEEP_ALL, w->images[0]);
    w->copy = pair_in(w, w->images[0], w->images[0]);
    return sim_start(w->images[0]);
}

static void act_in_child(void *user)
{
    struct world *w = user;
    open_both(&w->copy);
    assert_ok(w->scenario->act(w, &w->copy));
}

static void kill_everywhere(struct world *w, const struct sim *record, uint64_t start)
{
    bool killed = true;
    for (uint64_t at = start; killed; at += stride(1, 23)) {
        test_note("killed at change %llu", (unsigned long long)at);
        struct sim *sim = rewind_to_start(w, record);
        sim_arm(sim, (struct sim_fault){.action = SIM_KILL, .skip = at});
        killed = sim_run_child(sim, act_in_child, w);
        sim_stop(sim);
        sim_free(sim);
        recover(w, w->copy, !killed);
    }
}

/* A failed sync of the pool costs the replica's checkpoints their data. */
static void recover_from_loss(struct pair p)
{
    open_both(&p);
    assert_ok(replicate(&p, CBT_FORCE | CBT_REPAIR, 0, NULL));
    assert_same_disk(p.source.volume, p.replica.volume);
    assert_ok(host_close(&p.source));
    assert_ok(host_close(&p.replica));
}

static uint64_t checkpoints_lost(const struct host *host)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(host->store, &stats));
    return stats.checkpoints_lost;
}

static void fail_everywhere(struct world *w, const struct sim *record, const char *file,
                            unsigned kinds)
{
    bool may_lose = kinds == SIM_SYNC;
    bool hit = true;
    for (unsigned at = 0; hit; at += stride(1, 23)) {
        test_note("an I/O error at change %u of %s", at, file);
        struct sim *sim = rewind_to_start(w, record);
        open_both(&w->copy);
        int fault = sim_arm(
            sim,
            (struct sim_fault){.action = SIM_FAIL, .kinds = kinds, .suffix = file, .skip = at});
        int rc = w->scenario->act(w, &w->copy);
        bool lost = may_lose && checkpoints_lost(&w->copy.replica);
        hit = sim_disarm(sim, fault);
        require(!rc || (hit && (cbt_error_is_retryable(rc) || lost)));
        (void)host_close(&w->copy.source);
        (void)host_close(&w->copy.replica);
        sim_stop(sim);
        sim_free(sim);
        if (lost)
            recover_from_loss(w->copy);
        else
            recover(w, w->copy, !rc);
    }
}

static void try_scenario(const struct scenario *scenario, bool io_errors)
{
    struct world w;
    world_init(&w, scenario);
    struct sim *record = sim_start(w.pair.dir);
    open_both(&w.pair);
    uint64_t start = sim_position(record);
    assert_ok(scenario->act(&w, &w.pair));
    sim_stop(record);
    assert_ok(host_close(&w.pair.source));
    assert_ok(host_close(&w.pair.replica));
    cut_everywhere(&w, record, start);
    kill_everywhere(&w, record, start);
    if (io_errors) {
        fail_everywhere(&w, record, "meta.mdb", SIM_CHANGES);
        fail_everywhere(&w, record, "vda", SIM_CHANGES);
        fail_everywhere(&w, record, "pool", SIM_WRITE | SIM_SPACE);
        fail_everywhere(&w, record, "pool", SIM_SYNC);
    }
    sim_free(record);
    world_free(&w);
}

void try_crashes(const struct scenario *scenario)
{
    try_scenario(scenario, false);
}

void try_everything(const struct scenario *scenario)
{
    try_scenario(scenario, true);
}

bool is_unfinished(cbt_volume *volume)
{
    return volume_info_of(volume).unfinished != CBT_UNFINISHED_NONE;
}
