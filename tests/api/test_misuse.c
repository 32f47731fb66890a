/* Misuse gets a clear error and changes nothing. */
#include "support/helpers.h"

#define refused(call) assert_code(CBT_E_INVALID, call)
#define UNKNOWN_FLAG 0x40000000U

static void expect_untouched(cbt_volume *volume)
{
    assert_string_equal(history_of(volume), "+a");
    assert_diff(volume, "a", NULL, "");
    assert_blocks(volume, "a", 0, 256, 0);
    assert_int_equal(volume_info_of(volume).open_writes, 0);
}

static void null_is_refused_by_store_realm_and_pool_calls(void **state)
{
    struct fixture *f = *state;
    cbt_store *store = f->store;
    size_t length;
    int fd;
    refused(cbt_store_open(NULL, NULL, &store));
    refused(cbt_store_open(f->path, NULL, NULL));
    refused(cbt_store_rebuild(NULL));
    refused(cbt_store_maintain(NULL, 0, NULL));
    refused(cbt_store_get_stats(NULL, SIZED(cbt_store_stats)));
    refused(cbt_store_get_stats(f->store, NULL));
    refused(cbt_store_verify(NULL, NULL));
    refused(cbt_attribute_set(NULL, NULL, "k", "v", 1));
    refused(cbt_attribute_set(f->store, NULL, NULL, "v", 1));
    refused(cbt_attribute_get(f->store, NULL, NULL, NULL, 0, &length));
    refused(cbt_attribute_list(f->store, NULL, NULL, NULL));
    refused(cbt_event_get_fd(NULL, &fd));
    refused(cbt_event_get_fd(f->store, NULL));
    refused(cbt_event_next(f->store, NULL));
    refused(cbt_realm_create(NULL, "/a"));
    refused(cbt_realm_create(f->store, NULL));
    refused(cbt_realm_remove(f->store, NULL));
    refused(cbt_realm_move(f->store, NULL, NULL));
    refused(cbt_realm_link(f->store, "/", NULL, 0));
    refused(cbt_realm_unlink(f->store, "/", NULL));
    refused(cbt_realm_list(f->store, "/", NULL, NULL));
    refused(cbt_realm_checkpoint_create(f->store, "/", NULL, NULL));
    refused(cbt_realm_checkpoint_delete(f->store, "/", NULL, NULL));
    refused(cbt_realm_checkpoint_delete_data(f->store, NULL, "a"));
    refused(cbt_realm_checkpoint_rollback(f->store, "/", NULL, NULL));
    refused(cbt_realm_checkpoint_list(f->store, "/", NULL, NULL));
    refused(cbt_pool_set_settings(NULL, SIZED(cbt_pool_settings)));
    refused(cbt_pool_get_settings(f->store, NULL));
    refused(cbt_pool_get_stats(f->store, NULL));
    refused(cbt_pool_add_area(f->store, "area", NULL, 0, 0));
    refused(cbt_pool_remove_area(f->store, NULL));
    refused(cbt_pool_list_areas(f->store, NULL, NULL));
    assert_ok(cbt_store_close(NULL));
}

