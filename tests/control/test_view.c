/* Views of checkpoints, read-only and writable. */
#include "support/helpers.h"

static cbt_device *open_view(cbt_volume *volume, const char *id, uint32_t flags)
{
    cbt_device *view;
    assert_ok(cbt_checkpoint_open_view(volume, id, flags, &view));
    return view;
}

static char byte_at(cbt_device *view, uint64_t offset)
{
    char byte;
    assert_ok(cbt_device_read(view, &byte, 1, offset));
    return byte;
}

static void a_view_has_the_checkpoints_size_and_refuses_writes(void **state)
{
    struct fixture *f = *state;
    uint64_t size;
    put(f->volume, 1, 1, 255);
    create(f->volume, "a");
    cbt_device *view = open_view(f->volume, "a", 0);
    assert_ok(cbt_volume_resize(f->volume, BLOCK));
    assert_ok(cbt_device_get_size(view, &size));
    assert_int_equal(size, FIXTURE_SIZE);
    assert_int_equal(byte_at(view, size - 1), 1);
    assert_code(CBT_E_READ_ONLY, cbt_device_write(view, "x", 1, 0, 0, NULL));
    cbt_device_close(view);
}

static void a_view_needs_data_and_fails_once_that_is_deleted(void **state)
{
    struct fixture *f = *state;
    char byte;
    cbt_device *view;
    assert_ok(create_typed(f->volume, "bare", NO_DATA));
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_open_view(f->volume, "bare", 0, &view));
    assert_code(CBT_E_NOT_FOUND, cbt_checkpoint_open_view(f->volume, "a", 0, &view));
    create(f->volume, "a");
    view = open_view(f->volume, "a", 0);
    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    put(f->volume, 1, 1, 0);
    assert_ok(cbt_history_prune(f->volume, INT64_MAX));
    create(f->volume, "a");
    assert_code(CBT_E_NO_DATA, cbt_device_read(view, &byte, 1, 0));
    cbt_device_close(view);
}

static void a_views_writes_are_its_own_and_last_until_it_closes(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 4, 0);
    create(f->volume, "a");
    cbt_device *view = open_view(f->volume, "a", CBT_VIEW_WRITABLE);
    cbt_device *other = open_view(f->volume, "a", CBT_VIEW_WRITABLE);
    assert_ok(cbt_device_write(view, "xy", 2, BLOCK - 1, CBT_FUA, NULL));
    assert_ok(cbt_device_zero(view, BLOCK, 3 * BLOCK, 0, NULL));
    maintain(f);
    require(byte_at(view, BLOCK) == 'y' && byte_at(view, BLOCK + 1) == 1);
    require(byte_at(view, 3 * BLOCK) == 0 && byte_at(other, BLOCK) == 1);
    assert_blocks(f->volume, "a", 1, 4, 0);
    assert_blocks(f->volume, NULL, 1, 4, 0);
    cbt_device_close(view);
    cbt_device_close(other);
    maintain(f);
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
}

static void a_views_blocks_count_in_this_backup_and_the_next(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "mon");
    create(f->volume, "tue");
    create(f->volume, "wed");
    cbt_device *view = open_view(f->volume, "tue", CBT_VIEW_WRITABLE);
    assert_ok(cbt_device_write(view, "x", 1, 7 * BLOCK, 0, NULL));
    assert_diff(f->volume, "mon", "tue", "7");
    cbt_device_close(view);
    fixture_reopen(f);
    assert_diff(f->volume, "mon", "tue", "7");
    assert_diff(f->volume, "tue", "wed", "7");
    assert_diff(f->volume, "wed", NULL, "");
}

static void a_full_backup_through_a_view_has_blocks_that_the_disk_never_allocated(void **state)
{
    struct fixture *f = *state;
    uint8_t bit = 0;
    cbt_extent found;
    create(f->volume, "a");
    cbt_device *view = open_view(f->volume, "a", CBT_VIEW_WRITABLE);
    assert_ok(cbt_device_write(view, "x", 1, 200 * BLOCK, 0, NULL));
    assert_ok(
        cbt_changed_bitmask(f->volume, NULL, "a", 200, &bit, 1, NULL, SIZED(cbt_diff_result)));
    assert_int_equal(bit, 1);
    assert_ok(cbt_device_find_data(view, 200 * BLOCK, &found));
    require(found.offset == 200 * BLOCK && found.length);
    cbt_device_close(view);
}

static void a_full_pool_fails_the_views_write_and_costs_no_checkpoint(void **state)
{
    struct fixture *f = *state;
    static char bytes[16 * BLOCK];
    limit_pool(f, 8 * BLOCK);
    put(f->volume, 1, 4, 0);
    create(f->volume, "a");
    put(f->volume, 2, 4, 0);
    cbt_device *view = open_view(f->volume, "a", CBT_VIEW_WRITABLE);
    memset(bytes, 3, sizeof bytes);
    assert_code(CBT_E_NO_SPACE, cbt_device_write(view, bytes, sizeof bytes, 0, 0, NULL));
    cbt_device_close(view);
    assert_blocks(f->volume, "a", 1, 4, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(a_view_has_the_checkpoints_size_and_refuses_writes),
        volume_test(a_view_needs_data_and_fails_once_that_is_deleted),
        volume_test(a_views_writes_are_its_own_and_last_until_it_closes),
        volume_test(a_views_blocks_count_in_this_backup_and_the_next),
        volume_test(a_full_backup_through_a_view_has_blocks_that_the_disk_never_allocated),
        volume_test(a_full_pool_fails_the_views_write_and_costs_no_checkpoint),
    };
    return run_tests_matching(tests, argc, argv);
}
