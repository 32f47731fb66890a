/* Stores on image files, and plain copies of disks to check them against. */
#ifndef TESTS_REPLICA_HOST_H
#define TESTS_REPLICA_HOST_H

#include "support/fixture.h"

#define BLOCK FIXTURE_BLOCK
#define DISK_SIZE (64 * BLOCK + 100) /* the last block is partial */
#define HOST_VOLUMES 2

/* A directory with "store" and the images "vda" and perhaps "vdb". */
struct host {
    char dir[TEMP_PATH_SIZE];
    char runtime_dir[TEMP_PATH_SIZE];
    cbt_store *store;
    unsigned count;
    cbt_volume *volume; /* volumes[0] */
    cbt_volume *volumes[HOST_VOLUMES];
};

/* Makes "<parent>/<name>" with one volume of zeros. */
void host_create(struct host *host, const char *parent, const char *name, const char *runtime_dir,
                 uint64_t size, cbt_volume_options options);
void host_add(struct host *host, uint64_t size, cbt_volume_options options);
/* Opens a host again, or a copy of one. These return the first error. */
int host_open(struct host *host, uint32_t volume_flags);
int host_close(struct host *host);
/* Changes the image's bytes without the library's knowledge, as a failing disk might. */
void host_rot(const struct host *host, uint64_t offset);

/* Serves the host's volumes by name. */
cbt_serve_options host_serve_options(struct host *host);
cbt_transport *host_connect(struct host *host);

/* A source with random data, and a replica with other data that is not declared empty. */
struct pair {
    char dir[TEMP_PATH_SIZE];
    struct rng rng;
    struct host source;
    struct host replica;
};

#define pair_test(f) cmocka_unit_test_setup_teardown(f, pair_setup, pair_teardown)
int pair_setup(void **state);
int pair_teardown(void **state);
struct pair *pair_new(uint64_t size, cbt_volume_options source, cbt_volume_options replica);
void pair_free(struct pair *pair);
/* One more host beside the two. */
void pair_add_host(struct pair *pair, struct host *host, const char *name, uint64_t size);

void write_random(cbt_volume *volume, struct rng *rng, uint64_t length, uint64_t offset);
/* A few random writes, zeroes and discards at any alignment. */
void scribble(cbt_volume *volume, struct rng *rng);
void checkpoint(cbt_volume *volume, const char *id);

struct disk {
    uint8_t *bytes;
    uint64_t size;
};

/* A copy of a checkpoint, or with a NULL id, of the live disk. */
struct disk disk_of(cbt_volume *volume, const char *id);
bool disk_matches(struct disk disk, cbt_volume *volume, const char *id);
void disk_free(struct disk *disk);

/* The replica's checkpoint and live disk equal the source's checkpoint, GUID and all. */
void assert_replicated(cbt_volume *source, cbt_volume *replica, const char *id);
void assert_same_disk(cbt_volume *a, cbt_volume *b);

/* Lists that last until the thread's next call: "a b c", and "hold@a other@b". */
const char *checkpoints_of(cbt_volume *volume);
const char *holds_of(cbt_volume *volume);
unsigned count_words(const char *list);

/* How far a sweep steps: `quick` under CBT_TEST_QUICK, else `normal`. */
unsigned stride(unsigned normal, unsigned quick);

/* What a job's callback saw. */
struct outcome {
    unsigned calls;
    uint32_t full_reason;
    uint64_t repaired_bytes;
    uint64_t matched_bytes;
    char low[CBT_NAME_MAX + 1];
    cbt_stream_result stream;
};

cbt_job_options job_options(uint32_t flags, uint32_t keep, struct outcome *outcome);

/* These connect, run the job "job", and hang up. `outcome` may be NULL. */
int step_to(struct pair *pair, const char *low, const char *high, uint32_t flags,
            struct outcome *outcome);
int replicate(struct pair *pair, uint32_t flags, uint32_t keep, struct outcome *outcome);

/* Nothing is left of the job "job" but its cursor and its last hold, and no data is pinned. */
void assert_job_finished(struct host *source, struct host *replica);

#endif
