/* Memory, descriptors and store size. */
#include "bench.h"

#include <dirent.h>
#include <fcntl.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

double status_mib(const char *field)
{
    char line[128];
    double kib = -1;
    FILE *status = fopen("/proc/self/status", "re");
    while (status && fgets(line, sizeof line, status))
        if (strncmp(line, field, strlen(field)) == 0)
            kib = strtod(line + strlen(field), NULL);
    REQUIRE(kib >= 0 && !fclose(status));
    return kib / 1024;
}

/* Private and shared memory. Mapped files are left out: they are cache that the kernel can drop. */
static double ram_mib(void)
{
    return status_mib("RssAnon:") + status_mib("RssShmem:");
}

/* So that memory freed earlier cannot hide what comes next. */
static double trimmed_ram_mib(void)
{
    malloc_trim(0);
    return ram_mib();
}

void reset_peak(void)
{
    int fd = open("/proc/self/clear_refs", O_WRONLY | O_CLOEXEC);
    REQUIRE(fd >= 0 && write(fd, "5", 1) == 1 && !close(fd));
}

static void measure_one_volume(void)
{
    struct rig rig;
    double before = trimmed_ram_mib();
    rig_open_memory(&rig, TIB);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    sample("ram", "idle_1t", ram_mib() - before, "MiB");

    /* Random first, so that no tile is cheap to persist; and the peak counts mapped files too. */
    reset_peak();
    before = status_mib("VmRSS:");
    mark_random(rig.volume, TIB / BLOCK, quick ? 1000000 : 40000000, 1);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    mark_all(rig.volume, TIB);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    sample("ram", "dirty_1t_peak", status_mib("VmHWM:") - before, "MiB");
    rig_close(&rig);
}

static void measure_many_volumes(void)
{
    enum { VOLUMES = 1000 };
    static cbt_volume *volumes[VOLUMES];
    unsigned count = quick ? 50 : VOLUMES;
    struct rig rig;
    double before = trimmed_ram_mib();
    rig_open_memory(&rig, TIB);
    for (unsigned i = 1; i < count; i++) {
        char name[16];
        cbt_device *device;
        snprintf(name, sizeof name, "v%u", i);
        CHECK(cbt_device_open_memory(TIB, &device));
        CHECK(cbt_volume_open(rig.store, name, device, NULL, &volumes[i]));
        cbt_device_close(device);
    }
    double start = seconds();
    CHECK(cbt_realm_checkpoint_create(rig.store, "/", "all", NULL));
    sample("realm_checkpoint", "1000_volumes", (seconds() - start) * 1e3, "ms");
    sample("ram", "1000_idle_1t", ram_mib() - before, "MiB");
    for (unsigned i = 1; i < count; i++)
        CHECK(cbt_volume_close(volumes[i]));
    rig_close(&rig);
}

static void measure_huge_volume(void)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    struct rig rig;
    double before = trimmed_ram_mib();
    rig_open_memory(&rig, 1024 * TIB);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NORMAL, CBT_CHECKPOINT_TRANSIENT);
    mark_random(rig.volume, 1024 * TIB / BLOCK, 1000, 1);
    sample("ram", "1p_1000_writes", ram_mib() - before, "MiB");
    double start = seconds();
    CHECK(cbt_discard(rig.volume, 1024 * TIB, 0, 0));
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    CHECK(cbt_changed_bytes(rig.volume, "0", "1", NULL, &diff));
    sample("discard_checkpoint_query", "1p", (seconds() - start) * 1e3, "ms");
    REQUIRE(diff.bytes == 1024 * TIB);
    rig_close(&rig);
}

void bench_memory(void)
{
    measure_one_volume();
    measure_many_volumes();
    measure_huge_volume();
}

/* The entries of a directory, or with `blocks` the KiB that its files take. */
static double survey(const char *path, bool blocks)
{
    double total = 0;
    DIR *directory = opendir(path);
    REQUIRE(directory != NULL);
    for (struct dirent *entry; directory && (entry = readdir(directory));) {
        struct stat status;
        if (entry->d_name[0] != '.' && !fstatat(dirfd(directory), entry->d_name, &status, 0))
            total += blocks ? (double)status.st_blocks / 2 : 1;
    }
    if (directory)
        closedir(directory);
    return total;
}

static void back_up(struct rig *rig, uint64_t blocks, uint64_t *seed)
{
    static char data[BLOCK] = {1};
    char low[sizeof rig->last];
    cbt_extent extents[64];
    cbt_diff_result diff = {.struct_size = sizeof diff};
    memcpy(low, rig->last, sizeof low);
    rig_checkpoint(rig, CBT_CHECKPOINT_NORMAL, CBT_CHECKPOINT_TRANSIENT);
    CHECK(cbt_changed_extents(rig->volume, low, rig->last, 0, extents, 64, NULL, &diff));
    for (unsigned i = 0; i < 16; i++)
        CHECK(cbt_write(rig->volume, data, BLOCK, next_random(seed) % blocks * BLOCK, 0));
    for (uint64_t i = 0; i < diff.count; i++)
        CHECK(cbt_checkpoint_read(rig->volume, rig->last, data, BLOCK, extents[i].offset));
    CHECK(cbt_checkpoint_delete_data(rig->volume, rig->last));
    rig_delete(rig, rig->checkpoints - 2);
    for (uint32_t wait_ms = 0; !wait_ms;)
        CHECK(cbt_store_maintain(rig->store, 0, &wait_ms));
    for (cbt_event event = {.struct_size = sizeof event}; !cbt_event_next(rig->store, &event);)
        continue;
}

void bench_loop(void)
{
    unsigned total = quick ? 100 : 10000;
    uint64_t size = 64 * MIB;
    uint64_t seed = 1;
    struct rig rig;
    rig_open(&rig, make_image("loop.img", size), 1);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    for (unsigned round = 1; round <= total; round++) {
        back_up(&rig, size / BLOCK, &seed);
        if (round != total / 10 && round != total)
            continue;
        const char *side = round == total ? "round_10000" : "round_1000";
        sample("loop_store", side, survey(rig.path, true), "KiB");
        sample("loop_ram", side, ram_mib(), "MiB");
        sample("loop_descriptors", side, survey("/proc/self/fd", false), "count");
    }
    rig_close(&rig);
    unlink("loop.img");
}
