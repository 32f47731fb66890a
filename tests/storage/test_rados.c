/* What only a cluster has: a pool that stores share, and an OSD that stops. */
#include "rig.h"

#include <spawn.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define SIZE MB

static void cluster(const char *command, const char *daemon)
{
    char *arguments[] = {getenv("CBT_CEPH_CLUSTER"), (char *)command, getenv("CBT_CEPH_DIR"),
                         (char *)daemon, NULL};
    pid_t child;
    int status;
    require(arguments[0] && arguments[2]);
    require(posix_spawn(&child, arguments[0], NULL, NULL, arguments, environ) == 0);
    require(waitpid(child, &status, 0) == child && status == 0);
}

static int resume_and_tear_down(void **state)
{
    cluster("resume", NULL);
    return rig_teardown(state);
}

static void stores_that_share_a_pool_leave_each_other_alone(void **state)
{
    struct rig *rig = *state, *other = rig_new();
    uint8_t *disk = test_zalloc(SIZE);
    cbt_storage_source by_name = {sizeof by_name, 0, "twin", "mon", {{0}}, &rig->location, NULL};
    cbt_device *device;
    rig_open(other);
    cbt_volume *mine = rig_create_logged(rig, "twin", CBT_STORAGE_DEDUP, SIZE);
    cbt_volume *theirs = rig_create_logged(other, "twin", CBT_STORAGE_DEDUP, SIZE);
    write_pattern(mine, disk, 1, SIZE, 0);
    write_pattern(theirs, NULL, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(mine, "mon", NULL));
    assert_ok(cbt_checkpoint_create(theirs, "mon", NULL));
    assert_code(CBT_E_MISMATCH, cbt_storage_open_checkpoint(&by_name, &device));
    rig_empty(other);
    rig_free(other);
    rig_reopen(rig);
    assert_reads(rig_volume(rig, "twin"), "mon", disk, SIZE);
    assert_ok(cbt_storage_open_checkpoint(&by_name, &device));
    assert_device_reads(device, disk, SIZE);
    cbt_device_close(device);
    free(disk);
}

static void a_stopped_osd_gives_timeouts_and_loses_nothing(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = test_zalloc(2 * SIZE), *more = pattern(2, SIZE), byte;
    uint64_t written = 0;
    rig->location.timeout_ms = 2000;
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, 2 * SIZE);
    write_pattern(volume, disk, 1, SIZE, 0);
    assert_ok(cbt_flush(volume));

    cluster("pause", "osd");
    while (written < SIZE && !cbt_write(volume, more + written, RIG_BLOCK, SIZE + written, 0))
        written += RIG_BLOCK;
    assert_message("timed out");
    assert_in_range(written, RIG_OBJECT, 4 * RIG_OBJECT);
    memcpy(disk + SIZE, more, written);
    assert_code(CBT_E_TIMEOUT, cbt_read(volume, &byte, 1, 0));
    assert_message(rig->location.pool);
    assert_code(CBT_E_TIMEOUT, cbt_flush(volume));
    require(cbt_storage_close_volume(rig->storage, volume) != 0);
    assert_code(CBT_E_TIMEOUT, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));

    cluster("resume", NULL);
    assert_reads(rig_volume(rig, "v"), NULL, disk, 2 * SIZE);
    free(disk);
    free(more);
}

static void a_volume_goes_on_by_itself_when_the_osd_returns(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = pattern(1, SIZE);
    rig->location.timeout_ms = 2000;
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_DEDUP, SIZE);
    cluster("pause", "osd");
    assert_code(CBT_E_TIMEOUT, cbt_write(volume, disk, SIZE, 0, 0));
    cluster("resume", NULL);
    int rc = CBT_E_TIMEOUT;
    for (int tries = 0; rc == CBT_E_TIMEOUT && tries < 100; tries++) {
        usleep(100000);
        rc = cbt_write(volume, disk, SIZE, 0, CBT_FUA);
    }
    assert_ok(rc);
    rig_reopen(rig);
    assert_reads(rig_volume(rig, "v"), NULL, disk, SIZE);
    free(disk);
}

