/* A seeded run of operations on one volume, and what must hold of it after a crash at any point. */
#ifndef TESTS_STORAGE_WORKLOAD_H
#define TESTS_STORAGE_WORKLOAD_H

#include "rig.h"

#define WORKLOAD_STEPS 48

struct workload;

struct variant {
    const char *name;
    uint32_t kind;
    bool logged;
    bool templated;
};

struct workload *workload_new(uint64_t seed, const struct variant *variant);
void workload_free(struct workload *workload);
/* Makes the store, and the image or template from which step 0 creates the volume "v". */
void workload_prepare(const struct workload *workload, struct rig *rig);

/* *volume is NULL before step 0, and is kept up to date. */
int workload_step(const struct workload *workload, unsigned n, struct rig *rig,
                  cbt_volume **volume);

/*
 * Opens the rig, in which `done` steps had returned and the next may have begun, and checks it.
 * Then it checks that the volume still works, and closes the rig.
 */
void workload_check(const struct workload *workload, unsigned done, bool power_lost,
                    struct rig *rig);

#endif
