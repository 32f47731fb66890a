/* SIGKILL: diffs stay exact and all data stays readable, and a later power cut is still safe. */
#include "harness/cuts.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

struct job {
    struct world *world;
    enum crash recover_from;
    const char *script;
};

static void run_job(void *user)
{
    const struct job *job = user;
    if (job->recover_from)
        oracle_recover(job->world, job->recover_from);
    script_run(job->world, job->script);
}

/* True if the job got as far as that I/O. Either way it is killed. */
static bool kill_at(struct job job, uint64_t io)
{
    struct sim *sim = job.world->sim;
    int fault = sim_arm(sim, (struct sim_fault){.action = SIM_KILL, .skip = io});
    bool reached = sim_run_child(sim, run_job, &job);
    sim_disarm(sim, fault);
    return reached;
}

/* What the dead process left unsynced is still unsynced, and recovery must not build on it. */
static void recover_then_cut(struct world *world)
{
    uint64_t killed = sim_position(world->sim);
    oracle_recover(world, KILLED);
    script_run(world, "4w M 2w");
    oracle_check(world);
    cut_at_random(world, killed, 3);
    world_free(world);
}

static void kill_at_every_io(const struct config *config, const char *before, const char *script)
{
    bool reached = true;
    for (uint64_t io = 0; reached; io += test_stride()) {
        describe_run("'%s', killed at I/O %" PRIu64, script, io);
        struct world *world = world_new(config, test_seed());
        if (before) {
            script_run(world, before);
            world_close(world);
        }
        world_record(world);
        reached = kill_at((struct job){world, NO_CRASH, script}, io);
        recover_then_cut(world);
    }
}

static void creating_a_store_survives_a_kill(void **state)
{
    (void)state;
    kill_at_every_io(&(struct config){.one_volume = true}, NULL, "n w");
}

static void checkpoints_survive_a_kill(void **state)
{
    (void)state;
    kill_at_every_io(&(struct config){.one_volume = true}, "c 2w", "3w t 3w M w n w d m D M w O");
}

static void realms_rollback_and_resize_survive_a_kill(void **state)
{
    (void)state;
    kill_at_every_io(&(struct config){.chunk_size = 4096}, "2w", "r 4w s B g T 2w v e d M");
}

static void areas_and_overflow_survive_a_kill(void **state)
{
    (void)state;
    struct config config = {.one_volume = true, .file_limit = 4 * KIB, .area_size = 128 * KIB};
    kill_at_every_io(&config, "c", "4w c A 4w c 2w t 3w");
}

static void a_kill_during_recovery_is_just_another_kill(void **state)
{
    (void)state;
    bool reached = true;
    for (uint64_t io = 0; reached; io += test_stride()) {
        describe_run("recovery killed at I/O %" PRIu64, io);
        struct world *world = world_new(&(struct config){0}, test_seed());
        world_record(world);
        kill_at((struct job){world, NO_CRASH, "r 3w T 3w"}, SIM_FOREVER);
        reached = kill_at((struct job){world, KILLED, "w"}, io);
        recover_then_cut(world);
    }
}

static void a_kill_does_not_hide_the_power_cut_before_it(void **state)
{
    (void)state;
    struct world *first = world_new(&(struct config){0}, test_seed());
    world_record(first);
    script_run(first, "r 3w T 5w");
    uint64_t position = sim_position(first->sim);
    world_close(first);
    sim_stop(first->sim);
    bool reached = true;
    for (uint64_t io = 0; reached; io += test_stride()) {
        describe_run("recovery killed at I/O %" PRIu64, io);
        struct world *world = world_new_blank();
        world_cut(world, first, position, SIM_KEEP_ALL + io);
        world_record(world);
        reached = kill_at((struct job){world, POWER_CUT, "w"}, io);
        recover_then_cut(world);
    }
    world_free(first);
}

/* Kills a child at whatever it is doing once its ledger has advanced by `ticks`. */
static bool kill_from_outside(struct world *world, unsigned writers, uint32_t ticks)
{
    uint32_t goal = world->ledger->clock + ticks;
    fflush(NULL);
    pid_t child = fork();
    require(child >= 0);
    if (child == 0) {
        script_run_random(world, writers ? concurrent_steps : all_steps, writers ? 25 : 150,
                          writers);
        _exit(0);
    }
    int status = 0;
    pid_t ended = 0;
    while (world->ledger->clock < goal && !(ended = waitpid(child, &status, WNOHANG)))
        usleep(20);
    if (!ended)
        require(kill(child, SIGKILL) == 0 && waitpid(child, &status, 0) == child);
    require(WIFSIGNALED(status) ? WTERMSIG(status) == SIGKILL : WEXITSTATUS(status) == 0);
    return WIFSIGNALED(status);
}

static void a_writing_child_can_be_killed_at_any_instant(void **state)
{
    (void)state;
    struct rng rng = {test_seed()};
    unsigned kills = 0;
    for (unsigned round = 0; kills < test_amount(300, 20); round++) {
        unsigned writers = round % 2 ? 3 : 0;
        struct config config = random_config(&rng, writers);
        struct world *world = world_new(&config, rng_next(&rng));
        for (int life = 0; life < 3; life++) {
            describe_run("round %u, life %d", round, life);
            kills += kill_from_outside(world, writers, (uint32_t)rng_below(&rng, 200));
            oracle_recover(world, KILLED);
            world_close(world);
        }
        world_free(world);
    }
    printf("%u children killed\n", kills);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        world_test(checkpoints_survive_a_kill),
        world_test(creating_a_store_survives_a_kill),
        world_test(realms_rollback_and_resize_survive_a_kill),
        world_test(areas_and_overflow_survive_a_kill),
        world_test(a_kill_during_recovery_is_just_another_kill),
        world_test(a_kill_does_not_hide_the_power_cut_before_it),
        world_test(a_writing_child_can_be_killed_at_any_instant),
    };
    return run_tests_matching(tests, argc, argv);
}
