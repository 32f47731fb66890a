/* Calls that must not succeed without doing their job, and flags that must not look well. */
#include "base/os.h"
#include "cow/rig.h"

#include <errno.h>

static int64_t clock_error_ns;

int64_t real_wall_ns(void) __asm__("__real_wall_ns");
int64_t wrong_wall_ns(void) __asm__("__wrap_wall_ns");

int64_t wrong_wall_ns(void)
{
    return real_wall_ns() + clock_error_ns;
}

static void create_at(cbt_volume *volume, const char *id, int days_ahead)
{
    clock_error_ns = days_ahead * (int64_t)NS_PER_S * 24 * 3600;
    create(volume, id);
    clock_error_ns = 0;
}

static void an_entry_from_a_wrong_clock_does_not_stop_pruning(void **state)
{
    struct fixture *f = *state;
    create_at(f->volume, "future", 365);
    create_at(f->volume, "old", -30);
    create_at(f->volume, "recent", -1);
    create_at(f->volume, "earlier", -3);
    maintain(f);
    assert_string_equal(history_of(f->volume), "+future +recent +earlier");
    assert_ok(cbt_history_prune(f->volume, real_wall_ns() - (int64_t)NS_PER_S * 48 * 3600));
    assert_string_equal(history_of(f->volume), "+future +recent");
}

static void a_frozen_disk_that_grew_is_not_said_to_be_rolled_back(void **state)
{
    struct fixture *f = *state;
    cbt_device *device = memory_device_new(FIXTURE_SIZE);
    create(fixture_add(f, device, SIZED(cbt_volume_options, .mode = CBT_MODE_FROZEN)), "a");
    assert_ok(cbt_volume_close(f->volume));
    assert_ok(cbt_device_resize(device, 2 * FIXTURE_SIZE, NULL));
    assert_ok(cbt_volume_open(f->store, "vda", device,
                              SIZED(cbt_volume_options, .flags = CBT_VOLUME_TRUST_DISK),
                              &f->volume));
    assert_code(CBT_E_FROZEN, cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_int_equal(volume_info_of(f->volume).unfinished, CBT_UNFINISHED_NONE);
}

static void a_commit_that_fails_shows_until_one_succeeds(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_open(rig);
    int fault = rig_break(rig, "/meta.mdb", SIM_WRITE, EIO);
    assert_code(CBT_E_IO, cbt_checkpoint_create(volume, "a", NULL));
    require(store_stats_of(&rig->f).flags & CBT_STATS_COMMIT_FAILED);
    sim_disarm(rig->sim, fault);
    create(volume, "a");
    assert_int_equal(store_stats_of(&rig->f).flags, 0);
}

static void a_failed_flush_shows_until_the_device_is_reopened(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_open(rig);
    put(volume, 2, 1, 0);
    sim_arm(rig->sim, (struct sim_fault){SIM_FAIL, SIM_SYNC, .suffix = "/disk"});
    assert_code(CBT_E_IO, cbt_flush(volume));
    require(volume_info_of(volume).flags & CBT_VOLUME_FLUSH_FAILED);
    assert_code(CBT_E_IO, cbt_checkpoint_create(volume, "a", NULL));
    assert_message("close the device and open it again");

    assert_code(CBT_E_IO, cbt_volume_close(volume));
    rig->f.volume = rig->f.volumes[0] = NULL;
    rig_close(rig);
    volume = rig_open(rig);
    require(!(volume_info_of(volume).flags & CBT_VOLUME_FLUSH_FAILED));
    create(volume, "a");
    assert_blocks(volume, "a", 1, 1, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(an_entry_from_a_wrong_clock_does_not_stop_pruning),
        store_test(a_frozen_disk_that_grew_is_not_said_to_be_rolled_back),
        rig_test(a_commit_that_fails_shows_until_one_succeeds),
        rig_test(a_failed_flush_shows_until_the_device_is_reopened),
    };
    return run_tests_matching(tests, argc, argv);
}
