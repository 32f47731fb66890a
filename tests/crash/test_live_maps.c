/* Shared memory is trusted only if it is this run's and whole; else recovery is as from a cut. */
#include "harness/cuts.h"
#include "harness/files.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define WORKLOAD "r 4w T 4w"
#define NO_MOUNTS 77 /* an exit status */

/* Returns how many live map files there are, and the path of the first. */
static size_t find_maps(const struct world *world, char path[TEMP_PATH_SIZE])
{
    glob_t found;
    if (glob(temp_path(path, world->runtime, "libcbt-*"), 0, NULL, &found))
        return 0;
    size_t count = found.gl_pathc;
    snprintf(path, TEMP_PATH_SIZE, "%s", found.gl_pathv[0]);
    globfree(&found);
    return count;
}

static struct world *killed_world(uint64_t seed, char map[TEMP_PATH_SIZE])
{
    struct world *world = world_new(&(struct config){0}, test_seed() + seed);
    world_record(world);
    script_run_killed(world, WORKLOAD);
    sim_stop(world->sim);
    require(find_maps(world, map) == 1);
    return world;
}

static void expect_recovery(struct world *world, uint32_t recovery)
{
    oracle_recover(world, recovery == CBT_RECOVERY_EXACT ? KILLED : MAPS_LOST);
    require(world_stats(world).recovery == recovery);
}

static void expect_distrust(struct world *world)
{
    expect_recovery(world, CBT_RECOVERY_POWER_LOSS);
    world_free(world);
}

static void its_own_maps_are_trusted_and_removed_at_close(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE];
    struct world *world = killed_world(0, map);
    expect_recovery(world, CBT_RECOVERY_EXACT);
    require(world_stats(world).flags == 0);
    world_close(world);
    require(find_maps(world, map) == 0);
    oracle_recover(world, NO_CRASH);
    require(world_stats(world).recovery == CBT_RECOVERY_NONE);
    world_free(world);
}

static void missing_maps_cost_only_exactness(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE];
    struct world *world = killed_world(0, map);
    require(unlink(map) == 0);
    expect_distrust(world);
}

static void another_stores_maps_are_not_trusted(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE], foreign[TEMP_PATH_SIZE];
    struct world *world = killed_world(0, map), *other = killed_world(1, foreign);
    require(rename(foreign, map) == 0);
    world_free(other);
    expect_distrust(world);
}

static void an_earlier_runs_maps_are_not_trusted(void **state)
{
    (void)state;
    for (int runs = 1; runs <= 2; runs++) {
        char map[TEMP_PATH_SIZE];
        struct world *world = killed_world(0, map);
        struct contents stale = file_load(map);
        for (int run = 0; run < runs; run++) {
            script_run_killed(world, "6w");
            for (unsigned volume = 0; volume < VOLUMES; volume++)
                world_observe(world, volume, KILLED);
        }
        require(find_maps(world, map) == 1);
        file_store(map, stale);
        free(stale.bytes);
        expect_distrust(world);
    }
}

static void a_copy_of_the_store_neither_trusts_nor_takes_the_maps(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE];
    struct world *world = killed_world(0, map), *copy = world_new_blank();
    world_cut(copy, world, sim_position(world->sim), SIM_KEEP_ALL);
    memcpy(copy->runtime, world->runtime, sizeof copy->runtime);
    expect_recovery(copy, CBT_RECOVERY_POWER_LOSS);
    script_run(copy, "4w");
    world_free(copy);
    expect_recovery(world, CBT_RECOVERY_EXACT);
    world_free(world);
}

/* The maps have this run's nonce, but lack the bits that the newer database took over. */
static void an_older_database_of_the_same_run_is_not_called_exact(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE], path[TEMP_PATH_SIZE];
    struct world *world = world_new(&(struct config){.one_volume = true}, test_seed());
    struct world *older = world_new_blank();
    world_record(world);
    script_run_killed(world, "n 6w n d M");
    sim_stop(world->sim);
    world_cut(older, world, world->ledger->marks[1].create.begin.position, SIM_KEEP_ALL);
    struct contents database = file_load(temp_path(path, older->store_path, "meta.mdb"));
    file_store(temp_path(path, world->store_path, "meta.mdb"), database);
    free(database.bytes);
    require(find_maps(world, map) == 1);
    memcpy(older->runtime, world->runtime, sizeof older->runtime);
    memcpy(older->store_path, world->store_path, sizeof older->store_path);
    older->calls_may_fail = older->degraded = true;
    if (world_open(older)) {
        world_close(older);
        oracle_recover(older, MAPS_LOST);
    } else {
        assert_code(CBT_E_CORRUPT, older->first_error);
    }
    world_free(older);
    world_free(world);
}

static void maps_that_others_could_write_are_not_trusted(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE], moved[TEMP_PATH_SIZE];
    struct world *world = killed_world(0, map);
    require(chmod(map, 0666) == 0);
    expect_distrust(world);

    world = killed_world(0, map);
    require(rename(map, temp_path(moved, world->home, "moved")) == 0 && symlink(moved, map) == 0);
    expect_distrust(world);

    if (geteuid() != 0)
        return;
    world = killed_world(0, map);
    if (chown(map, 1, 1) == 0)
        expect_distrust(world);
    else
        world_free(world);
}