static void a_flush_that_timed_out_can_be_repeated(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = test_zalloc(SIZE);
    rig->location.timeout_ms = 2000;
    cbt_volume *volumes[] = {rig_create(rig, "bare", CBT_STORAGE_PLAIN, SIZE),
                             rig_create_logged(rig, "logged", CBT_STORAGE_PLAIN, SIZE)};
    for (int i = 0; i < 2; i++)
        write_pattern(volumes[i], disk, 1, RIG_BLOCK, 0);
    cluster("pause", "osd");
    for (int i = 0; i < 2; i++)
        assert_code(CBT_E_TIMEOUT, cbt_flush(volumes[i]));
    cluster("resume", NULL);
    for (int i = 0; i < 2; i++) {
        for (int tries = 0; tries < 50 && cbt_flush(volumes[i]); tries++)
            usleep(100000);
        assert_ok(cbt_checkpoint_create(volumes[i], "c", NULL));
        assert_reads(volumes[i], "c", disk, SIZE);
    }
    free(disk);
}

static void connecting_to_a_stopped_monitor_takes_one_timeout(void **state)
{
    struct rig *rig = *state;
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, SIZE);
    rig->location.timeout_ms = 1000;
    cluster("pause", "mon");
    time_t start = time(NULL);
    assert_code(CBT_E_TIMEOUT, cbt_storage_create(rig->storage, "v", &spec, NULL));
    assert_in_range(time(NULL) - start, 0, 8);
}

static void a_missing_pool_or_configuration_is_named_and_nothing_is_printed(void **state)
{
    struct rig *rig = *state;
    cbt_storage_location location = rig->location;
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, SIZE);
    char path[TEMP_PATH_SIZE];
    FILE *capture = tmpfile();
    int saved = dup(STDERR_FILENO);
    require(capture && saved >= 0 && dup2(fileno(capture), STDERR_FILENO) >= 0);
    spec.location = &location;
    location.pool = "no-such-pool";
    int no_pool = cbt_storage_create(rig->storage, "v", &spec, NULL);
    bool pool_named = strstr(cbt_error_message(), "no-such-pool");
    location.config = temp_path(path, rig->dir, "missing.conf");
    int no_config = cbt_storage_create(rig->storage, "v", &spec, NULL);
    dup2(saved, STDERR_FILENO);
    close(saved);
    require(no_pool == CBT_E_NOT_FOUND && pool_named && no_config == CBT_E_NOT_FOUND);
    assert_message("missing.conf");
    assert_int_equal(lseek(fileno(capture), 0, SEEK_END), 0);
    fclose(capture);
}

static void a_template_can_be_in_the_other_object_store(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = test_zalloc(SIZE);
    cbt_storage_source source = {.struct_size = sizeof source, .volume = "far", .id = "c"};
    cbt_storage_spec spec = {
        .struct_size = sizeof spec, .kind = CBT_STORAGE_PLAIN, .template_source = &source};
    cbt_volume *far = rig_create(rig, "far", CBT_STORAGE_DEDUP, SIZE), *near;
    write_pattern(far, disk, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(far, "c", NULL));
    assert_ok(cbt_storage_create(rig->storage, "near", &spec, &near));
    write_pattern(near, disk, 2, 1000, 7);
    assert_ok(cbt_checkpoint_create(near, "c", NULL));

    cbt_storage_location here = {.struct_size = sizeof here, .directory = rig->storage_dir};
    cbt_device *device;
    source.volume = "near";
    source.location = &here;
    assert_ok(cbt_storage_open_checkpoint(&source, &device));
    assert_device_reads(device, disk, SIZE);
    cbt_device_close(device);
    free(disk);
}

int main(int argc, char **argv)
{
#define pausing_test(name) cmocka_unit_test_setup_teardown(name, rig_setup, resume_and_tear_down)
    const struct CMUnitTest tests[] = {
        rig_test(stores_that_share_a_pool_leave_each_other_alone),
        pausing_test(a_stopped_osd_gives_timeouts_and_loses_nothing),
        pausing_test(a_volume_goes_on_by_itself_when_the_osd_returns),
        pausing_test(a_flush_that_timed_out_can_be_repeated),
        pausing_test(connecting_to_a_stopped_monitor_takes_one_timeout),
        rig_test(a_missing_pool_or_configuration_is_named_and_nothing_is_printed),
        rig_test(a_template_can_be_in_the_other_object_store),
    };
    setenv("CBT_TEST_RADOS", "1", 1);
    return run_tests_matching(tests, argc, argv);
}