static void null_is_refused_by_volume_and_checkpoint_calls(void **state)
{
    struct fixture *f = *state;
    cbt_volume *v = f->volume;
    cbt_volume *other;
    cbt_diff_result *result = SIZED(cbt_diff_result);
    create(v, "a");
    refused(cbt_volume_open(NULL, "vdb", f->devices[0], NULL, &other));
    refused(cbt_volume_open(f->store, NULL, f->devices[0], NULL, &other));
    refused(cbt_volume_open(f->store, "vdb", f->devices[0], NULL, NULL));
    refused(cbt_volume_remove(f->store, NULL));
    refused(cbt_volume_get_info(v, NULL));
    refused(cbt_volume_list(f->store, NULL, NULL));
    refused(cbt_volume_resize(NULL, 1));
    refused(cbt_volume_reset(NULL));
    refused(cbt_volume_accept_unfinished(NULL));
    refused(cbt_volume_get_context(v, NULL, 1, SIZED(cbt_context)));
    refused(cbt_suggest_block_size(1, 1, NULL));
    refused(cbt_checkpoint_create(NULL, "b", NULL));
    refused(cbt_checkpoint_create(v, NULL, NULL));
    refused(cbt_checkpoint_delete(v, NULL, NULL));
    refused(cbt_checkpoint_delete_data(v, NULL));
    refused(cbt_checkpoint_get_info(v, "a", NULL));
    refused(cbt_checkpoint_list(v, NULL, NULL));
    refused(cbt_checkpoint_read(v, "a", NULL, 1, 0));
    refused(cbt_checkpoint_open_view(v, "a", 0, NULL));
    refused(cbt_checkpoint_release_data(v, NULL, BLOCK, 0));
    refused(cbt_checkpoint_limit_data(v, NULL, "a"));
    refused(cbt_checkpoint_get_usage(v, "a", NULL));
    refused(cbt_checkpoint_rollback(v, NULL, NULL));
    refused(cbt_history_list(v, NULL, NULL));
    refused(cbt_history_prune(NULL, 0));
    refused(cbt_changed_extents(v, "a", NULL, 0, NULL, 1, NULL, result));
    refused(cbt_changed_bitmask(v, "a", NULL, 0, NULL, 1, NULL, result));
    refused(cbt_changed_bytes(NULL, "a", NULL, NULL, result));
    refused(cbt_changed_bytes(v, "a", NULL, NULL, NULL));
    refused(cbt_changed_mark(v, NULL, 1));
    refused(cbt_barrier_acquire(NULL, 1));
    refused(cbt_barrier_release(NULL, 1));
    refused(cbt_hold_create(v, "a", NULL, NULL, 0));
    refused(cbt_hold_release(v, "a", NULL, NULL));
    refused(cbt_hold_list(v, NULL, NULL));
    refused(cbt_bookmark_create(v, "a", NULL, NULL, 0));
    assert_ok(cbt_volume_close(NULL));
    expect_untouched(v);
}

static void null_is_refused_by_io_and_device_calls(void **state)
{
    struct fixture *f = *state;
    cbt_volume *v = f->volume;
    cbt_device *device;
    cbt_ticket ticket;
    create(v, "a");
    refused(cbt_read(v, NULL, 1, 0));
    refused(cbt_readv(v, NULL, 1, 0));
    refused(cbt_write(NULL, "x", 1, 0, 0));
    refused(cbt_write(v, NULL, 1, 0, 0));
    refused(cbt_writev(v, NULL, 1, 0, 0));
    refused(cbt_writev(v, &(struct iovec){NULL, 1}, 1, 0, 0));
    refused(cbt_zero(NULL, 1, 0, 0));
    refused(cbt_discard(NULL, 1, 0, 0));
    refused(cbt_flush(NULL));
    refused(cbt_write_begin(NULL, 1, 0, 0, &ticket));
    refused(cbt_write_begin(v, 1, 0, 0, NULL));
    refused(cbt_write_end(v, NULL));
    refused(cbt_device_new(NULL, NULL, &device));
    refused(cbt_device_open_file(NULL, 0, &device));
    refused(cbt_device_open_memory(1, NULL));
    refused(cbt_device_get_size(f->devices[0], NULL));
    refused(cbt_device_read(f->devices[0], NULL, 1, 0));
    refused(cbt_device_write(f->devices[0], NULL, 1, 0, 0, NULL));
    refused(cbt_device_zero(NULL, 1, 0, 0, NULL));
    refused(cbt_device_discard(NULL, 1, 0, 0, NULL));
    refused(cbt_device_resize(NULL, 1, NULL));
    refused(cbt_device_flush(NULL));
    refused(cbt_device_find_data(f->devices[0], 0, NULL));
    refused(cbt_device_get_ops(f->devices[0], NULL, NULL));
    refused(cbt_guid_format(NULL, NULL));
    refused(cbt_guid_parse(NULL, NULL));
    cbt_device_close(NULL);
    expect_untouched(v);
}

