/* Kills, power cuts and I/O errors, at points all through a workload. */
#include "crash/sim/sim.h"
#include "workload.h"

#include <errno.h>
#include <unistd.h>

struct trial {
    uint64_t seed;
    struct workload *workload;
    struct rig *rig;
    struct sim *sim;
    char image[TEMP_PATH_SIZE];
    unsigned *done;
    struct sim_fault fault;
};

static const struct variant variants[] = {
    {"dedup", CBT_STORAGE_DEDUP, false, false},
    {"plain", CBT_STORAGE_PLAIN, false, false},
    {"a log over dedup", CBT_STORAGE_DEDUP, true, false},
    {"a log over plain over a template", CBT_STORAGE_PLAIN, true, true},
    {"a log over an image", CBT_STORAGE_IMAGE, true, false},
};

#define VARIANTS (sizeof variants / sizeof *variants)

static void begin(struct trial *trial, const struct variant *variant, uint64_t seed)
{
    *trial = (struct trial){.seed = seed, .rig = rig_new()};
    trial->workload = workload_new(seed, variant);
    workload_prepare(trial->workload, trial->rig);
    temp_dir_create(trial->image);
    trial->sim = sim_start(trial->rig->dir);
    trial->done = sim_shared(trial->sim, sizeof *trial->done);
}

static void end(struct trial *trial)
{
    sim_free(trial->sim);
    rig_free(trial->rig);
    workload_free(trial->workload);
    temp_dir_remove(trial->image);
}

static void note(const struct variant *variant, const struct trial *trial, uint64_t point)
{
    test_note("%s, workload %llu, point %llu, after %u steps; replay with CBT_TEST_SEED=%llu",
              variant->name, (unsigned long long)trial->seed, (unsigned long long)point,
              *trial->done, (unsigned long long)test_seed());
}

/* The image takes the place of the files, since an image file's path is recorded. */
static void check_cut(struct trial *trial, uint64_t position, uint64_t seed)
{
    sim_cut(trial->sim, position, seed, trial->image);
    sim_empty_directory(trial->rig->dir);
    sim_empty_directory(trial->rig->runtime);
    require(rename(trial->image, trial->rig->dir) == 0);
    temp_dir_create(trial->image);
    workload_check(trial->workload, *trial->done, true, trial->rig);
}

static void a_power_cut_at_any_point_keeps_what_was_flushed(void **state)
{
    struct rng rng = {test_seed()};
    (void)state;
    /* A pool cannot be wound back to each point; the next test covers it. */
    if (rig_uses_rados())
        skip();
    for (size_t v = 0; v < VARIANTS * test_amount(1, 1); v++) {
        uint64_t acknowledged[WORKLOAD_STEPS];
        cbt_volume *volume = NULL;
        struct trial trial;
        begin(&trial, &variants[v % VARIANTS], rng_next(&rng));
        rig_open(trial.rig);
        for (unsigned n = 0; n < WORKLOAD_STEPS; n++) {
            assert_ok(workload_step(trial.workload, n, trial.rig, &volume));
            acknowledged[n] = sim_position(trial.sim);
        }
        rig_close(trial.rig);
        sim_stop(trial.sim);
        uint64_t stride = getenv("CBT_TEST_QUICK") ? 80 : 12;
        for (uint64_t at = 0; at <= sim_position(trial.sim); at += 1 + rng_below(&rng, stride)) {
            while (*trial.done < WORKLOAD_STEPS && acknowledged[*trial.done] <= at)
                ++*trial.done;
            note(&variants[v % VARIANTS], &trial, at);
            check_cut(&trial, at, rng_one_in(&rng, 5) ? SIM_DROP_ALL : rng_next(&rng));
        }
        end(&trial);
    }
}

/* Stops at the first failure, which only a fault may cause. */
static void run_with_fault(void *user)
{
    struct trial *trial = user;
    cbt_volume *volume = NULL;
    rig_open(trial->rig);
    int fault = sim_arm(trial->sim, trial->fault), rc = 0;
    while (!rc && *trial->done < WORKLOAD_STEPS) {
        rc = workload_step(trial->workload, *trial->done, trial->rig, &volume);
        *trial->done += !rc;
    }
    if (!sim_disarm(trial->sim, fault) || trial->fault.action == SIM_SHORT)
        assert_ok(rc);
}

