/* Orderings around copies and flushes whose loss random workloads do not notice. */
#include "cow/rig.h"
#include "support/probe.h"

#include <errno.h>

static void create_transient(cbt_volume *volume, const char *id)
{
    assert_ok(cbt_checkpoint_create(
        volume, id, SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_TRANSIENT)));
}

static void a_sync_that_fails_at_close_costs_the_data_that_it_covered(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_open(rig);
    create_transient(volume, "a");
    put(volume, 2, 4, 0);
    sim_arm(rig->sim, (struct sim_fault){SIM_FAIL, SIM_SYNC, .suffix = "/pool"});
    rig_close(rig);
    assert_string_equal(history_of(rig_open(rig)), "+a !a");
}

static void copies_outlive_a_clean_close(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_open(rig);
    create_transient(volume, "a");
    put(volume, 2, 4, 0);
    rig_close(rig);
    rig_cut(rig, SIM_DROP_ALL);
    assert_blocks(rig_open(rig), "a", 1, 4, 0);
}

static void a_release_that_could_not_commit_stops_no_copy(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    sim_arm(rig->sim, (struct sim_fault){SIM_FAIL, SIM_SYNC, .suffix = "/meta.mdb"});
    assert_code(CBT_E_IO, cbt_checkpoint_release_data(volume, "a", BLOCK, 0));
    put(volume, 2, 1, 0);
    rig_close(rig);
    assert_blocks(rig_open(rig), "a", 1, 1, 0);
}

static void fail_to_close(struct rig *rig)
{
    assert_ok(create_typed(rig->f.volume, "a", NO_DATA));
    put(rig->f.volume, 2, 1, 7);
    int fault = rig_break(rig, "/meta.mdb", SIM_WRITE, ENOSPC);
    assert_code(CBT_E_NO_SPACE, cbt_volume_close(rig->f.volume));
    assert_code(CBT_E_NO_SPACE, cbt_store_close(rig->f.store));
    sim_disarm(rig->sim, fault);
}

static void a_store_that_failed_to_close_is_recovered_exactly(void **state)
{
    rig_run_and_kill(*state, fail_to_close);
    assert_diff(rig_open(*state), "a", NULL, "7");
}

static void *create_a(void *volume)
{
    create(volume, "a");
    return NULL;
}

static void data_lost_between_a_cut_and_its_commit_stays_lost(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume = fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL);
    put(volume, 1, 1, 0);
    limit_pool(f, 1);
    probe.hang[PROBE_FLUSH] = true;
    pthread_t creator = start_thread(create_a, volume);
    probe_await_hang(&probe);
    put(volume, 2, 1, 0);
    probe.hang[PROBE_FLUSH] = false;
    join_thread(creator);
    assert_int_equal(count_events(f, CBT_EVENT_DATA_LOST), 1);
    fixture_reopen(f);
    assert_string_equal(history_of(f->volume), "+a !a");
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "a", 0));
}

/* A file's stamp would hide this: taking it syncs the file. */
static void a_device_without_a_stamp_is_flushed_at_close(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    put(fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL), 1, 1, 0);
    unsigned before = probe.calls[PROBE_FLUSH];
    fixture_reopen(f);
    require(probe.calls[PROBE_FLUSH] > before);
}

static void a_size_that_was_never_flushed_is_not_adopted(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_device *device = probe_device_new(&probe, FIXTURE_SIZE);
    cbt_volume *volume;
    assert_ok(cbt_volume_open(f->store, "vda", device, NULL, &volume));
    assert_ok(cbt_device_resize(probe.inner, 2 * FIXTURE_SIZE, NULL));
    probe.error[PROBE_FLUSH] = CBT_E_IO;
    assert_code(CBT_E_IO, cbt_volume_resize(volume, 2 * FIXTURE_SIZE));
    assert_code(CBT_E_IO, cbt_volume_close(volume));
    assert_code(CBT_E_IO, cbt_volume_open(f->store, "vda", device, NULL, &volume));
    cbt_device_close(device);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(a_sync_that_fails_at_close_costs_the_data_that_it_covered),
        rig_test(copies_outlive_a_clean_close),
        rig_test(a_release_that_could_not_commit_stops_no_copy),
        rig_test(a_store_that_failed_to_close_is_recovered_exactly),
        store_test(data_lost_between_a_cut_and_its_commit_stays_lost),
        store_test(a_device_without_a_stamp_is_flushed_at_close),
        store_test(a_size_that_was_never_flushed_is_not_adopted),
    };
    return run_tests_matching(tests, argc, argv);
}
