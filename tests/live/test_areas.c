/* Areas that the host adds to the pool: low space, failures and stalls. */
#include "support/helpers.h"
#include "support/probe.h"

#define FILE_DISABLED 1
#define probe_test(f) cmocka_unit_test_setup_teardown(f, setup_area, fixture_teardown)

static struct probe probe;

/* A disk of ones with checkpoint "a", and a pool that is only the probe. */
static int setup_area(void **state)
{
    struct fixture *f = *state = fixture_new(CBT_STORE_THREADS);
    probe = (struct probe){.alignment = 4096};
    cbt_device *device = probe_device_new(&probe, 8 * MIB);
    limit_pool(f, FILE_DISABLED);
    assert_ok(cbt_pool_add_area(f->store, "probe", device, 0, 0));
    cbt_device_close(device);
    put(fixture_add_memory(f, FIXTURE_SIZE, 0), 1, 256, 0);
    create(f->volume, "a");
    return 0;
}

static int keep_area(void *user, const cbt_area_info *info)
{
    *(cbt_area_info *)user = *info;
    return 0;
}

static cbt_area_info last_area(const struct fixture *f)
{
    cbt_area_info info = {0};
    assert_ok(cbt_pool_list_areas(f->store, keep_area, &info));
    return info;
}

static void expect_loss(struct fixture *f, int reason)
{
    assert_int_equal(await_event(f, CBT_EVENT_DATA_LOST).code, reason);
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "a", 0));
    assert_diff(f->volume, "a", NULL, "0-3");
    assert_blocks(f->volume, NULL, 2, 4, 0);
}

static void low_space_comes_in_time_to_add_an_area(void **state)
{
    struct fixture *f = *state;
    unsigned warnings = 0;
    limit_pool(f, 128 * BLOCK);
    put(f->volume, 1, 256, 0);
    create(f->volume, "a");
    for (uint64_t block = 0; block < 256; block++) {
        put(f->volume, 2, 1, block);
        if (!count_events(f, CBT_EVENT_LOW_SPACE))
            continue;
        assert_in_range(block, 90, 100);
        cbt_device *device = memory_device_new(16 * MIB);
        assert_ok(cbt_pool_add_area(f->store, "spare", device, 0, 0));
        cbt_device_close(device);
        warnings++;
    }
    assert_int_equal(warnings, 1);
    assert_int_equal(last_area(f).used_bytes + 128 * BLOCK, pool_stats_of(f).used_bytes);
    assert_blocks(f->volume, "a", 1, 256, 0);
}

static void an_area_stays_in_its_range_and_must_be_attached_again(void **state)
{
    struct fixture *f = *state;
    static char outside[MIB];
    cbt_device *device = memory_device_new(4 * MIB);
    cbt_device *stranger = memory_device_new(4 * MIB);
    limit_pool(f, FILE_DISABLED);
    assert_ok(cbt_pool_add_area(f->store, "ssd", device, 2 * MIB, MIB));
    put(f->volume, 1, 256, 0);
    create(f->volume, "a");
    put(f->volume, 2, 200, 0);
    for (uint64_t offset = 0; offset < 4 * MIB; offset += 3 * MIB) {
        assert_ok(cbt_device_read(device, outside, MIB, offset));
        require(is_zero(outside, MIB));
    }

    fixture_reopen(f);
    assert_int_equal(last_area(f).flags, 0);
    assert_code(CBT_E_NO_DEVICE, read_block(f->volume, "a", 0));
    assert_message("ssd");
    assert_code(CBT_E_MISMATCH, cbt_pool_add_area(f->store, "ssd", stranger, 2 * MIB, MIB));
    assert_code(CBT_E_MISMATCH, cbt_pool_add_area(f->store, "ssd", device, 2 * MIB, 0));
    for (int i = 0; i < 2; i++)
        assert_ok(cbt_pool_add_area(f->store, "ssd", device, 2 * MIB, MIB));
    assert_int_equal(last_area(f).flags, CBT_AREA_ATTACHED);
    put(f->volume, 2, 56, 200);
    assert_blocks(f->volume, "a", 1, 256, 0);
    cbt_device_close(stranger);
    cbt_device_close(device);
}

