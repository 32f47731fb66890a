/* Writes that wait for syncs, with no server in between: for durable copies, and for intent. */
#include "bench.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define IMAGE "durable.img"
#define DEPTH 16

struct load {
    cbt_volume *volume; /* or else write and sync `fd` */
    int fd;
    uint64_t blocks; /* a power of two */
    uint64_t count;
    atomic_uint_fast64_t next;
    double *latencies;
};

static void *overwrite(void *argument)
{
    static const char data[BLOCK] = {1};
    struct load *load = argument;
    for (uint64_t i; (i = load->next++) < load->count;) {
        uint64_t offset = scattered_offset(i, load->blocks);
        double start = seconds();
        if (load->volume)
            CHECK(cbt_write(load->volume, data, BLOCK, offset, 0));
        else
            REQUIRE(pwrite(load->fd, data, BLOCK, (off_t)offset) == BLOCK && !fdatasync(load->fd));
        load->latencies[i] = seconds() - start;
    }
    return NULL;
}

static void run_load(const char *measure, const char *side, struct load *load, unsigned depth)
{
    pthread_t threads[DEPTH];
    char tail[32];
    REQUIRE((load->latencies = calloc(load->count, sizeof(double))) != NULL);
    double start = seconds();
    for (unsigned i = 0; i < depth; i++)
        REQUIRE(!pthread_create(&threads[i], NULL, overwrite, load));
    for (unsigned i = 0; i < depth; i++)
        pthread_join(threads[i], NULL);
    sample(measure, side, (double)load->count / (seconds() - start), "IOPS");
    snprintf(tail, sizeof tail, "%s_p99", measure);
    sample(tail, side, percentile(load->latencies, load->count, 99) * 1e6, "us");
    free(load->latencies);
}

void sample_fdatasync(const char *measure, int fd, uint64_t blocks)
{
    run_load(measure, "write_fdatasync",
             &(struct load){.fd = fd, .blocks = blocks, .count = blocks / 32}, 1);
}

void bench_durable(void)
{
    uint64_t blocks = (quick ? 16 * MIB : GIB) / BLOCK;
    struct rig rig;
    rig_open(&rig, make_image(IMAGE, blocks * BLOCK), 0);
    int fd = open(IMAGE, O_WRONLY | O_CLOEXEC);
    REQUIRE(fd >= 0);
    for (unsigned round = 0; round < rounds; round++) {
        struct load tracked = {.volume = rig.volume, .blocks = blocks, .count = blocks / 8};
        sample_fdatasync("durable", fd, blocks);
        rig_checkpoint(&rig, CBT_CHECKPOINT_NORMAL, 0);
        run_load("durable", "libcbt", &tracked, DEPTH);
        rig_delete(&rig, round);
        CHECK(cbt_store_maintain(rig.store, CBT_MAINTAIN_ALL, NULL));
        REQUIRE(!syncfs(fd));
    }
    close(fd);
    rig_close(&rig);
    unlink(IMAGE);
}

static cbt_device *make_sparse_image(const char *path)
{
    cbt_device *device;
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    REQUIRE(fd >= 0 && !ftruncate(fd, TIB) && !close(fd));
    CHECK(cbt_device_open_file(path, 0, &device));
    return device;
}

/* Every write misses, and makes another unit retire. The other side's blocks are allocated. */
void bench_limited(void)
{
    uint64_t blocks = (quick ? 16 * MIB : GIB) / BLOCK;
    cbt_device_close(make_image(IMAGE, blocks * BLOCK));
    int fd = open(IMAGE, O_WRONLY | O_CLOEXEC);
    REQUIRE(fd >= 0);
    for (unsigned round = 0; round < rounds; round++) {
        struct rig rig;
        rig_open(&rig, make_sparse_image("sparse.img"), 0);
        CHECK(cbt_volume_set_power_loss_limit(rig.store, "vda", 256 * MIB));
        rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
        struct load tracked = {.volume = rig.volume, .blocks = TIB / BLOCK, .count = blocks / 4};
        sample_fdatasync("limited", fd, blocks);
        run_load("limited", "libcbt", &tracked, DEPTH);
        /* Writing the scattered blocks back would only take time. */
        REQUIRE(!truncate("sparse.img", 0));
        rig_close(&rig);
        REQUIRE(!unlink("sparse.img") && !syncfs(fd));
    }
    close(fd);
    unlink(IMAGE);
}

static double stream_rate(struct rig *rig, bool tracked)
{
    static const char data[MIB] = {1};
    uint64_t length = quick ? 16 * MIB : 2 * GIB;
    double start = seconds();
    for (uint64_t at = 0; at < length; at += MIB)
        CHECK(tracked ? cbt_write(rig->volume, data, MIB, at, 0)
                      : cbt_device_write(rig->device, data, MIB, at, 0, NULL));
    return (double)length / MIB / (seconds() - start);
}

/* Into the page cache, which is the fastest that a stream gets, and past a limit's end. */
void bench_stream(void)
{
    for (unsigned turn = 0; turn < 2 * rounds; turn++) {
        struct rig rig;
        rig_open(&rig, make_sparse_image(IMAGE), 0);
        CHECK(cbt_volume_set_power_loss_limit(rig.store, "vda", GIB));
        rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
        if (turn % 2 == 0) {
            CHECK(cbt_volume_close(rig.volume));
            rig.volume = NULL;
        }
        sample("stream", turn % 2 ? "libcbt" : "untracked", stream_rate(&rig, turn % 2), "MiB/s");
        REQUIRE(!truncate(IMAGE, 0));
        rig_close(&rig);
        unlink(IMAGE);
    }
}
