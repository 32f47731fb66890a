/* Stores: opening, attributes, events, verification, and being a good guest. */
#include "support/helpers.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>

static unsigned count_entries(const char *path)
{
    DIR *dir = opendir(path);
    unsigned count = 0;
    require(dir);
    for (const struct dirent *entry; (entry = readdir(dir));)
        count += entry->d_name[0] != '.';
    closedir(dir);
    return count;
}

static unsigned count_inheritable_descriptors(void)
{
    unsigned count = 0;
    for (int fd = 0; fd < 1024; fd++)
        count += fcntl(fd, F_GETFD) == 0;
    return count;
}

static bool events_are_ready(const struct fixture *f)
{
    struct pollfd events = {.events = POLLIN};
    assert_ok(cbt_event_get_fd(f->store, &events.fd));
    return poll(&events, 1, 0) == 1;
}

static void only_create_makes_a_store(void **state)
{
    struct fixture *f = *state;
    char path[TEMP_PATH_SIZE];
    cbt_store *store;
    assert_code(CBT_E_NOT_FOUND, cbt_store_open(temp_path(path, f->dir, "absent"), NULL, &store));
    assert_message("absent");
    require(access(path, F_OK) != 0);
    cbt_guid guid = store_stats_of(f).guid;
    fixture_close(f);
    assert_code(CBT_E_EXISTS, cbt_store_open(f->path,
                                             SIZED(cbt_store_options,
                                                   .flags = CBT_STORE_CREATE | CBT_STORE_EXCLUSIVE),
                                             &store));
    fixture_open(f);
    assert_memory_equal(store_stats_of(f).guid.bytes, guid.bytes, sizeof guid);
    assert_int_equal(store_stats_of(f).recovery, CBT_RECOVERY_NONE);
}

static void nothing_is_inherited_started_or_left_behind(void **state)
{
    (void)state;
    unsigned descriptors = count_entries("/proc/self/fd");
    unsigned threads = count_entries("/proc/self/task");
    unsigned inheritable = count_inheritable_descriptors();
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    struct fixture *f = fixture_new(0);
    temp_file_create(temp_path(path, f->dir, "image"), FIXTURE_SIZE);
    assert_ok(cbt_device_open_file(path, 0, &device));
    put(fixture_add(f, device, NULL), 1, 1, 0);
    create(f->volume, "a");
    put(f->volume, 2, 1, 0);
    assert_int_equal(count_inheritable_descriptors(), inheritable);
    assert_int_equal(count_entries("/proc/self/task"), threads);
    fixture_close(f);
    assert_int_equal(count_entries(f->dir), 2);
    fixture_free(f);
    assert_int_equal(count_entries("/proc/self/fd"), descriptors);
}

static int print_attribute(void *user, const char *key, const void *value, size_t length)
{
    sprintf(strchr(user, '\0'), "%s=%.*s ", key, (int)length, length ? (const char *)value : "");
    return 0;
}

static void attributes_belong_to_the_store_or_a_volume(void **state)
{
    struct fixture *f = *state;
    char text[64] = "";
    size_t length;
    assert_ok(cbt_attribute_set(f->store, NULL, "b", "store", 5));
    assert_ok(cbt_attribute_set(f->store, "vda", "b", "old", 3));
    assert_ok(cbt_attribute_set(f->store, "vda", "b", "disk", 4));
    assert_ok(cbt_attribute_set(f->store, "vda", "a", "", 0));
    assert_ok(cbt_attribute_set(f->store, "vda", "c", "gone", 4));
    assert_ok(cbt_attribute_set(f->store, "vda", "c", NULL, 0));
    assert_code(CBT_E_NOT_FOUND, cbt_attribute_set(f->store, "vdz", "a", "x", 1));
    fixture_reopen(f);
    assert_ok(cbt_attribute_list(f->store, "vda", print_attribute, text));
    assert_string_equal(text, "a= b=disk ");
    assert_code(CBT_E_RANGE, cbt_attribute_get(f->store, NULL, "b", text, 4, &length));
    assert_int_equal(length, 5);
    assert_ok(cbt_attribute_get(f->store, NULL, "b", text, 5, &length));
    assert_memory_equal(text, "store", 5);
    assert_code(CBT_E_NOT_FOUND, cbt_attribute_get(f->store, NULL, "a", text, 5, &length));
}

static void the_descriptor_is_readable_while_work_is_announced_and_work_is_finite(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 64, 0);
    create(f->volume, "a");
    put(f->volume, 2, 64, 0);
    maintain(f);
    count_events(f, 0);
    require(!events_are_ready(f));
    assert_code(CBT_E_AGAIN, cbt_event_next(f->store, SIZED(cbt_event)));

    assert_ok(cbt_checkpoint_delete(f->volume, "a", NULL));
    require(events_are_ready(f));
    assert_int_equal(count_events(f, CBT_EVENT_WORK), 1);
    require(!events_are_ready(f));
    for (uint32_t wait_ms = 0, calls = 0; !wait_ms; calls++) {
        assert_ok(cbt_store_maintain(f->store, 0, &wait_ms));
        require(calls < 1000);
    }
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
}

