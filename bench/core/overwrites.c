/* What the index of copies costs. The disk and the pool's area keep nothing, so that it alone
 * counts. */
#include "bench.h"

#include <malloc.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

static int void_size(void *self, uint64_t *size)
{
    *size = *(const uint64_t *)self;
    return 0;
}

static int void_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    (void)self, (void)offset;
    memset(buffer, 1, length);
    return 0;
}

static int void_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    (void)self, (void)buffer, (void)length, (void)offset, (void)flags, (void)context;
    return 0;
}

static int void_flush(void *self)
{
    (void)self;
    return 0;
}

static cbt_device *void_device(uint64_t *size)
{
    const cbt_device_ops ops = {sizeof ops, .size = void_size, .read = void_read,
                                .write = void_write, .flush = void_flush};
    cbt_device *device;
    CHECK(cbt_device_new(&ops, size, &device));
    return device;
}

static void add_void_area(struct rig *rig, uint64_t *size)
{
    cbt_pool_settings settings = {.struct_size = sizeof settings, .file_limit = 1};
    cbt_device *area = void_device(size);
    CHECK(cbt_pool_set_settings(rig->store, &settings));
    CHECK(cbt_pool_add_area(rig->store, "void", area, 0, 0));
    cbt_device_close(area);
}

static double cpu_seconds(void)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
           (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;
}

static void maintain_if_asked(struct rig *rig)
{
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(rig->store, &event)) {
        REQUIRE(event.type != CBT_EVENT_DATA_LOST);
        for (uint32_t wait_ms = 0; event.type == CBT_EVENT_WORK && !wait_ms;)
            CHECK(cbt_store_maintain(rig->store, 0, &wait_ms));
    }
}

/* Each block once. Returns the microseconds of CPU for one, background work included. */
static double overwrite(struct rig *rig, uint64_t blocks, bool scattered)
{
    static const char data[BLOCK] = {2};
    uint64_t step = scattered ? UINT64_C(2654435761) : 1; /* a prime */
    double start = cpu_seconds();
    rig_checkpoint(rig, CBT_CHECKPOINT_NORMAL, CBT_CHECKPOINT_TRANSIENT);
    for (uint64_t i = 0; i < blocks; i++) {
        CHECK(cbt_write(rig->volume, data, BLOCK, i * step % blocks * BLOCK, 0));
        if (i % 1024 == 0)
            maintain_if_asked(rig);
    }
    return (cpu_seconds() - start) * 1e6 / (double)blocks;
}

static void measure_opening(struct rig *rig, const char *side)
{
    cbt_store_options options = {.struct_size = sizeof options};
    CHECK(cbt_volume_close(rig->volume));
    CHECK(cbt_store_close(rig->store));
    malloc_trim(0);
    double before = status_mib("VmRSS:");
    double start = seconds();
    CHECK(cbt_store_open(rig->path, &options, &rig->store));
    sample("overwritten_open", side, (seconds() - start) * 1e3, "ms");
    sample("overwritten_open_ram", side, status_mib("VmRSS:") - before, "MiB");
    rig->volume = NULL;
}

static void measure(const char *side, uint64_t size, bool scattered, bool again)
{
    struct rig rig;
    uint64_t area_size = 3 * size;
    size /= quick ? 32 : 1;
    malloc_trim(0);
    reset_peak();
    double before = status_mib("VmRSS:");
    rig_open(&rig, void_device(&size), 0);
    add_void_area(&rig, &area_size);
    CHECK(cbt_volume_set_power_loss_limit(rig.store, "vda", size)); /* or intent would count too */
    sample("overwrite_cpu", side, overwrite(&rig, size / BLOCK, scattered), "us");
    sample("overwritten_ram", side, status_mib("VmHWM:") - before, "MiB");
    if (again)
        sample("overwrite_again_cpu", side, overwrite(&rig, size / BLOCK, scattered), "us");
    else
        measure_opening(&rig, side);
    rig_close(&rig);
}

void bench_overwrites(void)
{
    measure("4g_in_order", 4 * GIB, false, false);
    measure("4g_scattered", 4 * GIB, true, false);
    measure("4g_scattered_twice", 4 * GIB, true, true);
    measure("40g_scattered", 40 * GIB, true, false);
}
