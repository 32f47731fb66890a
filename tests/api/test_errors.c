/* Rare failures and refusals: each names its cause, and leaves the store usable. */
#include "support/helpers.h"
#include "support/probe.h"

#include <errno.h>

static void full_metadata_refuses_control_calls_and_no_write(void **state)
{
    struct fixture *f = *state;
    static const char value[CBT_ATTRIBUTE_MAX];
    assert_ok(create_typed(f->volume, "a", NO_DATA));
    fixture_close(f);
    f->options.metadata_limit = 16 * MIB;
    fixture_open(f);
    int rc = 0;
    for (unsigned i = 0; !rc && i < 1000; i++) {
        char key[16];
        snprintf(key, sizeof key, "%u", i);
        rc = cbt_attribute_set(f->store, NULL, key, value, sizeof value);
    }
    assert_code(CBT_E_NO_SPACE, rc);
    assert_message("metadata_limit");
    put(f->volume, 1, 1, 7);
    assert_ok(cbt_attribute_set(f->store, NULL, "0", NULL, 0));
    fixture_close(f);
    f->options.metadata_limit = 0;
    fixture_open(f);
    assert_diff(f->volume, "a", NULL, "7");
}

static void a_resize_that_cannot_drain_opens_the_gate_again(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volume, BLOCK, 0, 0, &ticket));
    assert_code(CBT_E_TIMEOUT, cbt_volume_resize(f->volume, 2 * FIXTURE_SIZE));
    assert_ok(cbt_write_end(f->volume, &ticket));
    assert_int_equal(volume_info_of(f->volume).size, FIXTURE_SIZE);
    put(f->volume, 1, 1, 0);
}

static void a_trusted_disk_that_shrank_costs_the_checkpoints_their_data(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    assert_ok(cbt_volume_close(f->volume));
    assert_ok(cbt_device_resize(f->devices[0], FIXTURE_SIZE - 2 * BLOCK, NULL));
    assert_ok(cbt_volume_open(f->store, "vda", f->devices[0],
                              SIZED(cbt_volume_options, .flags = CBT_VOLUME_TRUST_DISK),
                              &f->volumes[0]));
    f->volume = f->volumes[0];
    assert_string_equal(history_of(f->volume), "+a !a");
    assert_ok(cbt_volume_resize(f->volume, FIXTURE_SIZE));
    assert_diff(f->volume, "a", NULL, "254-255");
}

static int read_old(void *self, void *buffer, uint64_t length, uint64_t offset, uint64_t commit_id)
{
    (void)commit_id;
    return cbt_device_read(((struct probe *)self)->inner, buffer, length, offset);
}

static int fail_to_collect(void *self, const cbt_context *context, uint32_t *more)
{
    (void)self, (void)context, (void)more;
    return -ENOSPC;
}

static void a_library_thread_reports_its_failures_as_events(void **state)
{
    (void)state;
    static struct probe probe;
    struct fixture *f = fixture_new(CBT_STORE_THREADS);
    cbt_device_ops ops = probe_ops(&probe, FIXTURE_SIZE);
    cbt_device *device;
    ops.read_at = read_old;
    ops.collect = fail_to_collect;
    assert_ok(cbt_device_new(&ops, &probe, &device));
    fixture_add(f, device, NULL);
    create(f->volume, "a");
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    cbt_event event = await_event(f, CBT_EVENT_ERROR);
    assert_int_equal(event.code, CBT_E_NO_SPACE);
    assert_non_null(strstr(event.message, strerror(ENOSPC)));
    fixture_free(f);
}

static int find_backwards(void *self, uint64_t offset, cbt_extent *found)
{
    (void)self, (void)offset;
    *found = (cbt_extent){0, BLOCK};
    return 0;
}

static void a_device_that_finds_data_backwards_gives_an_error_and_no_loop(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_device_ops ops = probe_ops(&probe, FIXTURE_SIZE);
    cbt_device *device;
    ops.find_data = find_backwards;
    assert_ok(cbt_device_new(&ops, &probe, &device));
    assert_code(CBT_E_IO, cbt_changed_bytes(fixture_add(f, device, NULL), NULL, NULL, NULL,
                                            SIZED(cbt_diff_result)));
    assert_message("backwards");
}