static void recover_until_killed(void *user)
{
    struct trial *trial = user;
    cbt_volume *volume;
    rig_open(trial->rig);
    int fault = sim_arm(trial->sim, trial->fault);
    int rc = cbt_storage_open_volume(trial->rig->storage, "v", NULL, &volume);
    sim_disarm(trial->sim, fault);
    if (rc != CBT_E_NOT_FOUND)
        assert_ok(rc);
}

/* A child runs up to a fault, and is killed. Half the time the power then fails too. */
static void run_trials(struct sim_fault fault, unsigned count, bool during_recovery)
{
    struct rng rng = {test_seed() + fault.action + (unsigned)fault.error + during_recovery};
    for (unsigned i = 0; i < count; i++) {
        const struct variant *variant = &variants[i % VARIANTS];
        struct trial trial;
        begin(&trial, variant, rng_next(&rng));
        trial.fault = fault;
        trial.fault.skip = fault.action == SIM_SHORT ? 0 : rng_below(&rng, 400);
        note(variant, &trial, trial.fault.skip);
        sim_run_child(trial.sim, run_with_fault, &trial);
        note(variant, &trial, trial.fault.skip);
        if (during_recovery) {
            trial.fault = (struct sim_fault){.action = SIM_KILL, .skip = rng_below(&rng, 30)};
            sim_run_child(trial.sim, recover_until_killed, &trial);
        }
        sim_stop(trial.sim);
        if (i / VARIANTS % 2)
            workload_check(trial.workload, *trial.done, false, trial.rig);
        else
            check_cut(&trial, sim_position(trial.sim), rng_next(&rng));
        end(&trial);
    }
}

static unsigned trials(unsigned normal)
{
    return test_amount(rig_uses_rados() ? VARIANTS : normal, VARIANTS);
}

static void a_kill_keeps_every_completed_write(void **state)
{
    (void)state;
    run_trials((struct sim_fault){.action = SIM_KILL}, trials(40), false);
}

static void a_crash_during_recovery_loses_nothing_more(void **state)
{
    (void)state;
    run_trials((struct sim_fault){.action = SIM_KILL}, trials(20), true);
}

static void an_io_error_is_reported_and_loses_nothing(void **state)
{
    (void)state;
    run_trials((struct sim_fault){.action = SIM_FAIL_LATE}, trials(20), true);
}

static void a_disk_that_fills_up_loses_nothing(void **state)
{
    struct sim_fault full = {
        .action = SIM_FAIL, .kinds = SIM_WRITE | SIM_SPACE, .count = SIM_FOREVER, .error = ENOSPC};
    (void)state;
    run_trials(full, trials(20), false);
}

static void short_transfers_and_interruptions_change_nothing(void **state)
{
    (void)state;
    /* Segments and small objects. LMDB takes a short write for a failure. */
    static const char *const suffixes[] = {"1", "state.new"};
    struct sim_fault fault = {
        .action = SIM_SHORT, .kinds = SIM_READ | SIM_WRITE, .count = SIM_FOREVER};
    for (size_t i = 0; i < 2; i++) {
        fault.suffix = suffixes[i];
        run_trials(fault, VARIANTS, false);
    }
}

static void writes_go_on_once_the_index_can_commit_again(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = test_zalloc(MB);
    rig_close(rig);
    struct sim *sim = sim_start(rig->dir);
    rig_open(rig);
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_DEDUP, MB);
    write_pattern(volume, disk, 1, MB, 0);
    write_pattern(volume, disk, 2, MB / 2, 100);
    int fault = sim_arm(sim, (struct sim_fault){.action = SIM_FAIL,
                                                .kinds = SIM_WRITE,
                                                .suffix = ".index",
                                                .count = SIM_FOREVER,
                                                .error = ENOSPC});
    require(cbt_storage_collect(rig->storage, NULL, NULL) != 0);
    assert_message("index");
    assert_reads(volume, NULL, disk, MB);
    sim_disarm(sim, fault);
    write_pattern(volume, disk, 3, MB / 2, 5000);
    require(rig_collect(rig).stored_bytes < MB + MB / 4);
    rig_reopen(rig);
    assert_reads(rig_volume(rig, "v"), NULL, disk, MB);
    sim_stop(sim);
    sim_free(sim);
    free(disk);
}

