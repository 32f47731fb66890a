/* Runs an operation under kills, power cuts and I/O errors at every step, on either side. */
#ifndef TESTS_REPLICA_SCENARIO_H
#define TESTS_REPLICA_SCENARIO_H

#include "wire.h"

struct world {
    const struct scenario *scenario;
    char runtime_dir[TEMP_PATH_SIZE];
    char images[2][TEMP_PATH_SIZE];
    struct pair pair; /* as prepared, and then recorded */
    struct pair copy; /* in images[0] */
    struct wire stream;
    struct disk old, new;
};

struct scenario {
    void (*prepare)(struct world *w);
    int (*act)(struct world *w, struct pair *p);
    /* Checks what was left, and completes the work. `done`: the act had returned 0. */
    void (*recover)(struct world *w, struct pair *p, bool done);
};

/* Power cuts and kills. */
void try_crashes(const struct scenario *scenario);
/* And I/O errors. */
void try_everything(const struct scenario *scenario);

bool is_unfinished(cbt_volume *volume);

#endif
