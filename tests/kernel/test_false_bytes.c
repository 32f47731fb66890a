/* What a failed sync leaves in the page cache, when it cannot be dropped at once. */
#include "cow/rig.h"

static void work(struct rig *rig)
{
    static char value[CBT_ATTRIBUTE_MAX]; /* so that a commit writes pages for the first time */
    cbt_volume *volume = rig->f.volume;
    memset(value, 1, sizeof value);
    assert_ok(cbt_attribute_set(rig->f.store, NULL, "k", value, sizeof value));
    create(volume, "a");
    put(volume, 2, 4, 0);
    assert_ok(cbt_flush(volume));
    assert_ok(cbt_checkpoint_create(
        volume, "t", SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_TRANSIENT)));
    put(volume, 3, 4, 2);
    assert_ok(cbt_volume_resize(volume, 260 * BLOCK));
    put(volume, 4, 2, 257);
    rig_close(rig);
}

static uint8_t *read_all(cbt_volume *volume, const char *id, uint64_t size)
{
    uint8_t *bytes = test_zalloc(size);
    assert_ok(cbt_checkpoint_read(volume, id, bytes, size, 0));
    return bytes;
}

/* Whatever the next run is shown, it is still shown after a power loss. */
static void check_next_run(struct rig *rig)
{
    cbt_volume *volume = rig_open(rig);
    create(volume, "b");
    uint64_t size = checkpoint_info_of(volume, "b").volume_size;
    uint8_t *backup = read_all(volume, "b", size);
    bool kept = exists(volume, "a") && has_data(volume, "a");
    put(volume, 5, 8, 100);
    rig_close(rig);
    rig_cut(rig, SIM_DROP_ALL);

    volume = rig_open(rig);
    uint8_t *again = read_all(volume, "b", size);
    assert_memory_equal(backup, again, size);
    assert_diff(volume, "b", NULL, "100-107");
    if (kept)
        assert_blocks(volume, "a", 1, 256, 0);
    assert_ok(cbt_store_verify(rig->f.store, NULL));
    free(again);
    free(backup);
}

static void no_later_run_builds_on_them(void **state)
{
    (void)state;
    bool reached = true;
    for (uint64_t skip = 0; reached; skip++) {
        test_note("killed in failing sync %u", (unsigned)skip);
        struct rig *rig = rig_new(0);
        int fault = sim_arm(rig->sim, (struct sim_fault){SIM_FAIL_KILL, SIM_SYNC, .skip = skip});
        rig_run_and_kill(rig, work);
        reached = sim_disarm(rig->sim, fault);
        require(reached || skip > 10);
        check_next_run(rig);
        rig_free(rig);
    }
}

static void *overwrite(void *rig)
{
    put(((struct rig *)rig)->f.volume, 2, 1, 0);
    return NULL;
}

static void fail_a_sync_beside_another_write(struct rig *rig)
{
    cbt_device *view;
    uint8_t block[BLOCK] = {1};
    create(rig->f.volume, "a");
    assert_ok(cbt_checkpoint_open_view(rig->f.volume, "a", CBT_VIEW_WRITABLE, &view));
    int hold = sim_arm(rig->sim, (struct sim_fault){SIM_HOLD, SIM_SYNC, .suffix = "/pool"});
    sim_arm(rig->sim, (struct sim_fault){SIM_FAIL, SIM_SYNC, .suffix = "/pool"});
    pthread_t writer = start_thread(overwrite, rig);
    require(sim_wait_hit(rig->sim, hold, 60000));
    assert_ok(cbt_device_write(view, block, BLOCK, 0, 0, NULL));
    sim_disarm(rig->sim, hold);
    join_thread(writer);
    cbt_device_close(view);

    require(!has_data(rig->f.volume, "a"));
    maintain(&rig->f);
    create(rig->f.volume, "b");
    put(rig->f.volume, 3, 1, 1);
    assert_ok(cbt_flush(rig->f.volume));
}

/* The entry of the second copy shares a sector with that of the first, which was lost. */
static void lost_pages_of_the_pool_do_not_swallow_later_copies(void **state)
{
    rig_run_and_kill(*state, fail_a_sync_beside_another_write);
    rig_cut(*state, SIM_DROP_ALL);
    assert_blocks(rig_open(*state), "b", 1, 1, 1);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_later_run_builds_on_them),
        rig_test(lost_pages_of_the_pool_do_not_swallow_later_copies),
    };
    return run_tests_matching(tests, argc, argv);
}
