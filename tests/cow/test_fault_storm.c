/* Several faults at once, then a kill or a power loss, over and over on the same store. */
#include "cow/rig.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/mman.h>

#define BLOCKS 256U
#define SLOTS 4U
#define FAULTS 3
#define LIVES 8
#define STEPS 40

struct snapshot {
    char id[16];
    bool transient;
    bool released[BLOCKS];
    uint8_t bytes[FIXTURE_SIZE];
};

/* Shared with the children. An entry is made before its call, so a kill cannot leave it behind. */
static struct ledger {
    struct rng rng;
    unsigned created;
    uint64_t blocks_compared;
    int faults[FAULTS];
    struct snapshot slots[SLOTS];
} * ledger;

static uint64_t below(uint64_t bound)
{
    return rng_below(&ledger->rng, bound);
}

static void check(cbt_volume *volume, const struct snapshot *snapshot)
{
    if (!*snapshot->id || !exists(volume, snapshot->id) || !has_data(volume, snapshot->id))
        return;
    for (uint64_t block = 0; block < BLOCKS; block++) {
        uint8_t bytes[BLOCK];
        int rc = cbt_checkpoint_read(volume, snapshot->id, bytes, BLOCK, block * BLOCK);
        /* Transient chunks in an area that was never flushed are found out only when read. */
        if ((rc == CBT_E_RELEASED && snapshot->released[block]) ||
            (rc == CBT_E_CORRUPT && snapshot->transient))
            continue;
        assert_ok(rc);
        if (memcmp(bytes, snapshot->bytes + block * BLOCK, BLOCK) != 0)
            fail_test("block %" PRIu64 " of %s is wrong", block, snapshot->id);
        ledger->blocks_compared++;
    }
}

static void attach_and_check(struct rig *rig)
{
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    assert_ok(cbt_device_open_file(temp_path(path, rig->root, "area"), 0, &device));
    assert_ok(cbt_pool_add_area(rig->f.store, "area", device, 0, 0));
    cbt_device_close(device);
    for (unsigned i = 0; i < SLOTS; i++)
        check(rig->f.volume, &ledger->slots[i]);
}

static void replace(cbt_volume *volume, struct snapshot *snapshot)
{
    if (*snapshot->id && cbt_checkpoint_delete(volume, snapshot->id, NULL))
        return;
    snapshot->transient = !below(3);
    memset(snapshot->released, 0, sizeof snapshot->released);
    snprintf(snapshot->id, sizeof snapshot->id, "c%u", ledger->created++);
    assert_ok(cbt_read(volume, snapshot->bytes, FIXTURE_SIZE, 0));
    cbt_checkpoint_create(
        volume, snapshot->id,
        SIZED(cbt_checkpoint_options, .flags = snapshot->transient ? CBT_CHECKPOINT_TRANSIENT : 0));
}

/* Anything may fail but a write, as the disk and the state file are sound. */
static void step(struct rig *rig)
{
    cbt_volume *volume = rig->f.volume;
    struct snapshot *snapshot = &ledger->slots[below(SLOTS)];
    uint64_t first = below(BLOCKS / 4) * (1 + below(4));
    uint64_t count = 1 + below(below(4) ? 4 : 40);
    count = MIN(count, BLOCKS - first);
    switch (below(12)) {
    case 0:
    case 1:
        replace(volume, snapshot);
        break;
    case 2:
        cbt_store_maintain(rig->f.store, below(2) ? CBT_MAINTAIN_ALL : 0, NULL);
        break;
    case 3:
        memset(snapshot->released + first, true, count);
        cbt_checkpoint_release_data(volume, snapshot->id, count * BLOCK, first * BLOCK);
        break;
    case 4:
        assert_ok(cbt_zero(volume, count * BLOCK, first * BLOCK, CBT_UNMAP));
        break;
    default:
        put(volume, (int)below(256), count, first);
    }
}

static int arm_any(struct sim *sim)
{
    static const char *const files[] = {"/pool", "/pool", "/area", "/meta.mdb"};
    static const enum sim_action actions[] = {SIM_FAIL, SIM_FAIL_LATE, SIM_FAIL_LATE, SIM_KILL};
    struct sim_fault fault = {.action = actions[below(COUNT_OF(actions))]};
    fault.suffix = files[below(COUNT_OF(files))];
    fault.skip = below(80);
    fault.count = 1 + below(3);
    fault.error = below(2) ? EIO : ENOSPC;
    return sim_arm(sim, fault);
}

static void live(struct rig *rig)
{
    attach_and_check(rig);
    for (int i = 0; i < FAULTS; i++)
        ledger->faults[i] = arm_any(rig->sim);
    for (uint64_t steps = below(STEPS); steps; steps--)
        step(rig);
}

static void everything_comes_back(struct rig *rig)
{
    cbt_volume *volume = rig_open(rig);
    attach_and_check(rig);
    for (unsigned i = 0; i < SLOTS; i++)
        if (*ledger->slots[i].id)
            assert_ok(cbt_checkpoint_delete(volume, ledger->slots[i].id, NULL));
    maintain(&rig->f);
    assert_int_equal(pool_stats_of(&rig->f).used_bytes, 0);
    assert_ok(cbt_store_verify(rig->f.store, NULL));
}

static void storm(uint64_t seed)
{
    char path[TEMP_PATH_SIZE];
    memset(ledger, 0, sizeof *ledger);
    ledger->rng.state = seed;
    struct rig *rig = rig_new(below(2) ? 4 * BLOCK : 0);
    temp_file_create(temp_path(path, rig->root, "area"), 256 * BLOCK);
    rig_open(rig);
    limit_pool(&rig->f, (16 + below(256)) * BLOCK);
    rig_close(rig);
    rig_cut(rig, SIM_KEEP_ALL);
    for (int life = 0; life < LIVES; life++) {
        test_note("replay with CBT_TEST_SEED=%" PRIu64 " (life %d)", seed, life);
        rig_run_and_kill(rig, live);
        for (int i = 0; i < FAULTS; i++)
            sim_disarm(rig->sim, ledger->faults[i]);
        if (below(2))
            rig_cut(rig, below(1000));
    }
    everything_comes_back(rig);
    rig_free(rig);
}

static void checkpoints_that_keep_their_data_read_right(void **state)
{
    (void)state;
    uint64_t seed = test_seed();
    uint64_t compared = 0;
    ledger = mmap(NULL, sizeof *ledger, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(ledger != MAP_FAILED);
    for (unsigned i = 0, storms = test_amount(12, 3); i < storms; i++) {
        storm(seed + i);
        compared += ledger->blocks_compared;
    }
    require(compared > 0);
    munmap(ledger, sizeof *ledger);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(checkpoints_that_keep_their_data_read_right),
    };
    return run_tests_matching(tests, argc, argv);
}
