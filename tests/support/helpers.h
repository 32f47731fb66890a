/* Short forms that tests share. Sizes and positions are in blocks of FIXTURE_BLOCK. */
#ifndef TESTS_SUPPORT_HELPERS_H
#define TESTS_SUPPORT_HELPERS_H

#include "support/fixture.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define BLOCK FIXTURE_BLOCK
#define NO_DATA CBT_CHECKPOINT_NO_DATA
#define LIGHT CBT_CHECKPOINT_LIGHT

/* A pointer to a struct with its size set, as in SIZED(cbt_volume_options, .block_size = 512). */
#define SIZED(type, ...) (&(type){.struct_size = sizeof(type), __VA_ARGS__})

#define put(volume, value, count, first)                                                           \
    assert_ok(write_fill(volume, value, (count)*BLOCK, (first)*BLOCK))
#define assert_blocks(volume, id, value, count, first)                                             \
    assert_filled(volume, id, value, (count)*BLOCK, (first)*BLOCK)
#define create(volume, id) assert_ok(cbt_checkpoint_create(volume, id, NULL))
#define maintain(f) assert_ok(cbt_store_maintain((f)->store, CBT_MAINTAIN_ALL, NULL))

/* Polls until another thread makes the condition true, for a minute at most. */
#define await(condition)                                                                           \
    for (unsigned tries = 0; !(condition); usleep(500))                                            \
    require(++tries < 120000)

int read_block(cbt_volume *volume, const char *id, uint64_t block);
bool has_data(cbt_volume *volume, const char *id);
bool exists(cbt_volume *volume, const char *id);
/* The ids in list order, joined by spaces. It lasts until the next call. */
const char *checkpoint_ids(cbt_volume *volume);
/* The same for history: "+a" is a create, "-a" a delete, "/a" deleted data and "!a" lost data. */
const char *history_of(cbt_volume *volume);

cbt_store_stats store_stats_of(const struct fixture *f);
cbt_pool_stats pool_stats_of(const struct fixture *f);
void limit_pool(const struct fixture *f, uint64_t bytes);
/* Empties the queue, and returns how many events of that type it held. */
unsigned count_events(const struct fixture *f, uint32_t type);

pthread_t start_thread(void *(*run)(void *), void *argument);
void join_thread(pthread_t thread);
/* Runs `body` in a child, which must pass. */
void run_in_child(void (*body)(struct fixture *), struct fixture *f);

#endif
