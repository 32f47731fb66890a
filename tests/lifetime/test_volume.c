/* Adding, opening and removing volumes, their stamps, and live I/O. */
#include "support/helpers.h"
#include "support/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

static int open_first(struct fixture *f, cbt_device *device, const cbt_volume_options *options)
{
    f->volumes[0] = NULL;
    int rc = cbt_volume_open(f->store, "vda", device, options, &f->volumes[0]);
    f->volume = f->volumes[0];
    return rc;
}

static void geometry_and_mode_are_fixed_for_life(void **state)
{
    struct fixture *f = *state;
    cbt_device *device = f->devices[0];
    cbt_volume_info info = volume_info_of(f->volume);
    require(info.block_size == 4096 && info.chunk_size == 4096);
    assert_int_equal(info.mode, CBT_MODE_COPY_ON_WRITE);
    assert_ok(cbt_volume_close(f->volume));
    assert_code(CBT_E_MISMATCH,
                open_first(f, device, SIZED(cbt_volume_options, .block_size = 512)));
    assert_code(CBT_E_MISMATCH,
                open_first(f, device, SIZED(cbt_volume_options, .chunk_size = 8192)));
    assert_code(CBT_E_MISMATCH,
                open_first(f, device, SIZED(cbt_volume_options, .mode = CBT_MODE_FROZEN)));
    assert_code(CBT_E_EXISTS,
                open_first(f, device, SIZED(cbt_volume_options, .flags = CBT_VOLUME_EXCLUSIVE)));
    assert_ok(open_first(f, device, SIZED(cbt_volume_options, .block_size = 4096)));
}

static void a_volume_that_cannot_be_added_leaves_no_trace(void **state)
{
    struct fixture *f = *state;
    cbt_device *device = memory_device_new(FIXTURE_SIZE);
    assert_code(CBT_E_NOT_FOUND,
                open_first(f, device, SIZED(cbt_volume_options, .flags = CBT_VOLUME_EXISTING)));
    assert_code(CBT_E_NOT_FOUND, open_first(f, NULL, NULL));
    assert_code(CBT_E_INVALID,
                open_first(f, device, SIZED(cbt_volume_options, .block_size = 3000)));
    assert_code(CBT_E_INVALID, open_first(f, device, SIZED(cbt_volume_options, .mode = 4)));
    assert_code(CBT_E_UNSUPPORTED,
                open_first(f, device, SIZED(cbt_volume_options, .mode = CBT_MODE_VERSIONED)));
    assert_int_equal(store_stats_of(f).volumes, 0);
    cbt_device_close(device);
}

static void without_a_device_only_what_needs_no_disk_works(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    put(f->volume, 1, 1, 2);
    create(f->volume, "b");
    assert_ok(cbt_volume_close(f->volume));
    assert_ok(open_first(f, NULL, NULL));
    assert_diff(f->volume, "a", "b", "2");
    assert_code(CBT_E_NO_DEVICE, write_fill(f->volume, 1, 1, 0));
    assert_code(CBT_E_NO_DEVICE, read_block(f->volume, "b", 0));
    assert_code(CBT_E_NO_DEVICE, cbt_checkpoint_create(f->volume, "c", NULL));
    assert_code(CBT_E_NO_DEVICE, cbt_volume_resize(f->volume, BLOCK));
    assert_code(CBT_E_NO_DEVICE,
                cbt_changed_bytes(f->volume, "a", NULL, NULL, SIZED(cbt_diff_result)));
    assert_ok(cbt_checkpoint_delete(f->volume, "b", NULL));
    fixture_reopen(f);
    assert_diff(f->volume, "a", NULL, "2");
}

static void removing_forgets_everything_but_the_disk(void **state)
{
    struct fixture *f = *state;
    size_t length;
    put(f->volume, 1, 4, 0);
    create(f->volume, "a");
    put(f->volume, 2, 4, 0);
    assert_ok(cbt_attribute_set(f->store, "vda", "path", "x", 1));
    assert_ok(cbt_hold_create(f->volume, "a", NULL, "job", 0));
    assert_code(CBT_E_BUSY, cbt_volume_remove(f->store, "vda"));
    assert_ok(cbt_volume_close(f->volume));
    assert_code(CBT_E_HELD, cbt_volume_remove(f->store, "vda"));
    assert_ok(open_first(f, NULL, NULL));
    assert_ok(cbt_hold_release(f->volume, "a", NULL, "job"));
    assert_ok(cbt_volume_close(f->volume));
    assert_ok(cbt_volume_remove(f->store, "vda"));
    assert_ok(cbt_volume_remove(f->store, "vda"));

    assert_ok(
        open_first(f, f->devices[0], SIZED(cbt_volume_options, .flags = CBT_VOLUME_EXCLUSIVE)));
    maintain(f);
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
    assert_string_equal(history_of(f->volume), "");
    assert_code(CBT_E_NOT_FOUND, cbt_attribute_get(f->store, "vda", "path", NULL, 0, &length));
    create(f->volume, "a");
    assert_blocks(f->volume, "a", 2, 4, 0);
}

