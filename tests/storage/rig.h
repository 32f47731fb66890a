/*
 * A store with its storage. Volumes go in the embedded object store, or with CBT_TEST_RADOS set, in
 * the loopback cluster's pool; so each test runs against both.
 */
#ifndef TESTS_STORAGE_RIG_H
#define TESTS_STORAGE_RIG_H

#include "support/check.h"
#include "support/rng.h"
#include "support/temp.h"

#include <libcbt/storage.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KB UINT64_C(1024)
#define MB (KB * KB)
/* Small, so that a little data crosses many of each. */
#define RIG_BLOCK (4 * KB)
#define RIG_OBJECT (64 * KB)
/* Where things are in a segment of RIG_OBJECT bytes. */
#define SLOT(n) (64 * ((n) + 1))
#define PAYLOADS 4096

struct rig {
    char dir[TEMP_PATH_SIZE];     /* holds the store and any images */
    char runtime[TEMP_PATH_SIZE]; /* holds the live maps */
    char storage_dir[TEMP_PATH_SIZE];
    cbt_storage_options options;
    cbt_storage_location location; /* for creating volumes */
    cbt_store *store;
    cbt_storage *storage;
};

bool rig_uses_rados(void);

/* With everything but the store and the storage set. */
struct rig *rig_new(void);
void rig_open(struct rig *rig);
/* Closes the volumes too. */
void rig_close(struct rig *rig);
void rig_reopen(struct rig *rig);
/* Opens it if need be, removes every volume, and checks that collection leaves nothing. */
void rig_empty(struct rig *rig);
void rig_free(struct rig *rig);

int rig_setup(void **state);
int rig_teardown(void **state);
#define rig_test(name) cmocka_unit_test_setup_teardown(name, rig_setup, rig_teardown)

cbt_storage_spec rig_spec(const struct rig *rig, uint32_t kind, uint64_t size);
cbt_volume *rig_create(struct rig *rig, const char *name, uint32_t kind, uint64_t size);
/* With a log; for CBT_STORAGE_IMAGE, over the new file "<name>.img". */
cbt_volume *rig_create_logged(struct rig *rig, const char *name, uint32_t kind, uint64_t size);
cbt_volume *rig_volume(struct rig *rig, const char *name);
cbt_storage_usage rig_collect(struct rig *rig);
cbt_log_info log_info(struct rig *rig, cbt_volume *volume);

/* How another host names this rig's pool. */
cbt_storage_location rig_pool(const struct rig *rig);
/* Opens a checkpoint from the pool alone. */
int rig_open_from_pool(const struct rig *rig, cbt_volume *volume, const char *id,
                       cbt_device **device);

/* The nth file, in name order, of `dir` whose name contains `part`. */
void find_file(char path[TEMP_PATH_SIZE], const char *dir, const char *part, int nth);
/* The same among the embedded objects. */
void find_object(char path[TEMP_PATH_SIZE], const struct rig *rig, const char *part, int nth);
void flip_byte(const char *path, uint64_t offset);
uint64_t tree_allocated(const char *path);

/* Random bytes that depend on the seed alone, for free(). */
uint8_t *pattern(uint64_t seed, size_t length);
/* Writes those, to `copy` too unless that is NULL. */
void write_pattern(cbt_volume *volume, uint8_t *copy, uint64_t seed, uint64_t length,
                   uint64_t offset);

/* These compare the size too. A NULL id is the live disk. */
void assert_reads(cbt_volume *volume, const char *id, const void *expected, uint64_t size);
void assert_device_reads(cbt_device *device, const void *expected, uint64_t size);
/* What a restore to the newest record gives. */
void assert_restores(struct rig *rig, cbt_volume *volume, const void *expected, uint64_t size);

#endif
