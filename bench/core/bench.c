#include "bench.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

bool quick;
unsigned rounds;

void check(int rc, const char *what)
{
    if (rc) {
        fprintf(stderr, "%s: %s\n", what, cbt_error_message());
        exit(1);
    }
}

void not_true(const char *what)
{
    fprintf(stderr, "not true: %s\n", what);
    exit(1);
}

void sample(const char *measure, const char *side, double value, const char *unit)
{
    printf("%s %s %.6g %s\n", measure, side, value, unit);
    fflush(stdout);
}

double seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

double percentile(double *values, size_t count, unsigned share)
{
    qsort(values, count, sizeof *values, ascending);
    return values[(count * share + 99) / 100 - 1];
}

static void open_rig(struct rig *rig, cbt_device *device, uint32_t retention_s, uint32_t flags)
{
    cbt_store_options options = {.struct_size = sizeof options,
                                 .flags = CBT_STORE_CREATE | flags,
                                 .history_retention_s = retention_s};
    *rig = (struct rig){.path = "store-XXXXXX", .device = device};
    REQUIRE(mkdtemp(rig->path) != NULL);
    CHECK(cbt_store_open(rig->path, &options, &rig->store));
    CHECK(cbt_volume_open(rig->store, "vda", device, NULL, &rig->volume));
}

void rig_open(struct rig *rig, cbt_device *device, uint32_t retention_s)
{
    open_rig(rig, device, retention_s, 0);
}

void rig_open_threaded(struct rig *rig, cbt_device *device)
{
    open_rig(rig, device, 0, CBT_STORE_THREADS);
}

void rig_open_memory(struct rig *rig, uint64_t size)
{
    cbt_device *device;
    CHECK(cbt_device_open_memory(size, &device));
    rig_open(rig, device, 0);
}

void rig_close(struct rig *rig)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    CHECK(cbt_store_get_stats(rig->store, &stats));
    /* A figure counts only with crash safety on. */
    REQUIRE(!(stats.flags & ~CBT_STATS_WIDENED) && stats.checkpoints_lost == 0);
    CHECK(cbt_volume_close(rig->volume));
    CHECK(cbt_store_close(rig->store));
    cbt_device_close(rig->device);
}

void rig_checkpoint(struct rig *rig, uint32_t type, uint32_t flags)
{
    cbt_checkpoint_options options = {.struct_size = sizeof options, .flags = flags, .type = type};
    snprintf(rig->last, sizeof rig->last, "%u", rig->checkpoints++);
    CHECK(cbt_checkpoint_create(rig->volume, rig->last, &options));
}

void rig_delete(struct rig *rig, unsigned number)
{
    char id[16];
    snprintf(id, sizeof id, "%u", number);
    CHECK(cbt_checkpoint_delete(rig->volume, id, NULL));
}

static inline void mark(cbt_volume *volume, uint64_t length, uint64_t offset)
{
    cbt_ticket ticket;
    int rc = cbt_write_begin(volume, length, offset, 0, &ticket);
    if (rc || cbt_write_end(volume, &ticket))
        check(1, "a tracked write");
}

void mark_random(cbt_volume *volume, uint64_t blocks, uint64_t count, uint64_t seed)
{
    while (count--)
        mark(volume, BLOCK, (next_random(&seed) & (blocks - 1)) * BLOCK);
}

void mark_all(cbt_volume *volume, uint64_t size)
{
    for (uint64_t offset = 0; offset < size; offset += MIB)
        mark(volume, MIB, offset);
}

cbt_device *make_image(const char *path, uint64_t size)
{
    static uint64_t words[MIB / 8];
    uint64_t seed = 1;
    cbt_device *device;
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    REQUIRE(fd >= 0);
    /* First, as it empties the page cache. */
    CHECK(cbt_device_open_file(path, 0, &device));
    for (uint64_t offset = 0; offset < size; offset += MIB) {
        for (size_t i = 0; i < MIB / 8; i++)
            words[i] = next_random(&seed);
        REQUIRE(write(fd, words, MIB) == (ssize_t)MIB);
    }
    REQUIRE(fsync(fd) == 0 && close(fd) == 0);
    return device;
}