static void an_image_cut_short_under_its_volume_is_an_error(void **state)
{
    struct fixture *f = *state;
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    temp_file_create(temp_path(path, f->dir, "image"), FIXTURE_SIZE);
    assert_ok(cbt_device_open_file(path, 0, &device));
    cbt_volume *volume = fixture_add(f, device, NULL);
    assert_ok(truncate(path, BLOCK));
    char byte;
    assert_code(CBT_E_IO, cbt_read(volume, &byte, 1, 5 * BLOCK));
    assert_message("ends before");
}

static void a_light_checkpoints_view_is_the_live_disk_and_read_only(void **state)
{
    struct fixture *f = *state;
    cbt_device *view;
    char byte = 0;
    assert_ok(create_typed(f->volume, "a", LIGHT));
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_open_view(f->volume, "a", CBT_VIEW_WRITABLE, &view));
    assert_ok(cbt_checkpoint_open_view(f->volume, "a", 0, &view));
    put(f->volume, 9, 1, 0);
    assert_ok(cbt_device_read(view, &byte, 1, 0));
    assert_int_equal(byte, 9);
    cbt_device_close(view);
}

static void requests_that_make_no_sense_are_refused(void **state)
{
    struct fixture *f = *state;
    cbt_store *store;
    cbt_volume *volume;
    cbt_device *view;
    assert_code(CBT_E_NOT_FOUND, cbt_store_open(f->dir, NULL, &store));
    assert_code(CBT_E_NOT_FOUND, cbt_store_rebuild(f->dir));
    assert_code(
        CBT_E_INVALID,
        cbt_store_open(f->dir, SIZED(cbt_store_options, .flags = CBT_STORE_EXCLUSIVE), &store));
    assert_code(CBT_E_INVALID,
                cbt_volume_open(
                    f->store, "vdb", NULL,
                    SIZED(cbt_volume_options, .flags = CBT_VOLUME_TRUST_DISK | CBT_VOLUME_RESET),
                    &volume));
    assert_code(CBT_E_INVALID, cbt_realm_remove(f->store, "/"));
    assert_code(CBT_E_NOT_FOUND, cbt_realm_checkpoint_rollback(f->store, "/", "a", NULL));

    cbt_device *tiny = memory_device_new(BLOCK);
    create(f->volume, "a");
    assert_ok(cbt_checkpoint_open_view(f->volume, "a", 0, &view));
    assert_code(CBT_E_RANGE, cbt_pool_add_area(f->store, "tiny", tiny, 0, 0));
    assert_code(CBT_E_READ_ONLY, cbt_pool_add_area(f->store, "view", view, 0, 0));
    assert_code(CBT_E_READ_ONLY, cbt_device_resize(view, 0, NULL));
    assert_int_equal(pool_stats_of(f).areas, 0);
    cbt_device_close(view);
    cbt_device_close(tiny);
}

static void a_store_closes_with_a_realms_create_still_queued(void **state)
{
    struct fixture *f = *state;
    assert_ok(cbt_realm_checkpoint_create(
        f->store, "/", "a", SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC)));
    fixture_reopen(f);
    assert_string_equal(checkpoint_ids(f->volume), "");
}

static void a_huge_nowait_discard_is_prepared_in_the_background(void **state)
{
    struct fixture *f = *state;
    const uint64_t blocks = 10000;
    cbt_volume *volume = fixture_add_memory(f, blocks * BLOCK, 0);
    put(volume, 1, blocks, 0);
    create(volume, "a");
    assert_code(CBT_E_AGAIN, cbt_discard(volume, blocks * BLOCK, 0, CBT_NOWAIT));
    await_event(f, CBT_EVENT_WRITABLE);
    assert_ok(cbt_discard(volume, blocks * BLOCK, 0, CBT_NOWAIT));
    assert_blocks(volume, "a", 1, blocks, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(full_metadata_refuses_control_calls_and_no_write),
        volume_test(a_resize_that_cannot_drain_opens_the_gate_again),
        volume_test(a_trusted_disk_that_shrank_costs_the_checkpoints_their_data),
        cmocka_unit_test(a_library_thread_reports_its_failures_as_events),
        store_test(a_device_that_finds_data_backwards_gives_an_error_and_no_loop),
        store_test(an_image_cut_short_under_its_volume_is_an_error),
        volume_test(a_light_checkpoints_view_is_the_live_disk_and_read_only),
        volume_test(requests_that_make_no_sense_are_refused),
        volume_test(a_store_closes_with_a_realms_create_still_queued),
        store_test(a_huge_nowait_discard_is_prepared_in_the_background),
    };
    return run_tests_matching(tests, argc, argv);
}