static void an_area_may_not_overlap_anything_or_pass_the_end(void **state)
{
    struct fixture *f = *state;
    cbt_device *device = memory_device_new(4 * MIB);
    assert_code(CBT_E_RANGE, cbt_pool_add_area(f->store, "a", device, 4 * MIB, MIB));
    assert_code(CBT_E_BUSY, cbt_pool_add_area(f->store, "a", f->devices[0], 0, 0));
    assert_ok(cbt_pool_add_area(f->store, "a", device, 2 * MIB, 0));
    assert_code(CBT_E_BUSY, cbt_pool_add_area(f->store, "b", device, 2 * MIB, MIB));
    cbt_volume *volume;
    assert_code(CBT_E_BUSY, cbt_volume_open(f->store, "vdb", device, NULL, &volume));
    assert_int_equal(pool_stats_of(f).areas, 1);
    cbt_device_close(device);
}

static void an_area_can_be_removed_once_it_is_empty(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 2, 4, 0);
    assert_code(CBT_E_BUSY, cbt_pool_remove_area(f->store, "probe"));
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    maintain(f);
    assert_ok(cbt_pool_remove_area(f->store, "probe"));
    assert_ok(cbt_pool_remove_area(f->store, "probe"));
    assert_int_equal(probe.closes, 1);
    fixture_reopen(f);
    assert_int_equal(pool_stats_of(f).areas, 0);
}

static void a_failed_write_to_an_area_costs_the_checkpoint_and_not_the_guest(void **state)
{
    struct fixture *f = *state;
    probe.error[PROBE_WRITE] = CBT_E_IO;
    put(f->volume, 2, 4, 0);
    expect_loss(f, CBT_E_IO);
    require(last_area(f).flags & CBT_AREA_FAILED);
}

static void a_failed_flush_of_an_area_does_the_same(void **state)
{
    struct fixture *f = *state;
    probe.error[PROBE_FLUSH] = CBT_E_IO;
    put(f->volume, 2, 4, 0);
    expect_loss(f, CBT_E_IO);
}

static void a_stalled_area_does_the_same(void **state)
{
    struct fixture *f = *state;
    assert_ok(cbt_pool_set_settings(
        f->store, SIZED(cbt_pool_settings, .stall_timeout_ms = 50, .file_limit = FILE_DISABLED)));
    probe.hang[PROBE_WRITE] = true;
    put(f->volume, 2, 4, 0);
    expect_loss(f, CBT_E_TIMEOUT);
    probe.hang[PROBE_WRITE] = false;
}

static void a_damaged_chunk_is_an_error_and_never_data(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 2, 4, 0);
    assert_ok(cbt_device_zero(probe.inner, 8 * MIB, 0, 0, NULL));
    assert_code(CBT_E_CORRUPT, read_block(f->volume, "a", 0));
    assert_code(CBT_E_CORRUPT, cbt_store_verify(f->store, NULL));
    fixture_close(f);
}

static void *read_old_block(void *user)
{
    struct fixture *f = user;
    char bytes[BLOCK];
    int rc = cbt_checkpoint_read(f->volume, "a", bytes, BLOCK, 0);
    require(rc == CBT_E_NO_DATA || rc == CBT_E_NOT_FOUND || (rc == 0 && bytes[0] == 1));
    return NULL;
}

static void a_stalled_reader_holds_up_no_write_and_never_gets_a_reused_chunk(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 2, 1, 0);
    probe.hang[PROBE_READ] = true;
    pthread_t reader = start_thread(read_old_block, f);
    probe_await_hang(&probe);
    put(f->volume, 3, 64, 0);
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    create(f->volume, "b");
    maintain(f);
    put(f->volume, 4, 64, 0);
    probe.hang[PROBE_READ] = false;
    join_thread(reader);
    assert_blocks(f->volume, "b", 3, 64, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(low_space_comes_in_time_to_add_an_area),
        volume_test(an_area_stays_in_its_range_and_must_be_attached_again),
        volume_test(an_area_may_not_overlap_anything_or_pass_the_end),
        probe_test(an_area_can_be_removed_once_it_is_empty),
        probe_test(a_failed_write_to_an_area_costs_the_checkpoint_and_not_the_guest),
        probe_test(a_failed_flush_of_an_area_does_the_same),
        probe_test(a_stalled_area_does_the_same),
        probe_test(a_damaged_chunk_is_an_error_and_never_data),
        probe_test(a_stalled_reader_holds_up_no_write_and_never_gets_a_reused_chunk),
    };
    return run_tests_matching(tests, argc, argv);
}