static void maps_that_were_cut_short_are_not_trusted(void **state)
{
    (void)state;
    static const off_t sizes[] = {0, 20, 4096, 64 * KIB + 100, 76 * KIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        char map[TEMP_PATH_SIZE];
        struct world *world = killed_world(i, map);
        require(truncate(map, sizes[i]) == 0);
        expect_distrust(world);
    }
}

static void maps_from_another_boot_are_not_trusted(void **state)
{
    (void)state;
    char map[TEMP_PATH_SIZE], boot_id[36];
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        skip();
    require(read(fd, boot_id, sizeof boot_id) == sizeof boot_id);
    close(fd);
    struct world *world = killed_world(0, map);
    struct contents contents = file_load(map);
    char *saved = memmem(contents.bytes, contents.size, boot_id, sizeof boot_id);
    require(saved);
    *saved = *saved == '0' ? '1' : '0';
    file_store(map, contents);
    free(contents.bytes);
    expect_distrust(world);
}

struct cramped {
    struct world *world;
    bool *degraded; /* shared with the child */
};

static void work_and_report(void *user)
{
    struct cramped *cramped = user;
    script_run(cramped->world, WORKLOAD);
    oracle_check(cramped->world);
    *cramped->degraded = world_stats(cramped->world).flags & CBT_STATS_NO_SHARED_MEMORY;
    require(!*cramped->degraded || cramped->world->troubles > 0);
}

/* The stats must tell beforehand which guarantee a kill will get. Returns whether the weaker. */
static bool kill_and_recover(struct world *world)
{
    struct cramped cramped = {world, sim_shared(world->sim, sizeof(bool))};
    sim_run_child(world->sim, work_and_report, &cramped);
    expect_recovery(world, *cramped.degraded ? CBT_RECOVERY_POWER_LOSS : CBT_RECOVERY_EXACT);
    world_close(world);
    return *cramped.degraded;
}

static void a_missing_runtime_directory_shows_in_the_stats(void **state)
{
    (void)state;
    struct world *world = world_new(&(struct config){0}, test_seed());
    require(rmdir(world->runtime) == 0);
    world_record(world);
    require(kill_and_recover(world));
    world_free(world);
}

static void each_reservation_of_shared_memory_can_fail(void **state)
{
    (void)state;
    bool hit = true;
    for (uint64_t call = 0; hit; call++) {
        describe_run("no space after %" PRIu64 " reservations", call);
        struct world *world = world_new(&(struct config){0}, test_seed());
        sim_empty_directory(temp_path(world->runtime, world->root, "runtime"));
        world_record(world);
        struct sim_fault fault = {.action = SIM_FAIL,
                                  .kinds = SIM_SPACE,
                                  .suffix = "-1", /* the first run's file */
                                  .skip = call,
                                  .count = SIM_FOREVER,
                                  .error = ENOSPC};
        int armed = sim_arm(world->sim, fault);
        bool degraded = kill_and_recover(world);
        hit = sim_disarm(world->sim, armed);
        require(call > 0 || degraded);
        world_free(world);
    }
}

static void work_on_a_tiny_tmpfs(struct world *world, unsigned kib)
{
    char options[32];
    snprintf(options, sizeof options, "size=%uk", kib);
    if (unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) ||
        mount("tmpfs", world->runtime, "tmpfs", 0, options))
        _exit(NO_MOUNTS);
    world_record(world);
    require(kill_and_recover(world));
    _exit(0);
}

/* Only a real file system shows a page that was touched without being reserved. */
static void a_full_tmpfs_gives_no_sigbus(void **state)
{
    (void)state;
    for (unsigned kib = 4; kib <= 24; kib += 4) {
        struct world *world = world_new(&(struct config){0}, test_seed());
        int status;
        fflush(NULL);
        pid_t child = fork();
        if (child == 0)
            work_on_a_tiny_tmpfs(world, kib);
        require(waitpid(child, &status, 0) == child && WIFEXITED(status));
        world_free(world);
        if (WEXITSTATUS(status) == NO_MOUNTS)
            skip();
        require(WEXITSTATUS(status) == 0);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        world_test(its_own_maps_are_trusted_and_removed_at_close),
        world_test(missing_maps_cost_only_exactness),
        world_test(another_stores_maps_are_not_trusted),
        world_test(an_earlier_runs_maps_are_not_trusted),
        world_test(a_copy_of_the_store_neither_trusts_nor_takes_the_maps),
        world_test(an_older_database_of_the_same_run_is_not_called_exact),
        world_test(maps_that_others_could_write_are_not_trusted),
        world_test(maps_that_were_cut_short_are_not_trusted),
        world_test(maps_from_another_boot_are_not_trusted),
        world_test(a_missing_runtime_directory_shows_in_the_stats),
        world_test(each_reservation_of_shared_memory_can_fail),
        world_test(a_full_tmpfs_gives_no_sigbus),
    };
    return run_tests_matching(tests, argc, argv);
}