static void unknown_flags_are_refused(void **state)
{
    struct fixture *f = *state;
    cbt_volume *v = f->volume;
    cbt_store *store;
    cbt_volume *other;
    cbt_device *device;
    cbt_ticket ticket;
    create(v, "a");
    refused(cbt_store_open(f->path, SIZED(cbt_store_options, .flags = UNKNOWN_FLAG), &store));
    refused(cbt_store_maintain(f->store, UNKNOWN_FLAG, NULL));
    refused(cbt_store_verify(f->store, SIZED(cbt_verify_options, .flags = 1)));
    refused(cbt_volume_open(f->store, "vdb", f->devices[0],
                            SIZED(cbt_volume_options, .flags = UNKNOWN_FLAG), &other));
    refused(cbt_device_open_file(f->path, UNKNOWN_FLAG, &device));
    refused(cbt_write(v, "x", 1, 0, CBT_UNMAP));
    refused(cbt_zero(v, 1, 0, UNKNOWN_FLAG));
    refused(cbt_discard(v, 1, 0, UNKNOWN_FLAG));
    refused(cbt_write_begin(v, 1, 0, CBT_FUA, &ticket));
    refused(
        cbt_checkpoint_create(v, "b", SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_HELD)));
    refused(cbt_checkpoint_open_view(v, "a", UNKNOWN_FLAG, &device));
    refused(cbt_checkpoint_rollback(v, "a", SIZED(cbt_rollback_options, .flags = 1)));
    refused(cbt_changed_bytes(v, "a", NULL, SIZED(cbt_diff_options, .flags = UNKNOWN_FLAG),
                              SIZED(cbt_diff_result)));
    refused(cbt_hold_create(v, "a", NULL, "job", UNKNOWN_FLAG));
    refused(cbt_bookmark_create(v, "a", NULL, "mark", UNKNOWN_FLAG));
    refused(cbt_realm_link(f->store, "/", "vda", UNKNOWN_FLAG));
    expect_untouched(v);
}

static void ranges_past_the_end_or_overflowing_are_refused(void **state)
{
    struct fixture *f = *state;
    static const cbt_extent ranges[] = {{FIXTURE_SIZE, 1},     {FIXTURE_SIZE - 1, 2},
                                        {UINT64_MAX, 2},       {2, UINT64_MAX},
                                        {FIXTURE_SIZE + 1, 0}, {BIT(63), BIT(63)}};
    cbt_volume *v = f->volume;
    char buffer[2] = "xx";
    cbt_ticket ticket;
    create(v, "a");
    for (const cbt_extent *r = ranges; r < ranges + COUNT_OF(ranges); r++) {
        assert_code(CBT_E_RANGE, cbt_read(v, buffer, r->length, r->offset));
        assert_code(CBT_E_RANGE, cbt_write(v, buffer, r->length, r->offset, 0));
        assert_code(CBT_E_RANGE, cbt_zero(v, r->length, r->offset, 0));
        assert_code(CBT_E_RANGE, cbt_discard(v, r->length, r->offset, 0));
        assert_code(CBT_E_RANGE, cbt_write_begin(v, r->length, r->offset, 0, &ticket));
        assert_code(CBT_E_RANGE, cbt_checkpoint_read(v, "a", buffer, r->length, r->offset));
        assert_code(CBT_E_RANGE, cbt_checkpoint_release_data(v, "a", r->length, r->offset));
        assert_code(CBT_E_RANGE, cbt_changed_mark(v, r, 1));
        assert_code(CBT_E_RANGE, cbt_device_read(f->devices[0], buffer, r->length, r->offset));
    }
    const struct iovec wrapping[] = {{buffer, SIZE_MAX}, {buffer, 2}};
    assert_code(CBT_E_RANGE, cbt_writev(v, wrapping, 2, 0, 0));
    expect_untouched(v);
}

