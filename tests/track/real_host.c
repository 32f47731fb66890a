/*
 * The program of power_loss.sh. It shares no code with the simulator or its ledger.
 *
 *   real_host write STORE IMAGE RUNTIME LIMIT LOW   writes until it is killed
 *   real_host check STORE IMAGE RUNTIME LIMIT LOW
 *
 * Each block that it writes holds LOW. The file "asked" has a byte for each block, set beforehand.
 */
#include "support/fixture.h"

#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define BLOCK FIXTURE_BLOCK
#define WRITERS 4
#define WARM_WRITES 600

static cbt_volume *volume;
static const char *low;
static volatile uint8_t *asked;
static uint64_t blocks;

static void *write_blocks(void *seed)
{
    static atomic_uint writes;
    char block[BLOCK] = {0};
    struct rng rng = {*(uint64_t *)seed};
    snprintf(block, sizeof block, "%s", low);
    for (uint64_t at = 0;; at = rng_one_in(&rng, 3) ? at + 20 : rng_next(&rng)) {
        asked[at % blocks] = 1;
        if (cbt_write(volume, block, BLOCK, at % blocks * BLOCK,
                      rng_one_in(&rng, 50) ? CBT_FUA : 0))
            return NULL;
        if (++writes == WARM_WRITES)
            require(puts("writing") >= 0 && !fflush(stdout));
    }
}

static void write_until_killed(void)
{
    uint64_t seeds[WRITERS];
    assert_ok(create_typed(volume, low, CBT_CHECKPOINT_NO_DATA));
    for (int i = 0; i < WRITERS; i++) {
        pthread_t thread;
        seeds[i] = (test_seed() * 100 + (uint64_t)i) * 100 + strtoull(low, NULL, 10);
        require(!pthread_create(&thread, NULL, write_blocks, &seeds[i]));
    }
    for (;;)
        pause();
}

static void check(const char *image, uint64_t limit)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    uint8_t *found = test_zalloc(blocks / 8);
    uint64_t changed = 0;
    uint64_t added = 0;
    int fd = open(image, O_RDONLY | O_CLOEXEC);
    assert_ok(cbt_changed_bitmask(volume, low, NULL, 0, found, blocks, NULL, &diff));
    for (uint64_t i = 0; i < blocks; i++) {
        char block[16] = {0};
        bool listed = found[i / 8] >> i % 8 & 1;
        require(!asked[i] || pread(fd, block, sizeof block - 1, (off_t)(i * BLOCK)) > 0);
        if (strcmp(block, low) == 0 && !listed)
            fail_test("block %" PRIu64 " has changed, and is not in the diff", i);
        changed += strcmp(block, low) == 0;
        added += listed && !asked[i] ? BLOCK : 0;
    }
    printf("%" PRIu64 " blocks changed, %" PRIu64 " KiB added\n", changed, added / KIB);
    require(changed && added && added <= limit && !diff.exact);
    close(fd);
    free(found);
}

int main(int argc, char **argv)
{
    require(argc == 7);
    cbt_store_options options = {sizeof options, CBT_STORE_CREATE | CBT_STORE_THREADS,
                                 .runtime_dir = argv[4], .settle_ms = 50};
    uint64_t limit = strtoull(argv[5], NULL, 10);
    cbt_store *store;
    cbt_device *device;
    low = argv[6];
    assert_ok(cbt_store_open(argv[2], &options, &store));
    assert_ok(cbt_device_open_file(argv[3], 0, &device));
    assert_ok(cbt_volume_open(store, "vda", device, NULL, &volume));
    assert_ok(cbt_volume_set_power_loss_limit(store, "vda", limit));
    blocks = volume_info_of(volume).size / BLOCK;
    int fd = open("asked", O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    require(fd >= 0 && !ftruncate(fd, (off_t)blocks));
    asked = mmap(NULL, blocks, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    require(asked != MAP_FAILED);
    if (strcmp(argv[1], "write") == 0)
        write_until_killed();
    check(argv[3], limit);
    assert_ok(cbt_volume_close(volume));
    assert_ok(cbt_store_close(store));
    cbt_device_close(device);
    return 0;
}
