/* A store under the simulator, with one volume whose changes span many tiles. */
#ifndef TESTS_TRACK_SCENE_H
#define TESTS_TRACK_SCENE_H

#include "crash/sim/sim.h"
#include "support/fixture.h"

struct scene {
    char root[TEMP_PATH_SIZE];
    char image[TEMP_PATH_SIZE];
    char runtime[TEMP_PATH_SIZE];
    struct sim *sim;
    cbt_device *device;
    cbt_store *store;
    cbt_volume *volume;
    uint64_t blocks;
    uint8_t *written; /* a bit for each block, since checkpoint "a" */
};

/* Opens a new store in `root`, and creates "a". */
void scene_start(struct scene *scene, uint64_t tiles);
/* The store must be closed. */
void scene_finish(struct scene *scene);

void scene_open(struct scene *scene, const char *directory);
void scene_close(struct scene *scene);

void scene_write(struct scene *scene, uint64_t block);
/* Writes single blocks all over the volume, at most `gap` apart. */
void scene_scatter(struct scene *scene, uint64_t gap, uint64_t seed);

/* The diff from "a" holds all that was written, and no more unless it says so. True if exact. */
bool scene_check(struct scene *scene, const char *high);
/* Opens what a power cut would have left. */
void scene_open_cut(struct scene *scene, uint64_t at, uint64_t seed);
/* scene_check() on what a cut would leave now. The scene itself stays open. */
void scene_check_cut(const struct scene *scene, uint64_t seed);

/* Fails the next sync of the metadata. */
extern const struct sim_fault lossy_sync;

#endif