static int print_volume(void *user, const cbt_volume_info *info)
{
    sprintf(strchr(user, '\0'), "%s%s ", info->name, info->flags & CBT_VOLUME_OPEN ? "*" : "");
    return 0;
}

static void the_list_has_closed_volumes_too_in_name_order(void **state)
{
    struct fixture *f = *state;
    char text[64] = "";
    cbt_volume *volume;
    cbt_device *device = memory_device_new(BLOCK);
    assert_ok(cbt_volume_open(f->store, "boot", device, NULL, &volume));
    cbt_device_close(device);
    assert_ok(cbt_volume_close(volume));
    assert_ok(cbt_volume_list(f->store, print_volume, text));
    assert_string_equal(text, "boot vda* ");
}

/* Leaves "vda" closed, with checkpoint "a", on an image that was touched afterwards. */
static void touch_image_while_closed(struct fixture *f, uint64_t new_size)
{
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    temp_file_create(temp_path(path, f->dir, "image"), FIXTURE_SIZE);
    assert_ok(cbt_device_open_file(path, 0, &device));
    create(fixture_add(f, device, NULL), "a");
    put(f->volume, 1, 1, 3);
    fixture_reopen(f);
    assert_ok(cbt_volume_close(f->volume));
    require(truncate(path, (off_t)new_size) == 0);
    require(utimensat(AT_FDCWD, path, (struct timespec[]){{1, 0}, {1, 0}}, 0) == 0);

    /* Neither a refused open nor one without the disk may take the new stamp. */
    assert_ok(open_first(f, NULL, NULL));
    assert_ok(cbt_volume_close(f->volume));
    for (int i = 0; i < 2; i++)
        assert_code(CBT_E_STAMP, open_first(f, device, NULL));
    assert_message("trust");
    assert_message("reset");
}

static void a_changed_stamp_can_be_trusted(void **state)
{
    struct fixture *f = *state;
    touch_image_while_closed(f, FIXTURE_SIZE);
    assert_ok(
        open_first(f, f->devices[0], SIZED(cbt_volume_options, .flags = CBT_VOLUME_TRUST_DISK)));
    assert_diff(f->volume, "a", NULL, "3");
    assert_blocks(f->volume, "a", 0, 1, 3);
}

static void a_trusted_disk_that_grew_has_its_new_tail_marked(void **state)
{
    struct fixture *f = *state;
    touch_image_while_closed(f, 260 * BLOCK);
    assert_ok(
        open_first(f, f->devices[0], SIZED(cbt_volume_options, .flags = CBT_VOLUME_TRUST_DISK)));
    assert_diff(f->volume, "a", NULL, "3 256-259");
}

static void a_changed_stamp_can_reset_tracking(void **state)
{
    struct fixture *f = *state;
    const cbt_volume_options *reset = SIZED(cbt_volume_options, .flags = CBT_VOLUME_RESET);
    touch_image_while_closed(f, 100 * BLOCK);
    assert_ok(open_first(f, f->devices[0], reset));
    assert_diff(f->volume, "a", NULL, "~0-99");
    require(!has_data(f->volume, "a"));
    create(f->volume, "b");
    assert_ok(cbt_volume_close(f->volume));
    assert_ok(open_first(f, f->devices[0], reset));
    assert_diff(f->volume, "b", NULL, "");
}

static void vectors_are_one_range(void **state)
{
    struct fixture *f = *state;
    char first[3] = "abc";
    char second[2] = "de";
    const struct iovec out[] = {{first, 3}, {NULL, 0}, {second, 2}};
    const struct iovec in[] = {{second, 2}, {first, 3}};
    create(f->volume, "a");
    assert_ok(cbt_writev(f->volume, out, 3, BLOCK - 4, CBT_FUA));
    assert_ok(cbt_readv(f->volume, in, 2, BLOCK - 4));
    assert_memory_equal(second, "ab", 2);
    assert_memory_equal(first, "cde", 3);
    assert_diff(f->volume, "a", NULL, "0-1");
    assert_int_equal(volume_info_of(f->volume).writes, 1);
}

static void a_minimal_device_gets_zeros_flushes_and_growth_from_the_library(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume = fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL);
    put(volume, 1, 256, 0);
    unsigned flushes = probe.calls[PROBE_FLUSH];
    assert_ok(cbt_zero(volume, 200 * BLOCK, 1, CBT_FUA));
    assert_int_equal(probe.calls[PROBE_FLUSH], flushes + 1);
    assert_filled(volume, NULL, 0, 200 * BLOCK, 1);
    assert_ok(cbt_discard(volume, BLOCK, 0, 0));

    create(volume, "a");
    require(probe.calls[PROBE_FLUSH] > flushes + 1);
    assert_code(CBT_E_UNSUPPORTED, cbt_volume_resize(volume, 300 * BLOCK));
    assert_ok(cbt_device_resize(probe.inner, 300 * BLOCK, NULL));
    assert_ok(cbt_volume_resize(volume, 300 * BLOCK));
    assert_diff(volume, "a", NULL, "256-299");
}