static void a_resize_that_could_not_be_logged_is_logged_before_the_next_change(void **state)
{
    struct rig *rig = *state;
    const uint64_t size = 64 * KB;
    uint8_t *disk = test_zalloc(size);
    rig_close(rig);
    struct sim *sim = sim_start(rig->dir);
    rig_open(rig);
    for (int grows = 0; grows < 2; grows++) {
        cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_IMAGE, size);
        write_pattern(volume, disk, 1, size, 0);
        assert_ok(cbt_checkpoint_create(volume, "c", NULL));
        /* The trim ends the segment, so the next record needs the file that fails. */
        assert_ok(cbt_log_trim(rig->storage, volume, "c", 0));
        int fault = sim_arm(sim, (struct sim_fault){.action = SIM_FAIL,
                                                    .kinds = SIM_WRITE,
                                                    .suffix = "0000000000000002",
                                                    .error = ENOSPC});
        assert_code(CBT_E_NO_SPACE, cbt_volume_resize(volume, size / 2));
        sim_disarm(sim, fault);
        assert_reads(volume, NULL, disk, size / 2);
        memset(disk + size / 2, 0, size / 2);
        if (grows)
            assert_ok(cbt_volume_resize(volume, size));
        else
            write_pattern(volume, disk, 2, 100, 0);
        assert_restores(rig, volume, disk, grows ? size : size / 2);
        assert_ok(cbt_volume_resize(volume, size));
        rig_empty(rig);
    }
    sim_stop(sim);
    sim_free(sim);
    free(disk);
}

/* The kernel may have dropped the pages, so a second sync would prove nothing. */
static void a_failed_sync_fails_every_later_flush(void **state)
{
    struct rig *rig = *state;
    if (rig_uses_rados())
        skip();
    rig_close(rig);
    struct sim *sim = sim_start(rig->dir);
    rig_open(rig);
    for (uint32_t kind = CBT_STORAGE_PLAIN; kind <= CBT_STORAGE_IMAGE; kind++) {
        cbt_volume *volume = kind == CBT_STORAGE_IMAGE ? rig_create_logged(rig, "v", kind, MB)
                                                       : rig_create(rig, "v", kind, MB);
        write_pattern(volume, NULL, 1, RIG_BLOCK, 0);
        int fault = sim_arm(sim, (struct sim_fault){.action = SIM_FAIL, .kinds = SIM_SYNC});
        assert_code(CBT_E_IO, cbt_flush(volume));
        sim_disarm(sim, fault);
        assert_code(CBT_E_IO, cbt_flush(volume));
        assert_code(CBT_E_IO, cbt_storage_close_volume(rig->storage, volume));
        assert_ok(cbt_flush(rig_volume(rig, "v")));
        rig_empty(rig);
    }
    sim_stop(sim);
    sim_free(sim);
}

static void writes_cost_no_sync_and_a_flush_costs_few(void **state)
{
    struct rig *rig = *state;
    rig->location.object_size = 0;
    rig_close(rig);
    struct sim *sim = sim_start(rig->dir);
    rig_open(rig);
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_IMAGE; kind++) {
        cbt_volume *volume = kind == CBT_STORAGE_IMAGE ? rig_create_logged(rig, "v", kind, MB)
                                                       : rig_create(rig, "v", kind, MB);
        int syncs = sim_arm(
            sim, (struct sim_fault){.action = SIM_COUNT, .kinds = SIM_SYNC, .count = SIM_FOREVER});
        /* Tracking has syncs of its own, when a region is first written. */
        write_pattern(volume, NULL, kind, MB, 0);
        uint64_t before = sim_hits(sim, syncs);
        for (uint64_t at = 0; at < MB; at += RIG_BLOCK)
            write_pattern(volume, NULL, at + 10, RIG_BLOCK, at);
        assert_int_equal(sim_hits(sim, syncs), before);
        assert_ok(cbt_flush(volume));
        assert_ok(cbt_flush(volume));
        assert_int_equal(sim_disarm(sim, syncs) - before, rig_uses_rados() ? 0 : 2);
        rig_empty(rig);
    }
    sim_stop(sim);
    sim_free(sim);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_power_cut_at_any_point_keeps_what_was_flushed),
        cmocka_unit_test(a_kill_keeps_every_completed_write),
        cmocka_unit_test(a_crash_during_recovery_loses_nothing_more),
        cmocka_unit_test(an_io_error_is_reported_and_loses_nothing),
        cmocka_unit_test(a_disk_that_fills_up_loses_nothing),
        cmocka_unit_test(short_transfers_and_interruptions_change_nothing),
        rig_test(writes_go_on_once_the_index_can_commit_again),
        rig_test(a_resize_that_could_not_be_logged_is_logged_before_the_next_change),
        rig_test(a_failed_sync_fails_every_later_flush),
        rig_test(writes_cost_no_sync_and_a_flush_costs_few),
    };
    return run_tests_matching(tests, argc, argv);
}
