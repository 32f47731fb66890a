#include "scene.h"

#include <inttypes.h>
#include <stdlib.h>

#define TILE_BLOCKS UINT64_C(65536)

const struct sim_fault lossy_sync = {.action = SIM_FAIL, .kinds = SIM_SYNC, .suffix = "meta.mdb"};

void scene_open(struct scene *scene, const char *directory)
{
    char path[TEMP_PATH_SIZE];
    const cbt_store_options options = {.struct_size = sizeof options,
                                       .flags = CBT_STORE_CREATE,
                                       .runtime_dir = scene->runtime,
                                       .metadata_limit = 64 * MIB};
    assert_ok(cbt_store_open(temp_path(path, directory, "store"), &options, &scene->store));
    assert_ok(cbt_volume_open(scene->store, "vda", scene->device, NULL, &scene->volume));
}

void scene_close(struct scene *scene)
{
    assert_ok(cbt_volume_close(scene->volume));
    assert_ok(cbt_store_close(scene->store));
}

void scene_start(struct scene *scene, uint64_t tiles)
{
    uint64_t blocks = tiles * TILE_BLOCKS;
    *scene = (struct scene){.device = memory_device_new(blocks * FIXTURE_BLOCK), .blocks = blocks};
    temp_dir_create(scene->root);
    temp_dir_create(scene->image);
    temp_dir_create(scene->runtime);
    scene->sim = sim_start(scene->root);
    scene->written = sim_shared(scene->sim, blocks / 8);
    scene_open(scene, scene->root);
    assert_ok(create_typed(scene->volume, "a", CBT_CHECKPOINT_NO_DATA));
}

void scene_finish(struct scene *scene)
{
    sim_free(scene->sim);
    cbt_device_close(scene->device);
    temp_dir_remove(scene->root);
    temp_dir_remove(scene->image);
    temp_dir_remove(scene->runtime);
}

void scene_write(struct scene *scene, uint64_t block)
{
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(scene->volume, 1, block * FIXTURE_BLOCK, 0, &ticket));
    assert_ok(cbt_write_end(scene->volume, &ticket));
    scene->written[block / 8] |= (uint8_t)(1U << block % 8);
}

void scene_scatter(struct scene *scene, uint64_t gap, uint64_t seed)
{
    struct rng rng = {seed};
    for (uint64_t block = 0; block < scene->blocks; block += 1 + rng_below(&rng, gap))
        scene_write(scene, block);
}

bool scene_check(struct scene *scene, const char *high)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    uint8_t *found = test_zalloc(scene->blocks / 8);
    uint8_t missed = 0;
    uint8_t added = 0;
    assert_ok(cbt_store_verify(scene->store, NULL));
    assert_ok(cbt_changed_bitmask(scene->volume, "a", high, 0, found, scene->blocks, NULL, &diff));
    for (uint64_t i = 0; i < scene->blocks / 8; i++) {
        missed |= (uint8_t)(scene->written[i] & ~found[i]);
        added |= (uint8_t)(found[i] & ~scene->written[i]);
    }
    free(found);
    require(!missed);
    require(!added || !diff.exact);
    return diff.exact;
}

void scene_open_cut(struct scene *scene, uint64_t at, uint64_t seed)
{
    test_note("cut at %" PRIu64 " with seed %" PRIu64, at, seed);
    sim_cut(scene->sim, at, seed, scene->image);
    scene_open(scene, scene->image);
}

void scene_check_cut(const struct scene *scene, uint64_t seed)
{
    struct scene after = *scene;
    after.device = memory_device_new(scene->blocks * FIXTURE_BLOCK);
    scene_open_cut(&after, sim_position(scene->sim), seed);
    scene_check(&after, NULL);
    scene_close(&after);
    cbt_device_close(after.device);
}
