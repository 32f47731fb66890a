/* The file and memory devices, and what the library adds to a host's device. */
#include "support/helpers.h"
#include "support/probe.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#define ODD_SIZE (40 * BLOCK + 777)

/* Random I/O at any alignment against an array, under a checkpoint. It closes the device. */
static void exercise(cbt_device *device, uint64_t size)
{
    struct rng rng = {test_seed()};
    struct fixture *f = fixture_new(0);
    cbt_volume *volume = fixture_add(f, device, NULL);
    uint8_t *expected = test_zalloc(size);
    uint8_t *actual = test_zalloc(size + 1);
    assert_int_equal(volume_info_of(volume).size, size);
    assert_ok(write_fill(volume, 0x5a, size, 0));
    memset(expected, 0x5a, size);
    create(volume, "a");
    for (int i = 0; i < 100; i++) {
        uint64_t offset = i ? rng_below(&rng, size) : size - 5;
        uint64_t length = 1 + rng_below(&rng, 4 * BLOCK);
        length = MIN(length, size - offset);
        if (i % 3 == 0) {
            rng_fill(&rng, expected + offset, length);
            assert_ok(cbt_write(volume, expected + offset, length, offset, i % 10 ? 0 : CBT_FUA));
        } else if (i % 3 == 1) {
            memset(expected + offset, 0, length);
            assert_ok(cbt_zero(volume, length, offset, i % 2 ? CBT_UNMAP : 0));
        } else {
            assert_ok(cbt_discard(volume, length, offset, 0));
            assert_ok(cbt_read(volume, actual, length, offset));
            for (uint64_t j = 0; j < length; j++)
                expected[offset + j] = actual[j] ? expected[offset + j] : 0;
        }
        assert_ok(cbt_read(volume, actual + 1, size, 0));
        require(memcmp(actual + 1, expected, size) == 0);
    }
    assert_filled(volume, "a", 0x5a, size, 0);
    uint64_t final_size;
    assert_ok(cbt_device_get_size(device, &final_size));
    assert_int_equal(final_size, size);
    free(actual);
    free(expected);
    fixture_free(f);
}

static char *new_image(char path[TEMP_PATH_SIZE], uint64_t size)
{
    char dir[TEMP_PATH_SIZE];
    temp_dir_create_on_disk(dir);
    temp_file_create(temp_path(path, dir, "image"), size);
    return path;
}

static cbt_device *open_or_skip(const char *path, uint32_t flags)
{
    cbt_device *device = NULL;
    int rc = cbt_device_open_file(path, flags, &device);
    if (rc == CBT_E_UNSUPPORTED && flags & CBT_FILE_DIRECT)
        skip();
    assert_ok(rc);
    return device;
}

static void a_buffered_file_of_odd_size_works(void **state)
{
    (void)state;
    char path[TEMP_PATH_SIZE];
    exercise(open_or_skip(new_image(path, ODD_SIZE), 0), ODD_SIZE);
}

static void a_direct_file_of_odd_size_works(void **state)
{
    (void)state;
    char path[TEMP_PATH_SIZE];
    exercise(open_or_skip(new_image(path, ODD_SIZE), CBT_FILE_DIRECT), ODD_SIZE);
}

static void a_device_with_large_alignment_gets_only_aligned_requests(void **state)
{
    (void)state;
    static struct probe probe = {.alignment = 16384};
    exercise(probe_device_new(&probe, ODD_SIZE), ODD_SIZE);
}

/* Binds a free loop device to the image until the returned descriptor is closed, or gives -1. */
static int attach_loop(const char *image, char path[TEMP_PATH_SIZE])
{
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    int number = control < 0 ? -1 : ioctl(control, LOOP_CTL_GET_FREE);
    snprintf(path, TEMP_PATH_SIZE, "/dev/loop%d", number);
    int loop = number < 0 ? -1 : open(path, O_RDWR | O_CLOEXEC);
    int backing = open(image, O_RDWR | O_CLOEXEC);
    struct loop_config config = {
        .fd = (uint32_t)backing, .block_size = 4096, .info.lo_flags = LO_FLAGS_AUTOCLEAR};
    if (loop >= 0 && ioctl(loop, LOOP_CONFIGURE, &config) != 0) {
        close(loop);
        loop = -1;
    }
    close(backing);
    close(control);
    return loop;
}

static void a_block_device_works_buffered_and_direct(void **state)
{
    (void)state;
    char image[TEMP_PATH_SIZE];
    char path[TEMP_PATH_SIZE];
    int loop = attach_loop(new_image(image, 64 * BLOCK), path);
    if (loop < 0) {
        print_message("no loop device can be had\n");
        skip();
    }
    exercise(open_or_skip(path, 0), 64 * BLOCK);
    exercise(open_or_skip(path, CBT_FILE_DIRECT), 64 * BLOCK);
    close(loop);
}