static void a_ticket_ends_once_and_on_its_own_volume(void **state)
{
    struct fixture *f = *state;
    cbt_volume *other = fixture_add_memory(f, FIXTURE_SIZE, 0);
    cbt_ticket ticket = {0};
    refused(cbt_write_end(f->volume, &ticket));
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    refused(cbt_write_end(other, &ticket));
    assert_int_equal(volume_info_of(f->volume).open_writes, 1);
    assert_ok(cbt_write_end(f->volume, &ticket));
    refused(cbt_write_end(f->volume, &ticket));
    create(f->volume, "a");
}

static void a_store_or_volume_cannot_be_opened_twice(void **state)
{
    struct fixture *f = *state;
    char alias[TEMP_PATH_SIZE];
    cbt_store *store;
    cbt_volume *volume;
    create(f->volume, "a");
    require(symlink(f->path, temp_path(alias, f->dir, "alias")) == 0);
    assert_code(CBT_E_BUSY, cbt_store_open(f->path, &f->options, &store));
    assert_code(CBT_E_BUSY, cbt_store_open(alias, &f->options, &store));
    assert_code(CBT_E_BUSY, cbt_volume_open(f->store, "vda", NULL, NULL, &volume));
    assert_code(CBT_E_BUSY, cbt_volume_open(f->store, "vdb", f->devices[0], NULL, &volume));
    fixture_reopen(f);
    expect_untouched(f->volume);
}

static void closing_with_handles_open_is_refused_and_they_go_on_working(void **state)
{
    struct fixture *f = *state;
    cbt_device *view;
    cbt_ticket ticket;
    create(f->volume, "a");
    assert_code(CBT_E_BUSY, cbt_store_close(f->store));
    assert_message("vda");
    assert_ok(cbt_checkpoint_open_view(f->volume, "a", 0, &view));
    assert_code(CBT_E_BUSY, cbt_volume_close(f->volume));
    cbt_device_close(view);
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    assert_code(CBT_E_BUSY, cbt_volume_close(f->volume));
    assert_ok(cbt_write_end(f->volume, &ticket));
    put(f->volume, 1, 1, 2);
    assert_diff(f->volume, "a", NULL, "0 2");
}

static void use_inherited_handles(struct fixture *f)
{
    cbt_store *store;
    cbt_ticket ticket;
    assert_code(CBT_E_FORKED, write_fill(f->volume, 1, 1, 0));
    assert_code(CBT_E_FORKED, cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    assert_code(CBT_E_FORKED, read_block(f->volume, "a", 0));
    assert_code(CBT_E_FORKED, cbt_checkpoint_create(f->volume, "b", NULL));
    assert_code(CBT_E_FORKED, cbt_checkpoint_delete(f->volume, "a", NULL));
    assert_code(CBT_E_FORKED, cbt_changed_bytes(f->volume, "a", "", NULL, SIZED(cbt_diff_result)));
    assert_code(CBT_E_FORKED, cbt_realm_create(f->store, "/a"));
    assert_code(CBT_E_FORKED, cbt_store_maintain(f->store, 0, NULL));
    assert_code(CBT_E_FORKED, cbt_event_next(f->store, SIZED(cbt_event)));
    assert_code(CBT_E_FORKED, cbt_volume_close(f->volume));
    assert_code(CBT_E_FORKED, cbt_store_close(f->store));
    assert_code(CBT_E_BUSY, cbt_store_open(f->path, &f->options, &store));
}

static void handles_do_not_cross_a_fork(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    run_in_child(use_inherited_handles, f);
    expect_untouched(f->volume);
    fixture_reopen(f);
    expect_untouched(f->volume);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(null_is_refused_by_store_realm_and_pool_calls),
        volume_test(null_is_refused_by_volume_and_checkpoint_calls),
        volume_test(null_is_refused_by_io_and_device_calls),
        volume_test(unknown_flags_are_refused),
        volume_test(ranges_past_the_end_or_overflowing_are_refused),
        volume_test(a_ticket_ends_once_and_on_its_own_volume),
        volume_test(a_store_or_volume_cannot_be_opened_twice),
        volume_test(closing_with_handles_open_is_refused_and_they_go_on_working),
        volume_test(handles_do_not_cross_a_fork),
    };
    return run_tests_matching(tests, argc, argv);
}
