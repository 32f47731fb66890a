/* Collection of the zero versions that hide nothing. */
#include "crash/sim/sim.h"
#include "rig.h"

#include <unistd.h>

#define SIZE (512 * KB)
#define BLOCK 512
#define KEPT 2

static cbt_volume *create(struct rig *rig, const char *name, uint32_t kind,
                          const cbt_storage_source *source)
{
    cbt_storage_spec spec = rig_spec(rig, kind, SIZE);
    cbt_volume *volume;
    spec.storage_block_size = BLOCK;
    spec.template_source = source;
    assert_ok(cbt_storage_create(rig->storage, name, &spec, &volume));
    return volume;
}

static void assert_pool_has(struct rig *rig, cbt_volume *volume, const char *id,
                            const uint8_t *disk)
{
    cbt_device *device;
    assert_reads(volume, id, disk, SIZE);
    assert_ok(rig_open_from_pool(rig, volume, id, &device));
    assert_device_reads(device, disk, SIZE);
    cbt_device_close(device);
}

static void assert_next_checkpoint_has(struct rig *rig, cbt_volume *volume, const uint8_t *disk)
{
    static unsigned taken;
    char id[32];
    snprintf(id, sizeof id, "next%d.%u", getpid(), taken++);
    assert_ok(cbt_checkpoint_create(volume, id, NULL));
    assert_pool_has(rig, volume, id, disk);
    assert_ok(cbt_checkpoint_delete(volume, id, NULL));
}

static void zeroed_volumes_give_back_their_objects_and_their_index(void **state)
{
    struct rig *rig = *state;
    uint8_t *zeros = test_zalloc(SIZE);
    cbt_volume *volumes[8];
    char name[] = "a";
    for (size_t i = 0; i < 8; i++, name[0]++) {
        volumes[i] = create(rig, name, i ? CBT_STORAGE_DEDUP : CBT_STORAGE_PLAIN, NULL);
        write_pattern(volumes[i], NULL, 1, SIZE, 0);
    }
    for (size_t i = 0; i < 8; i++)
        assert_ok(i % 3 == 0   ? cbt_zero(volumes[i], SIZE, 0, 0)
                  : i % 3 == 1 ? cbt_discard(volumes[i], SIZE, 0, 0)
                               : cbt_write(volumes[i], zeros, SIZE, 0, 0));
    /* Its manifest counts the zeros of that volume. */
    assert_ok(cbt_checkpoint_create(volumes[3], "c", NULL));
    assert_int_equal(rig_collect(rig).live_bytes, SIZE / BLOCK * 64);
    assert_pool_has(rig, volumes[3], "c", zeros);
    assert_ok(cbt_checkpoint_delete(volumes[3], "c", NULL));
    assert_int_equal(rig_collect(rig).stored_bytes, 0);
    require(tree_allocated(rig->storage_dir) < 200 * KB);
    for (size_t i = 0; i < 8; i++)
        assert_next_checkpoint_has(rig, volumes[i], zeros);
    free(zeros);
}

struct model {
    cbt_volume *volume;
    uint8_t disk[SIZE];
    uint8_t kept[KEPT][SIZE];
    char ids[KEPT][16];
};

static void change(struct model *model, struct rng *rng, unsigned step)
{
    uint64_t length = BLOCK * (1 + rng_below(rng, rng_one_in(rng, 2) ? 3 : SIZE / BLOCK / 2));
    uint64_t offset = BLOCK * rng_below(rng, (SIZE - length) / BLOCK + 1);
    uint64_t choice = rng_below(rng, 10), slot = rng_below(rng, KEPT);
    if (choice < 4) {
        write_pattern(model->volume, model->disk, rng_below(rng, 4), length, offset);
    } else if (choice < 8) {
        assert_ok(cbt_zero(model->volume, length, offset, 0));
        memset(model->disk + offset, 0, length);
    } else if (*model->ids[slot]) {
        assert_ok(cbt_checkpoint_delete(model->volume, model->ids[slot], NULL));
        *model->ids[slot] = 0;
    } else {
        snprintf(model->ids[slot], sizeof model->ids[slot], "c%u", step);
        assert_ok(cbt_checkpoint_create(model->volume, model->ids[slot], NULL));
        memcpy(model->kept[slot], model->disk, SIZE);
    }
}