static void a_failed_flush_is_never_retried_into_a_success(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_device *device = probe_device_new(&probe, FIXTURE_SIZE);
    assert_ok(open_first(f, device, NULL));
    create(f->volume, "a");
    put(f->volume, 1, 1, 0);
    probe.error[PROBE_FLUSH] = CBT_E_IO;
    assert_code(CBT_E_IO, cbt_checkpoint_create(f->volume, "b", NULL));
    probe.error[PROBE_FLUSH] = 0;
    assert_code(CBT_E_IO, cbt_flush(f->volume));
    assert_code(CBT_E_IO, cbt_checkpoint_create(f->volume, "b", NULL));
    assert_string_equal(checkpoint_ids(f->volume), "a");
    assert_diff(f->volume, "a", NULL, "0");
    assert_code(CBT_E_IO, cbt_volume_close(f->volume));
    cbt_device_close(device);
    assert_int_equal(probe.closes, 1);
}

static void a_device_whose_failed_flush_drops_nothing_may_try_again(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_device *device;
    cbt_device_ops ops = probe_ops(&probe, FIXTURE_SIZE);
    ops.flags = CBT_DEVICE_FLUSH_RETRY;
    assert_ok(cbt_device_new(&ops, &probe, &device));
    assert_ok(open_first(f, device, NULL));
    cbt_device_close(device);
    create(f->volume, "a");
    put(f->volume, 1, 1, 0);
    probe.error[PROBE_FLUSH] = CBT_E_TIMEOUT;
    assert_code(CBT_E_TIMEOUT, cbt_flush(f->volume));
    assert_code(CBT_E_TIMEOUT, cbt_checkpoint_create(f->volume, "b", NULL));
    probe.error[PROBE_FLUSH] = 0;
    create(f->volume, "b");
    assert_diff(f->volume, "a", "b", "0");
    assert_ok(cbt_volume_close(f->volume));
}

static void a_device_may_fail_with_an_errno_value(void **state)
{
    (void)state;
    static struct probe probe;
    static const int results[][2] = {{-ENOSPC, CBT_E_NO_SPACE}, {-EAGAIN, CBT_E_IO},
                                     {CBT_E_AGAIN, CBT_E_IO},   {1, CBT_E_IO},
                                     {-9999, CBT_E_IO},         {-EIO, CBT_E_IO}};
    cbt_device *device = probe_device_new(&probe, FIXTURE_SIZE);
    for (size_t i = 0; i < sizeof results / sizeof *results; i++) {
        probe.error[PROBE_WRITE] = results[i][0];
        assert_code(results[i][1], cbt_device_write(device, "x", 1, 0, 0, NULL));
    }
    cbt_device_close(device);
}

static void the_suggested_block_size_fits_the_budget(void **state)
{
    (void)state;
    uint32_t size;
    assert_ok(cbt_suggest_block_size(GIB, GIB, &size));
    assert_int_equal(size, 4096);
    assert_ok(cbt_suggest_block_size(BIT(40), MIB, &size));
    require(is_power_of_two(size));
    assert_in_range(BIT(40) / size / 8, MIB / 16, MIB);
    assert_ok(cbt_suggest_block_size(BIT(52), UINT64_MAX, &size));
    require(BIT(52) / size <= CBT_BLOCKS_MAX);
    assert_code(CBT_E_LIMIT, cbt_suggest_block_size(BIT(60), 1024, &size));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(geometry_and_mode_are_fixed_for_life),
        store_test(a_volume_that_cannot_be_added_leaves_no_trace),
        volume_test(without_a_device_only_what_needs_no_disk_works),
        volume_test(removing_forgets_everything_but_the_disk),
        volume_test(the_list_has_closed_volumes_too_in_name_order),
        store_test(a_changed_stamp_can_be_trusted),
        store_test(a_trusted_disk_that_grew_has_its_new_tail_marked),
        store_test(a_changed_stamp_can_reset_tracking),
        volume_test(vectors_are_one_range),
        store_test(a_minimal_device_gets_zeros_flushes_and_growth_from_the_library),
        store_test(a_failed_flush_is_never_retried_into_a_success),
        store_test(a_device_whose_failed_flush_drops_nothing_may_try_again),
        cmocka_unit_test(a_device_may_fail_with_an_errno_value),
        cmocka_unit_test(the_suggested_block_size_fits_the_budget),
    };
    return run_tests_matching(tests, argc, argv);
}
