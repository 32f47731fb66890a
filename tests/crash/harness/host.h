/* A recorded store with one volume, for workloads that are too large for a ledger. */
#ifndef TESTS_CRASH_HOST_H
#define TESTS_CRASH_HOST_H

#include "crash/sim/sim.h"
#include "support/fixture.h"

#define TIB (1024 * GIB)

struct host {
    char root[TEMP_PATH_SIZE], runtime[TEMP_PATH_SIZE];
    cbt_store *store;
    cbt_volume *volume;
    struct sim *sim; /* NULL in a crash image */
    uint64_t file_size;
};

/*
 * The disk is a file of `file_size` bytes, each 1, in blocks of 512. With a size of 0 it is 1 TiB
 * in blocks of 4 KiB, and keeps nothing.
 */
void host_start(struct host *host, uint64_t file_size);
/* Opens what a power cut leaves; the seed is as for world_cut(). */
void host_cut(struct host *after, const struct host *before, uint64_t position, uint64_t seed);
void host_close(struct host *host);

cbt_diff_result host_diff(const struct host *host, const char *low, const char *high);

#endif
