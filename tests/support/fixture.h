/* A store on tmpfs with open volumes, and short ways to drive and check it. */
#ifndef TESTS_SUPPORT_FIXTURE_H
#define TESTS_SUPPORT_FIXTURE_H

#include "base/util.h"
#include "support/check.h"
#include "support/rng.h"
#include "support/temp.h"

#define FIXTURE_VOLUMES 8
#define FIXTURE_BLOCK UINT64_C(4096)
#define FIXTURE_SIZE (256 * FIXTURE_BLOCK)

struct fixture {
    char dir[TEMP_PATH_SIZE];  /* also the runtime directory */
    char path[TEMP_PATH_SIZE]; /* of the store */
    cbt_store_options options;
    cbt_store *store;
    unsigned count;
    cbt_volume *volume; /* volumes[0] */
    cbt_volume *volumes[FIXTURE_VOLUMES];
    cbt_device *devices[FIXTURE_VOLUMES];
    char names[FIXTURE_VOLUMES][8]; /* vda, vdb... */
};

/* A new, empty store. */
__attribute__((returns_nonnull)) struct fixture *fixture_new(uint32_t store_flags);
/* Adds the next volume, and takes over the caller's reference to the device. */
cbt_volume *fixture_add(struct fixture *f, cbt_device *device, const cbt_volume_options *options);
/* The same on a memory device, with these CBT_VOLUME_* flags. */
cbt_volume *fixture_add_memory(struct fixture *f, uint64_t size, uint32_t flags);
/* These close and open the store and all its volumes. The devices stay. */
void fixture_close(struct fixture *f);
void fixture_open(struct fixture *f);
void fixture_reopen(struct fixture *f);
/* Verifies the store, then closes and removes it. */
void fixture_free(struct fixture *f);

/* A test whose *state is a fixture with no volume, or with "vda" of FIXTURE_SIZE zero bytes. */
#define store_test(f) cmocka_unit_test_setup_teardown(f, fixture_setup_store, fixture_teardown)
#define volume_test(f) cmocka_unit_test_setup_teardown(f, fixture_setup_volume, fixture_teardown)
int fixture_setup_store(void **state);
int fixture_setup_volume(void **state);
int fixture_teardown(void **state);

/* Runs background work as a host would, until an event of that type comes. Others are dropped. */
cbt_event await_event(struct fixture *f, uint32_t type);

cbt_device *memory_device_new(uint64_t size);
int create_typed(cbt_volume *volume, const char *id, uint32_t type);
cbt_checkpoint_info checkpoint_info_of(cbt_volume *volume, const char *id);
cbt_volume_info volume_info_of(cbt_volume *volume);

/* Writes one byte value over a range. */
int write_fill(cbt_volume *volume, int value, uint64_t length, uint64_t offset);

/* The range holds one byte value, in a checkpoint or, with a NULL id, on the live disk. */
#define assert_filled(volume, id, value, length, offset)                                           \
    test_check_filled(volume, id, value, length, offset, __FILE__, __LINE__)
void test_check_filled(cbt_volume *volume, const char *id, int value, uint64_t length,
                       uint64_t offset, const char *file, int line);

/* The diff in block numbers, as "0-3 7", with "~" in front if it is inexact. */
#define assert_diff(volume, low, high, blocks)                                                     \
    test_check_diff(volume, low, high, blocks, __FILE__, __LINE__)
void test_check_diff(cbt_volume *volume, const char *low, const char *high, const char *blocks,
                     const char *file, int line);

#endif
