/* Saving, joining and recovering many changes take several commits; any may be the last. */
#include "scene.h"

/* At this density each tile is a bitset, and that many are more than one transaction takes. */
#define TILES 280
#define GAP 24

static struct sim_fault at_commit(enum sim_action action, uint64_t skip)
{
    return (struct sim_fault){
        .action = action, .kinds = SIM_SYNC, .suffix = "meta.mdb", .skip = skip};
}

static void write_two_sets(struct scene *scene)
{
    scene_scatter(scene, GAP, 1);
    assert_ok(create_typed(scene->volume, "b", CBT_CHECKPOINT_NO_DATA));
    scene_scatter(scene, GAP, 2);
}

static int save_and_join(struct scene *scene)
{
    int rc = create_typed(scene->volume, "c", CBT_CHECKPOINT_NO_DATA);
    if (!rc)
        rc = cbt_checkpoint_delete(scene->volume, "b", NULL);
    return rc ? rc : cbt_store_maintain(scene->store, CBT_MAINTAIN_ALL, NULL);
}

/* The second commit of each try fails, so each gets one commit further. */
static void a_failed_commit_part_way_loses_nothing(void **state)
{
    (void)state;
    struct scene scene;
    unsigned failures = 0;
    scene_start(&scene, TILES);
    write_two_sets(&scene);
    for (bool failed = true; failed; failures += failed) {
        require(failures < 50);
        int fault = sim_arm(scene.sim, at_commit(SIM_FAIL, 1));
        int rc = save_and_join(&scene);
        failed = sim_disarm(scene.sim, fault) != 0;
        require(failed || !rc);
        require(scene_check(&scene, NULL));
        scene_check_cut(&scene, SIM_DROP_ALL);
    }
    require(failures >= 3);
    require(scene_check(&scene, "c"));
    scene_close(&scene);
    scene_finish(&scene);
}

static void write_and_die(void *user)
{
    struct scene *scene = user;
    scene_open(scene, scene->root);
    write_two_sets(scene);
}

static void recover(void *user)
{
    struct scene *scene = user;
    scene_open(scene, scene->root);
}

static void a_recovery_that_is_killed_part_way_loses_nothing(void **state)
{
    (void)state;
    struct scene scene;
    uint64_t kills = 0;
    scene_start(&scene, TILES);
    scene_close(&scene);
    require(!sim_run_child(scene.sim, write_and_die, &scene));
    for (bool killed = true; killed; kills += killed) {
        int fault = sim_arm(scene.sim, at_commit(SIM_KILL, kills));
        killed = sim_run_child(scene.sim, recover, &scene);
        sim_disarm(scene.sim, fault);
        scene_open_cut(&scene, sim_position(scene.sim), kills);
        scene_check(&scene, NULL);
        scene_close(&scene);
    }
    require(kills >= 2);
    scene_open(&scene, scene.root);
    require(scene_check(&scene, NULL));
    scene_close(&scene);
    scene_finish(&scene);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_failed_commit_part_way_loses_nothing),
        cmocka_unit_test(a_recovery_that_is_killed_part_way_loses_nothing),
    };
    return run_tests_matching(tests, argc, argv);
}
