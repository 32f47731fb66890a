/* Runs seeded random operations on a store and on the model, and compares the two as it goes. */
#ifndef TESTS_MODEL_DRIVER_H
#define TESTS_MODEL_DRIVER_H

#include "support/fixture.h"

#define DRIVER_VOLUMES_MAX 3

/*
 * Returns a reference to the disk of the volume `name`. It is called at each open, with `create`
 * the first time, for a disk of `size` zero bytes. The driver drops the reference when it closes
 * the volume. `dir` is a temporary directory that lasts for the run.
 */
typedef cbt_device *(*driver_open_fn)(void *user, const char *dir, const char *name, uint64_t size,
                                      bool create);

struct driver_config {
    uint64_t seed; /* from test_seed() */
    unsigned steps;
    unsigned volumes;    /* default 1 */
    uint32_t block_size; /* default 4096 */
    uint32_t chunk_size;
    uint32_t blocks; /* the most that a disk grows to; default 96 */
    uint32_t mode;
    uint32_t store_flags;
    bool fixed_size;     /* the device cannot resize */
    driver_open_fn open; /* default: a device in RAM that suits the mode */
    void *user;
};

/* Call it from a cmocka test. CBT_TEST_TRACE=1 prints each step and compares after each one. */
void driver_run(const struct driver_config *config);

#endif