static void no_zero_goes_that_hides_a_version_a_dead_slot_or_the_template(void **state)
{
    struct rig *rig = *state;
    struct rng rng = {test_seed()};
    struct model *model = test_zalloc(sizeof *model);
    cbt_storage_source source = {.struct_size = sizeof source, .volume = "gold", .id = "t"};
    for (unsigned round = 0; round < test_amount(3, 3); round++) {
        bool templated = round % 3 == 2;
        memset(model, 0, sizeof *model);
        if (templated) {
            cbt_volume *gold = rig_create(rig, "gold", CBT_STORAGE_PLAIN, SIZE / 3);
            write_pattern(gold, model->disk, 9, SIZE / 3, 0);
            assert_ok(cbt_checkpoint_create(gold, "t", NULL));
        }
        model->volume = create(rig, "v", round % 2 ? CBT_STORAGE_PLAIN : CBT_STORAGE_DEDUP,
                               templated ? &source : NULL);
        for (unsigned step = 1; step <= 100; step++) {
            change(model, &rng, step);
            if (step % 5)
                continue;
            rig_collect(rig);
            assert_ok(cbt_storage_verify(rig->storage, NULL));
            assert_next_checkpoint_has(rig, model->volume, model->disk);
            for (size_t slot = 0; slot < KEPT; slot++)
                if (*model->ids[slot])
                    assert_pool_has(rig, model->volume, model->ids[slot], model->kept[slot]);
        }
        rig_empty(rig);
    }
    free(model);
}

struct trial {
    struct rig *rig;
    struct sim *sim;
    struct sim_fault fault;
    uint8_t *disk;
    bool *finished;
};

static void collect_with_fault(void *user)
{
    struct trial *trial = user;
    rig_open(trial->rig);
    cbt_volume *volume = rig_volume(trial->rig, "v");
    assert_next_checkpoint_has(trial->rig, volume, trial->disk);
    int fault = sim_arm(trial->sim, trial->fault);
    cbt_storage_collect(trial->rig->storage, NULL, NULL);
    *trial->finished = !sim_disarm(trial->sim, fault);
    assert_next_checkpoint_has(trial->rig, volume, trial->disk);
}

/* The index may have dropped zeros that the pool still has. */
static void a_collection_that_is_cut_short_spoils_no_later_checkpoint(void **state)
{
    (void)state;
    for (int kills = 0; kills < 2; kills++) {
        bool finished = false;
        for (uint64_t skip = 0; !finished; skip++) {
            struct trial trial = {.rig = rig_new(), .disk = test_zalloc(SIZE)};
            trial.fault = (struct sim_fault){
                .action = kills ? SIM_KILL : SIM_FAIL, .kinds = SIM_NAME, .skip = skip};
            rig_open(trial.rig);
            cbt_volume *volume = create(trial.rig, "v", CBT_STORAGE_DEDUP, NULL);
            write_pattern(volume, trial.disk, 1, 100 * BLOCK, 0);
            assert_ok(cbt_zero(volume, 99 * BLOCK, 0, 0));
            memset(trial.disk, 0, 99 * BLOCK);
            rig_close(trial.rig);
            trial.sim = sim_start(trial.rig->dir);
            trial.finished = sim_shared(trial.sim, sizeof *trial.finished);
            test_note("%s at call %llu", kills ? "a kill" : "a failure", (unsigned long long)skip);
            sim_run_child(trial.sim, collect_with_fault, &trial);
            finished = *trial.finished;
            sim_stop(trial.sim);
            sim_free(trial.sim);
            rig_open(trial.rig);
            assert_next_checkpoint_has(trial.rig, rig_volume(trial.rig, "v"), trial.disk);
            assert_int_equal(rig_collect(trial.rig).live_bytes, BLOCK + 64);
            rig_free(trial.rig);
            free(trial.disk);
        }
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(zeroed_volumes_give_back_their_objects_and_their_index),
        rig_test(no_zero_goes_that_hides_a_version_a_dead_slot_or_the_template),
        cmocka_unit_test(a_collection_that_is_cut_short_spoils_no_later_checkpoint),
    };
    return run_tests_matching(tests, argc, argv);
}
