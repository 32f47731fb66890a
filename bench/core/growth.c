/* Each control operation at a usual size, and with ten times the disk, changes or checkpoints. */
#include "bench.h"

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#define COPIED_SHARE 10 /* of the changes, a tenth are preserved for a checkpoint */

struct scale {
    const char *name;
    uint64_t size;
    uint64_t changes;
    unsigned checkpoints;
};

static double started;

static void lap(const char *measure, const struct scale *scale)
{
    if (measure)
        sample(measure, scale->name, (seconds() - started) * 1e3, "ms");
    started = seconds();
}

static void change(struct rig *rig, const struct scale *scale, uint64_t count, uint64_t seed,
                   bool with_data)
{
    static const char data[BLOCK] = {1};
    while (count--) {
        uint64_t offset = next_random(&seed) % (scale->size / BLOCK) * BLOCK;
        cbt_ticket ticket;
        if (with_data) {
            CHECK(cbt_write(rig->volume, data, BLOCK, offset, 0));
        } else {
            CHECK(cbt_write_begin(rig->volume, BLOCK, offset, 0, &ticket));
            CHECK(cbt_write_end(rig->volume, &ticket));
        }
    }
}

static void reopen(struct rig *rig)
{
    CHECK(cbt_store_open(rig->path, NULL, &rig->store));
    CHECK(cbt_volume_open(rig->store, "vda", rig->device, NULL, &rig->volume));
}

static void shut(struct rig *rig)
{
    CHECK(cbt_volume_close(rig->volume));
    CHECK(cbt_store_close(rig->store));
}

static void time_recovery(struct rig *rig, const struct scale *scale)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    int status = 0;
    shut(rig);
    pid_t child = fork();
    if (!child) {
        reopen(rig);
        change(rig, scale, scale->changes, 3, false);
        raise(SIGKILL);
    }
    REQUIRE(child > 0 && waitpid(child, &status, 0) == child && WIFSIGNALED(status));
    lap(NULL, scale);
    reopen(rig);
    lap("grow_recovery", scale);
    CHECK(cbt_store_get_stats(rig->store, &stats));
    REQUIRE(stats.recovery == CBT_RECOVERY_EXACT);
}

static void time_round(struct rig *rig, const struct scale *scale)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    time_recovery(rig, scale);
    rig_checkpoint(rig, CBT_CHECKPOINT_NO_DATA, 0);
    change(rig, scale, scale->changes, 1, false);
    change(rig, scale, scale->changes / COPIED_SHARE, 2, true);
    lap(NULL, scale);
    rig_checkpoint(rig, CBT_CHECKPOINT_NORMAL, CBT_CHECKPOINT_TRANSIENT);
    lap("grow_create", scale);
    CHECK(cbt_changed_bytes(rig->volume, "0", rig->last, NULL, &diff));
    lap("grow_query", scale);

    change(rig, scale, scale->changes / COPIED_SHARE, 2, true);
    shut(rig);
    lap(NULL, scale);
    reopen(rig);
    lap("grow_open", scale);
    CHECK(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    lap(NULL, scale);
    rig_delete(rig, rig->checkpoints - 1);
    lap("grow_delete", scale);
    rig_delete(rig, rig->checkpoints - 2);
    lap(NULL, scale);
    CHECK(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    lap("grow_collect", scale);
}

void bench_growth(void)
{
    enum { SCALES = 4 };
    uint64_t changes = quick ? 2000 : 100000;
    unsigned checkpoints = quick ? 5 : 100;
    const struct scale scales[SCALES] = {
        {"usual", 100 * GIB, changes, checkpoints},
        {"disk_x10", 1000 * GIB, changes, checkpoints},
        {"changes_x10", 100 * GIB, 10 * changes, checkpoints},
        {"checkpoints_x10", 100 * GIB, changes, 10 * checkpoints},
    };
    struct rig rigs[SCALES];
    for (size_t i = 0; i < SCALES; i++) {
        rig_open_memory(&rigs[i], scales[i].size);
        while (rigs[i].checkpoints < scales[i].checkpoints) {
            change(&rigs[i], &scales[i], 4, rigs[i].checkpoints, false);
            rig_checkpoint(&rigs[i], CBT_CHECKPOINT_NO_DATA, 0);
        }
    }
    for (unsigned round = 0; round < rounds; round++)
        for (size_t i = 0; i < SCALES; i++)
            time_round(&rigs[i], &scales[i]);
    for (size_t i = 0; i < SCALES; i++)
        rig_close(&rigs[i]);
}
