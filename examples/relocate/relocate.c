/*
 * Moves a disk while it is being written. Each pass takes a light checkpoint and copies what
 * changed during the pass before, so the passes shrink; the guest is paused for the last one alone.
 * Light checkpoints keep no data and write no bitmaps.
 */
#include "../example.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#define DISK_SIZE (64 << 20)
#define BLOCK 4096
#define PIECE (256 << 10)
#define SMALL_ENOUGH (32 * BLOCK)
#define PASSES_MAX 20 /* a guest can outrun the copy; then it is paused for longer */

struct move {
    cbt_volume *volume;
    cbt_device *target;
    unsigned pass;
    atomic_bool paused;
};

static void *run_guest(void *user)
{
    struct move *move = user;
    char block[BLOCK];
    for (unsigned seed = 1, count = 1; !move->paused; count++) {
        uint64_t offset = (uint64_t)(rand_r(&seed) % (DISK_SIZE / BLOCK)) * BLOCK;
        memset(block, (int)(count % 255) + 1, sizeof block);
        CHECK(cbt_write(move->volume, block, sizeof block, offset, 0));
        usleep(50);
    }
    return NULL;
}

/* A block that is written while it is read may be copied torn. The next pass has it again. */
static void copy_range(void *user, cbt_extent range)
{
    static char buffer[PIECE];
    const struct move *move = user;
    CHECK(cbt_read(move->volume, buffer, range.length, range.offset));
    CHECK(cbt_device_write(move->target, buffer, range.length, range.offset, 0, NULL));
}

static uint64_t run_pass(struct move *move)
{
    const cbt_checkpoint_options light = {.struct_size = sizeof light,
                                          .type = CBT_CHECKPOINT_LIGHT};
    char previous[16] = "";
    char current[16];
    if (move->pass)
        snprintf(previous, sizeof previous, "p%u", move->pass);
    snprintf(current, sizeof current, "p%u", ++move->pass);

    CHECK(cbt_checkpoint_create(move->volume, current, &light));
    uint64_t copied =
        example_copy_changes(move->volume, previous, current, PIECE, copy_range, move);
    if (previous[0])
        CHECK(cbt_checkpoint_delete(move->volume, previous, NULL));
    printf("pass %u%s: %" PRIu64 " KiB\n", move->pass, move->paused ? ", guest paused" : "",
           copied >> 10);
    return copied;
}

static void compare(const struct move *move)
{
    static char source[PIECE];
    static char target[PIECE];
    for (uint64_t offset = 0; offset < DISK_SIZE; offset += PIECE) {
        CHECK(cbt_read(move->volume, source, PIECE, offset));
        CHECK(cbt_device_read(move->target, target, PIECE, offset));
        REQUIRE(memcmp(source, target, PIECE) == 0);
    }
    puts("the two disks are equal");
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fprintf(stderr, "usage: %s NEW-STORE\n", argv[0]);
        return 2;
    }
    struct move move = {0};
    cbt_device *source;
    cbt_store *store = example_new_store(argv[1], CBT_STORE_THREADS);
    CHECK(cbt_device_open_memory(DISK_SIZE, &source));
    CHECK(cbt_device_open_memory(DISK_SIZE, &move.target));
    CHECK(cbt_volume_open(store, "vda", source, NULL, &move.volume));

    pthread_t guest;
    REQUIRE(pthread_create(&guest, NULL, run_guest, &move) == 0);
    while (run_pass(&move) > SMALL_ENOUGH && move.pass < PASSES_MAX)
        continue;
    move.paused = 1;
    REQUIRE(pthread_join(guest, NULL) == 0);
    run_pass(&move);
    CHECK(cbt_device_flush(move.target));
    compare(&move);

    CHECK(cbt_volume_close(move.volume));
    CHECK(cbt_store_close(store));
    cbt_device_close(move.target);
    cbt_device_close(source);
    return 0;
}