static void library_threads_do_the_work_unasked(void **state)
{
    struct fixture *f = *state;
    f->options.flags |= CBT_STORE_THREADS;
    f->options.settle_ms = 10;
    fixture_reopen(f);
    put(f->volume, 1, 64, 0);
    create(f->volume, "a");
    put(f->volume, 2, 64, 0);
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    await(pool_stats_of(f).used_bytes == 0 && volume_info_of(f->volume).intent_bytes == 0);
    assert_int_equal(count_events(f, CBT_EVENT_WORK), 0);
    assert_diff(f->volume, "a", NULL, "0-63");
}

static void a_host_that_reads_no_events_is_told_how_many_it_missed(void **state)
{
    struct fixture *f = *state;
    const unsigned rounds = 3000;
    unsigned told = 0;
    cbt_event event = {.struct_size = sizeof event};
    limit_pool(f, 1);
    put(f->volume, 1, 1, 0);
    for (unsigned i = 0; i < rounds; i++) {
        char id[16];
        snprintf(id, sizeof id, "c%u", i);
        create(f->volume, id);
    }
    put(f->volume, 2, 1, 0);
    while (cbt_event_next(f->store, &event) == 0)
        told += event.type == CBT_EVENT_DROPPED ? (unsigned)event.value
                                                : event.type == CBT_EVENT_DATA_LOST;
    require(told >= rounds);
    assert_int_equal(store_stats_of(f).checkpoints_lost, rounds);
}

static int cancel(void *user, uint64_t done, uint64_t total)
{
    (void)user;
    require(done <= total);
    return 1;
}

static void verify_can_be_cancelled(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 8, 0);
    create(f->volume, "a");
    put(f->volume, 2, 8, 0);
    assert_code(CBT_E_CANCELLED,
                cbt_store_verify(f->store, SIZED(cbt_verify_options, .progress = cancel)));
}

static void rebuild_leaves_an_empty_store_and_the_disks(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 1, 0);
    create(f->volume, "a");
    assert_code(CBT_E_BUSY, cbt_store_rebuild(f->path));
    fixture_close(f);
    assert_ok(cbt_store_rebuild(f->path));
    fixture_open(f);
    assert_string_equal(checkpoint_ids(f->volume), "");
    assert_blocks(f->volume, NULL, 1, 1, 0);
}

static void *fail_differently(void *user)
{
    assert_code(CBT_E_NOT_FOUND, read_block(user, "theirs", 0));
    return NULL;
}

static void each_thread_has_its_own_message(void **state)
{
    struct fixture *f = *state;
    assert_code(CBT_E_NOT_FOUND, read_block(f->volume, "ours", 0));
    join_thread(start_thread(fail_differently, f->volume));
    assert_message("ours");
    assert_message("vda");
}

static void codes_have_names_and_errno_values(void **state)
{
    (void)state;
    for (int code = CBT_E_INVALID; code >= CBT_E_IN_REALM; code--) {
        require(strncmp(cbt_error_name(code), "CBT_E_", 6) == 0 && cbt_error_to_errno(code) > 0);
        assert_string_not_equal(cbt_error_name(code), cbt_error_name(code + 1));
    }
    assert_non_null(cbt_error_name(INT32_MIN));
    static const int errors[] = {0,     EINVAL,  ENOMEM, EIO,   ENOSPC,    ENOENT,    EEXIST,
                                 EBUSY, ENOTSUP, EACCES, EROFS, ETIMEDOUT, ECANCELED, EPIPE};
    for (size_t i = 0; i < COUNT_OF(errors); i++)
        assert_int_equal(cbt_error_to_errno(cbt_error_from_errno(errors[i])), errors[i]);
    assert_int_equal(cbt_error_to_errno(CBT_E_NO_SPACE), ENOSPC);
    require(cbt_error_is_retryable(CBT_E_AGAIN) && !cbt_error_is_retryable(CBT_E_CORRUPT));
}

static void guids_go_to_text_and_back(void **state)
{
    (void)state;
    char text[CBT_GUID_TEXT_SIZE];
    cbt_guid guid;
    assert_ok(cbt_guid_parse("00112233-4455-6677-8899-AABBCCDDEEFF", &guid));
    require(guid.bytes[1] == 0x11 && guid.bytes[15] == 0xff);
    assert_ok(cbt_guid_format(&guid, text));
    assert_string_equal(text, "00112233-4455-6677-8899-aabbccddeeff");
    assert_code(CBT_E_INVALID, cbt_guid_parse("00112233-4455-6677-8899-aabbccddeef", &guid));
    assert_code(CBT_E_INVALID, cbt_guid_parse("00112233-4455-6677-8899-aabbccddeeff0", &guid));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        store_test(only_create_makes_a_store),
        cmocka_unit_test(nothing_is_inherited_started_or_left_behind),
        volume_test(attributes_belong_to_the_store_or_a_volume),
        volume_test(the_descriptor_is_readable_while_work_is_announced_and_work_is_finite),
        volume_test(library_threads_do_the_work_unasked),
        volume_test(a_host_that_reads_no_events_is_told_how_many_it_missed),
        volume_test(verify_can_be_cancelled),
        volume_test(rebuild_leaves_an_empty_store_and_the_disks),
        volume_test(each_thread_has_its_own_message),
        cmocka_unit_test(codes_have_names_and_errno_values),
        cmocka_unit_test(guids_go_to_text_and_back),
    };
    return run_tests_matching(tests, argc, argv);
}
