/* Listing a persisted diff as extents. */
#include "bench.h"

#define PAGE 4096

static void compare(const char *measure, struct rig *rig, const char *low,
                    struct baseline *baseline, unsigned count)
{
    static cbt_extent extents[PAGE];
    for (unsigned round = 0; round < count; round++) {
        cbt_diff_result page = {.struct_size = sizeof page, .more = 1};
        uint64_t bytes = 0;
        double start = seconds();
        while (page.more) {
            CHECK(cbt_changed_extents(rig->volume, low, rig->last, page.next_offset, extents, PAGE,
                                      NULL, &page));
            bytes += page.bytes;
        }
        double middle = seconds();
        uint64_t blocks = baseline_iterate(baseline);
        sample(measure, "roaring_iterate", (seconds() - middle) * 1e3, "ms");
        sample(measure, "libcbt", (middle - start) * 1e3, "ms");
        REQUIRE(bytes == blocks * BLOCK);
    }
}

void bench_listing(void)
{
    uint64_t size = quick ? 64 * GIB : TIB;
    uint64_t count = size / MIB;
    struct baseline *baseline = baseline_new();
    struct rig rig;
    rig_open_memory(&rig, size);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    mark_random(rig.volume, size / BLOCK, count, 1);
    baseline_mark_random(baseline, size / BLOCK, count, 1);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    compare("list_scattered", &rig, "0", baseline, 5 * rounds);

    mark_all(rig.volume, size);
    baseline_mark_all(baseline, size / BLOCK);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    compare("list_full", &rig, "1", baseline, rounds);
    baseline_free(baseline);
    rig_close(&rig);
}