static void holes_are_punched_and_found(void **state)
{
    struct fixture *f = *state;
    static char data[MIB];
    char path[TEMP_PATH_SIZE];
    cbt_extent found;
    temp_file_create(temp_path(path, f->dir, "image"), 64 * MIB);
    cbt_device *device = open_or_skip(path, 0);
    memset(data, 1, sizeof data);
    for (uint64_t offset = 8 * MIB; offset < 16 * MIB; offset += MIB)
        assert_ok(cbt_device_write(device, data, MIB, offset, 0, NULL));
    assert_ok(cbt_device_discard(device, 2 * MIB, 8 * MIB, 0, NULL));
    assert_ok(cbt_device_zero(device, 2 * MIB, 14 * MIB, CBT_UNMAP, NULL));
    assert_int_equal(temp_file_allocated(path), 4 * MIB);
    assert_ok(cbt_device_find_data(device, 0, &found));
    require(found.offset == 10 * MIB && found.length == 4 * MIB);
    assert_ok(cbt_device_find_data(device, 11 * MIB + 1, &found));
    assert_int_equal(found.offset, 11 * MIB + 1);
    assert_ok(cbt_device_find_data(device, 14 * MIB, &found));
    assert_int_equal(found.length, 0);
    cbt_device_close(device);
}

static void an_image_in_use_is_refused_unless_the_host_locks_it(void **state)
{
    struct fixture *f = *state;
    char path[TEMP_PATH_SIZE];
    cbt_device *second;
    temp_file_create(temp_path(path, f->dir, "image"), BLOCK);
    cbt_device *first = open_or_skip(path, 0);
    assert_code(CBT_E_BUSY, cbt_device_open_file(path, 0, &second));
    assert_message("image");
    cbt_device_close(open_or_skip(path, CBT_FILE_NO_LOCK));
    assert_code(CBT_E_BUSY, cbt_device_open_file(path, 0, &second));
    cbt_device_close(first);
    cbt_device_close(open_or_skip(path, 0));
}

static void only_files_and_block_devices_open(void **state)
{
    struct fixture *f = *state;
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    assert_code(CBT_E_NOT_FOUND, cbt_device_open_file(temp_path(path, f->dir, "x"), 0, &device));
    assert_code(CBT_E_UNSUPPORTED, cbt_device_open_file(f->dir, CBT_FILE_READ_ONLY, &device));
    require(mkfifo(path, 0600) == 0);
    assert_code(CBT_E_UNSUPPORTED, cbt_device_open_file(path, CBT_FILE_READ_ONLY, &device));
}

static void a_read_only_image_refuses_writes_and_marks_nothing(void **state)
{
    struct fixture *f = *state;
    char path[TEMP_PATH_SIZE];
    temp_file_create(temp_path(path, f->dir, "image"), FIXTURE_SIZE);
    cbt_volume *volume = fixture_add(f, open_or_skip(path, CBT_FILE_READ_ONLY), NULL);
    create(volume, "a");
    assert_code(CBT_E_READ_ONLY, write_fill(volume, 1, 1, 0));
    assert_code(CBT_E_READ_ONLY, cbt_zero(volume, 1, 0, 0));
    assert_code(CBT_E_READ_ONLY, cbt_discard(volume, BLOCK, 0, 0));
    assert_diff(volume, "a", NULL, "");
}

static void a_device_closes_once_when_its_last_user_is_done(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume;
    cbt_device *device = probe_device_new(&probe, FIXTURE_SIZE);
    assert_ok(cbt_volume_open(f->store, "vda", device, NULL, &volume));
    cbt_device_close(cbt_device_retain(device));
    cbt_device_close(device);
    put(volume, 1, 1, 0);
    assert_int_equal(probe.closes, 0);
    assert_ok(cbt_volume_close(volume));
    assert_int_equal(probe.closes, 1);
}

static void an_incomplete_vtable_is_refused_and_not_closed(void **state)
{
    (void)state;
    static struct probe probe;
    const cbt_device_ops good = probe_ops(&probe, BLOCK);
    cbt_device_ops bad[] = {good, good, good, good};
    cbt_device *device;
    bad[0].read = NULL;
    bad[1].size = NULL;
    bad[2].flush = NULL;
    bad[3].alignment = 3;
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_code(CBT_E_INVALID, cbt_device_new(&bad[i], &probe, &device));
    assert_int_equal(probe.closes, 0);
    cbt_device_close(probe.inner);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_buffered_file_of_odd_size_works),
        cmocka_unit_test(a_direct_file_of_odd_size_works),
        cmocka_unit_test(a_device_with_large_alignment_gets_only_aligned_requests),
        cmocka_unit_test(a_block_device_works_buffered_and_direct),
        store_test(holes_are_punched_and_found),
        store_test(an_image_in_use_is_refused_unless_the_host_locks_it),
        store_test(only_files_and_block_devices_open),
        store_test(a_read_only_image_refuses_writes_and_marks_nothing),
        store_test(a_device_closes_once_when_its_last_user_is_done),
        cmocka_unit_test(an_incomplete_vtable_is_refused_and_not_closed),
    };
    return run_tests_matching(tests, argc, argv);
}
