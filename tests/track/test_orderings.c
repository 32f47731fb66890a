/* Orderings whose window is too narrow for random workloads to hit. */
#include "bitmap/live_map.h"
#include "live/parts.h"
#include "scene.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static void check_and_finish(struct scene *scene)
{
    scene_check_cut(scene, SIM_DROP_ALL);
    scene_close(scene);
    scene_finish(scene);
}

static void a_half_made_store_is_never_taken_for_a_damaged_one(void **state)
{
    (void)state;
    struct scene scene;
    scene_start(&scene, 1);
    uint64_t end = MIN(sim_position(scene.sim), 24);
    scene_close(&scene);
    sim_stop(scene.sim);
    for (uint64_t at = 0; at <= end; at++) {
        for (uint64_t seed = 0; seed < test_amount(32, 3); seed++) {
            scene_open_cut(&scene, at, seed);
            scene_close(&scene);
        }
    }
    scene_finish(&scene);
}

static void a_unit_whose_settling_failed_stays_covered(void **state)
{
    (void)state;
    struct scene scene;
    scene_start(&scene, 2);
    scene_write(&scene, 5);
    sim_arm(scene.sim, lossy_sync);
    assert_code(CBT_E_IO, cbt_store_maintain(scene.store, CBT_MAINTAIN_ALL, NULL));
    scene_write(&scene, scene.blocks - 1);
    check_and_finish(&scene);
}

static void settling_after_a_failed_cut_keeps_its_marks(void **state)
{
    (void)state;
    struct scene scene;
    scene_start(&scene, 2);
    scene_write(&scene, 5);
    sim_arm(scene.sim, lossy_sync);
    assert_code(CBT_E_IO, create_typed(scene.volume, "b", CBT_CHECKPOINT_NO_DATA));
    assert_ok(cbt_store_maintain(scene.store, CBT_MAINTAIN_ALL, NULL));
    check_and_finish(&scene);
}

/* A resize drops the cover, but not after a commit that failed late. */
static void writes_stay_covered_after_a_commit_in_doubt(void **state)
{
    (void)state;
    for (uint64_t skip = 0, hits = 1; hits; skip++) {
        struct scene scene;
        scene_start(&scene, 2);
        scene_write(&scene, 5);
        int fault = sim_arm(scene.sim, (struct sim_fault){.action = SIM_FAIL_LATE,
                                                          .kinds = SIM_WRITE,
                                                          .suffix = "meta.mdb",
                                                          .skip = skip});
        cbt_volume_resize(scene.volume, (scene.blocks + 1) * FIXTURE_BLOCK);
        hits = sim_disarm(scene.sim, fault);
        scene_write(&scene, 6);
        bool resized = volume_info_of(scene.volume).size != scene.blocks * FIXTURE_BLOCK;
        for (uint64_t seed = 0; !resized && seed < test_amount(32, 3); seed++)
            scene_check_cut(&scene, seed);
        cbt_volume_close(scene.volume);
        cbt_store_close(scene.store);
        scene_finish(&scene);
    }
}

static struct {
    cbt_store *store;
    void *page;
    size_t size;
    volatile sig_atomic_t sprung;
} trap;

static void settle_before_the_mark(int signal)
{
    (void)signal;
    require(!mprotect(trap.page, trap.size, PROT_READ | PROT_WRITE));
    assert_ok(cbt_store_maintain(trap.store, CBT_MAINTAIN_ALL, NULL));
    trap.sprung = 1;
}

/* A read-only page stops the write between its look at the unit and its mark. */
static void a_unit_that_settles_under_a_write_is_covered_again(void **state)
{
    (void)state;
    struct scene scene;
    struct sigaction before;
    scene_start(&scene, 2);
    scene_write(&scene, 5);
    trap.store = scene.store;
    trap.size = (size_t)sysconf(_SC_PAGESIZE);
    char *word = (char *)live_map_word(volume_tracker(scene.volume)->active, 6);
    trap.page = word - (uintptr_t)word % trap.size;
    require(
        !sigaction(SIGSEGV, &(struct sigaction){.sa_handler = settle_before_the_mark}, &before));
    require(!mprotect(trap.page, trap.size, PROT_READ));
    scene_write(&scene, 6);
    require(!sigaction(SIGSEGV, &before, NULL) && trap.sprung);
    check_and_finish(&scene);
}

/* Otherwise, on a kernel with coarse times, the next write could leave the stamp as it is. */
static void the_clock_has_moved_on_when_a_volume_is_closed(void **state)
{
    struct fixture *f = *state;
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    temp_file_create(temp_path(path, f->dir, "image"), FIXTURE_SIZE);
    assert_ok(cbt_device_open_file(path, 0, &device));
    for (int round = 0; round < 20; round++) {
        cbt_volume *volume;
        struct stat status;
        struct timespec now;
        assert_ok(cbt_volume_open(f->store, "vda", device, NULL, &volume));
        assert_ok(write_fill(volume, round, 1, 0));
        assert_ok(cbt_volume_close(volume));
        require(!clock_gettime(CLOCK_REALTIME_COARSE, &now) && !stat(path, &status));
        require(now.tv_sec > status.st_mtim.tv_sec ||
                (now.tv_sec == status.st_mtim.tv_sec && now.tv_nsec > status.st_mtim.tv_nsec));
    }
    cbt_device_close(device);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_half_made_store_is_never_taken_for_a_damaged_one),
        cmocka_unit_test(a_unit_whose_settling_failed_stays_covered),
        cmocka_unit_test(settling_after_a_failed_cut_keeps_its_marks),
        cmocka_unit_test(writes_stay_covered_after_a_commit_in_doubt),
        cmocka_unit_test(a_unit_that_settles_under_a_write_is_covered_again),
        store_test(the_clock_has_moved_on_when_a_volume_is_closed),
    };
    return run_tests_matching(tests, argc, argv);
}
