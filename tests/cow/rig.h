/* A store and one image file on the simulator, to be opened, killed and cut again and again. */
#ifndef TESTS_COW_RIG_H
#define TESTS_COW_RIG_H

#include "crash/sim/sim.h"
#include "support/helpers.h"

struct rig {
    struct fixture f; /* has a store only while the rig is open */
    struct sim *sim;
    char root[TEMP_PATH_SIZE];
    unsigned cuts;
};

/* It starts closed, with a disk of FIXTURE_SIZE bytes of ones. */
struct rig *rig_new(uint32_t chunk_size);
void rig_free(struct rig *rig);

#define rig_test(f) cmocka_unit_test_setup_teardown(f, rig_setup, rig_teardown)
int rig_setup(void **state);
int rig_teardown(void **state);

/* Returns the volume. */
cbt_volume *rig_open(struct rig *rig);
void rig_close(struct rig *rig);

/* Runs `body` on the opened rig in a child, which is then killed. */
void rig_run_and_kill(struct rig *rig, void (*body)(struct rig *rig));

/* Cuts the power while it is closed or killed, and goes on with the files that are left. */
void rig_cut(struct rig *rig, uint64_t seed);

/* Fails every such call on a file with that suffix, until it is disarmed. */
int rig_break(struct rig *rig, const char *suffix, unsigned kinds, int error);

#endif
