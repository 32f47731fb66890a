/* A commit fails, the store is opened again, and only then does the power go. */
#include "scene.h"

/* Leaves enough changes that the next checkpoint's commit takes many pages. */
static void start(struct scene *scene)
{
    scene_start(scene, 24);
    scene_scatter(scene, 200, 1);
}

/* Tries to create "b", with one write that fails after it was made. True if that was the last. */
static bool break_metadata(struct scene *scene, uint64_t skip)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    const struct sim_fault late = {
        .action = SIM_FAIL_LATE, .kinds = SIM_WRITE, .suffix = "meta.mdb", .skip = skip};
    int fault = sim_arm(scene->sim, late);
    assert_code(CBT_E_IO, create_typed(scene->volume, "b", CBT_CHECKPOINT_NO_DATA));
    sim_disarm(scene->sim, fault);
    assert_ok(cbt_store_get_stats(scene->store, &stats));
    return stats.flags & CBT_STATS_METADATA_FAILED;
}

static void fail_to_open(struct scene *scene)
{
    char path[TEMP_PATH_SIZE];
    const cbt_store_options options = {.struct_size = sizeof options,
                                       .runtime_dir = scene->runtime};
    int fault = sim_arm(scene->sim, lossy_sync);
    assert_code(CBT_E_IO,
                cbt_store_open(temp_path(path, scene->root, "store"), &options, &scene->store));
    sim_disarm(scene->sim, fault);
}

static void check_commit_in_doubt(bool first_open_fails)
{
    struct scene scene;
    start(&scene);
    for (uint64_t skip = 0; !break_metadata(&scene, skip); skip++) {
        scene_close(&scene);
        scene_finish(&scene);
        start(&scene);
    }
    assert_code(CBT_E_IO, cbt_volume_close(scene.volume));
    assert_code(CBT_E_IO, cbt_store_close(scene.store));
    /* Without the live maps, recovery puts something quite different into those pages. */
    sim_empty_directory(scene.runtime);
    if (first_open_fails)
        fail_to_open(&scene);

    uint64_t reopened = sim_position(scene.sim);
    scene_open(&scene, scene.root);
    uint64_t end = sim_position(scene.sim);
    scene_close(&scene);
    sim_stop(scene.sim);
    for (uint64_t at = reopened; at <= end; at++) {
        for (uint64_t seed = 0; seed < test_amount(48, 3); seed++) {
            scene_open_cut(&scene, at, seed);
            scene_check(&scene, NULL);
            scene_close(&scene);
        }
    }
    scene_finish(&scene);
}

static void a_commit_that_may_have_landed_is_not_overwritten(void **state)
{
    (void)state;
    check_commit_in_doubt(false);
}

static void a_sync_that_failed_at_open_is_not_taken_as_done(void **state)
{
    (void)state;
    check_commit_in_doubt(true);
}

static void a_later_seal_holds_although_a_sync_lost_pages(void **state)
{
    (void)state;
    struct scene scene;
    static char value[CBT_ATTRIBUTE_MAX];
    memset(value, 1, sizeof value);
    scene_start(&scene, 1);
    sim_pin_cache(scene.sim);
    /* No later commit is large enough to write all those pages again. */
    int fault = sim_arm(scene.sim, lossy_sync);
    assert_code(CBT_E_IO, cbt_attribute_set(scene.store, NULL, "k", value, sizeof value));
    sim_disarm(scene.sim, fault);
    scene_close(&scene);

    sim_stop(scene.sim);

    scene_open_cut(&scene, sim_position(scene.sim), SIM_DROP_ALL);
    assert_diff(scene.volume, "a", NULL, "");
    scene_close(&scene);
    scene_finish(&scene);
}

static void a_volume_can_be_removed_while_a_loss_is_only_in_the_state_file(void **state)
{
    (void)state;
    struct scene scene;
    scene_start(&scene, 1);
    assert_ok(cbt_checkpoint_create(scene.volume, "b", NULL));
    struct sim_fault always = lossy_sync;
    always.count = SIM_FOREVER;
    int fault = sim_arm(scene.sim, always);
    assert_code(CBT_E_IO, cbt_volume_reset(scene.volume));
    sim_disarm(scene.sim, fault);
    require(!(checkpoint_info_of(scene.volume, "b").flags & CBT_CHECKPOINT_HAS_DATA));
    assert_ok(cbt_volume_close(scene.volume));
    assert_ok(cbt_volume_remove(scene.store, "vda"));
    assert_ok(cbt_store_close(scene.store));
    scene_finish(&scene);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_commit_that_may_have_landed_is_not_overwritten),
        cmocka_unit_test(a_sync_that_failed_at_open_is_not_taken_as_done),
        cmocka_unit_test(a_later_seal_holds_although_a_sync_lost_pages),
        cmocka_unit_test(a_volume_can_be_removed_while_a_loss_is_only_in_the_state_file),
    };
    return run_tests_matching(tests, argc, argv);
}
