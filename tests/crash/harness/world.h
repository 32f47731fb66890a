/* A store with two volumes on image files, the simulator under them, and their ledger. */
#ifndef TESTS_CRASH_WORLD_H
#define TESTS_CRASH_WORLD_H

#include "crash/sim/sim.h"
#include "ledger.h"
#include "support/check.h"
#include "support/rng.h"
#include "support/temp.h"

#define REALM "/vm"
#define ALL_VOLUMES ((1U << VOLUMES) - 1)

struct config {
    uint32_t block_size; /* default 1024 */
    uint32_t chunk_size;
    uint32_t store_flags;
    uint32_t settle_ms;
    uint64_t file_limit;
    uint64_t power_loss_limit;
    uint64_t area_size; /* default: enough for everything */
    bool starts_empty;
    bool one_volume; /* only realm checkpoints touch the second */
};

struct world {
    struct config config;
    char home[TEMP_PATH_SIZE];
    char root[TEMP_PATH_SIZE]; /* holds store/, vda.img, vdb.img and area.bin */
    char store_path[TEMP_PATH_SIZE];
    char runtime[TEMP_PATH_SIZE];
    struct sim *sim;       /* NULL unless recording */
    struct ledger *ledger; /* shared with children */
    cbt_store *store;
    cbt_volume *volumes[VOLUMES];
    cbt_device *devices[VOLUMES];
    struct rng rng;

    bool calls_may_fail;
    bool writes_may_fail;
    bool degraded; /* a fault was injected, so data may be lost and diffs inexact */
    bool disk_failed;
    bool data_may_be_corrupt; /* then reads may say so, and are counted */
    unsigned corrupt_reads;
    _Atomic unsigned troubles; /* failed calls, and events that report a failure */
    _Atomic int first_error;
    unsigned losses;
};

extern const char *const volume_names[VOLUMES];

/* Images, and no store yet. */
__attribute__((returns_nonnull)) struct world *world_new(const struct config *config,
                                                         uint64_t seed);
/* No files at all, for world_cut(). */
__attribute__((returns_nonnull)) struct world *world_new_blank(void);
void world_free(struct world *world);

/* Starts the simulator. */
void world_record(struct world *world);
/* A seed beside the simulator's own: the disks keep every write, and the store only synced ones. */
#define DISKS_KEEP_ALL 2U

void cut_with_seed(const struct sim *sim, uint64_t position, uint64_t seed, const char *image);
/* Makes `after` what a power cut leaves of `before`. */
void world_cut(struct world *after, const struct world *before, uint64_t position, uint64_t seed);

/* Opens the store and the volumes, making what is missing. False, with all closed, on failure. */
bool world_open(struct world *world);
void world_close(struct world *world);
int world_open_volume(struct world *world, unsigned volume);
int world_close_volume(struct world *world, unsigned volume);
int world_add_area(struct world *world);

cbt_store_stats world_stats(struct world *world);

char *world_image_path(const struct world *world, unsigned volume, char path[TEMP_PATH_SIZE]);
/* Reads the image file, past the library and any fault. */
void world_read_disk(const struct world *world, unsigned volume, struct image *image);
/* Adds the disk as it is to the ledger. */
struct entry *world_observe(struct world *world, unsigned volume, enum crash crash);

/* Adds an entry that begins now. */
struct entry *world_begin(struct world *world, struct entry entry);
/* A span that has begun keeps its first beginning. */
void span_begin(struct world *world, struct span *span);
/* Fails the test on an error that nothing explains. True if `code` is 0. */
bool span_end(struct world *world, struct span *span, int code);
bool world_tolerate(struct world *world, int code);

/* Takes the events. Losses go in the ledger; returns the code of a create that ended, or 1. */
int world_drain_events(struct world *world);

/* A cmocka teardown: after a failure, prints the ledger and the last I/O, and ends the program. */
int world_teardown(void **state);
#define world_test(name) cmocka_unit_test_teardown(name, world_teardown)

#endif
