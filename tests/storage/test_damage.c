/* Files that are damaged, lost or from a newer release. */
#include "rig.h"

#include <sys/wait.h>
#include <unistd.h>

#define SIZE (256 * KB)
#define VERSION_BYTE 11

static uint8_t disk[SIZE];

static cbt_volume *fill(struct rig *rig, uint32_t kind)
{
    cbt_volume *volume = rig_create(rig, "v", kind, SIZE);
    write_pattern(volume, disk, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    return volume;
}

static void a_damaged_block_is_a_named_error_and_harms_no_other(void **state)
{
    struct rig *rig = *state;
    char path[TEMP_PATH_SIZE];
    uint8_t block[RIG_BLOCK];
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_PLAIN; kind++) {
        cbt_volume *volume = fill(rig, kind);
        assert_ok(cbt_checkpoint_delete(volume, "c", NULL));
        find_object(path, rig, ".b.", 0);
        flip_byte(path, PAYLOADS + RIG_BLOCK + 9);
        assert_code(CBT_E_CORRUPT, cbt_read(volume, block, 1, RIG_BLOCK));
        assert_message(kind == CBT_STORAGE_DEDUP ? "hash" : "checksum");
        assert_message("offset 4096 of volume 'v'");
        assert_code(CBT_E_CORRUPT, cbt_write(volume, block, 1, RIG_BLOCK, 0));
        write_pattern(volume, disk, 2, 8 * RIG_BLOCK, 2 * RIG_BLOCK);
        assert_code(CBT_E_CORRUPT, cbt_storage_collect(rig->storage, NULL, NULL));
        write_pattern(volume, disk, 3, RIG_BLOCK, RIG_BLOCK);
        rig_collect(rig);
        assert_reads(volume, NULL, disk, SIZE);
        rig_empty(rig);
    }
}

/* What a restore from a backup does. The read has shown which copy is not worth sharing. */
static void writing_the_same_bytes_again_mends_damaged_content(void **state)
{
    struct rig *rig = *state;
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    uint8_t byte;
    for (int lost = 0; lost < 2; lost++) {
        cbt_volume *volume = fill(rig, CBT_STORAGE_DEDUP);
        find_object(path, rig, ".b.", 1);
        if (lost)
            require(unlink(path) == 0);
        else
            flip_byte(path, PAYLOADS + 9);
        assert_code(CBT_E_CORRUPT, cbt_read(volume, &byte, 1, RIG_OBJECT));
        rig_reopen(rig);
        volume = rig_volume(rig, "v");
        assert_ok(cbt_write(volume, disk, SIZE, 0, 0));
        assert_reads(volume, NULL, disk, SIZE);
        assert_reads(volume, "c", disk, SIZE);
        assert_ok(cbt_checkpoint_delete(volume, "c", NULL));
        assert_ok(cbt_checkpoint_create(volume, "mended", NULL));
        rig_collect(rig);
        assert_ok(rig_open_from_pool(rig, volume, "mended", &device));
        assert_device_reads(device, disk, SIZE);
        cbt_device_close(device);
        rig_empty(rig);
    }
}

static void a_lost_segment_never_reads_as_zeros(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = fill(rig, CBT_STORAGE_PLAIN);
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    find_object(path, rig, ".b.", 1);
    require(unlink(path) == 0);
    assert_code(CBT_E_CORRUPT, cbt_read(volume, disk, 1, RIG_OBJECT));
    assert_message("lost data");
    assert_code(CBT_E_CORRUPT, rig_open_from_pool(rig, volume, "c", &device));
    assert_message("v@c");
    assert_code(CBT_E_CORRUPT, cbt_storage_collect(rig->storage, NULL, NULL));
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_ok(cbt_storage_remove(rig->storage, "v"));
}

static void a_damaged_table_does_not_keep_a_removed_volume(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = fill(rig, CBT_STORAGE_DEDUP);
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    find_object(path, rig, ".b.", 1);
    flip_byte(path, SLOT(3) + 20);
    assert_code(CBT_E_CORRUPT, rig_open_from_pool(rig, volume, "c", &device));
    assert_reads(volume, "c", disk, SIZE);
    rig_create(rig, "other", CBT_STORAGE_DEDUP, SIZE);
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_ok(cbt_storage_remove(rig->storage, "v"));
    assert_int_equal(rig_collect(rig).stored_bytes, 0);
    /* The index may still name content in the segment that is gone. */
    assert_reads(fill(rig, CBT_STORAGE_DEDUP), NULL, disk, SIZE);
}

static void a_damaged_index_is_refused_and_the_pool_still_has_the_checkpoints(void **state)
{
    struct rig *rig = *state;
    cbt_storage_location pool = rig_pool(rig);
    cbt_storage_source source = {sizeof source, 0, "v", "c", {{0}}, &pool, NULL};
    char path[TEMP_PATH_SIZE];
    cbt_volume *volume;
    cbt_device *device;
    assert_ok(cbt_storage_close_volume(rig->storage, fill(rig, CBT_STORAGE_DEDUP)));
    find_file(path, rig->storage_dir, ".index", 0);
    for (int damage = 0; damage < 4; damage++) {
        if (damage == 0)
            flip_byte(path, 9000);
        else
            require((damage < 3 ? truncate(path, damage == 1 ? 8192 : 0) : unlink(path)) == 0);
        assert_code(CBT_E_CORRUPT, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
        assert_message("index");
    }
    assert_code(CBT_E_CORRUPT, cbt_storage_collect(rig->storage, NULL, NULL));
    assert_ok(cbt_storage_open_checkpoint(&source, &device));
    assert_device_reads(device, disk, SIZE);
    cbt_device_close(device);
    rig_close(rig);
}

/* Six records of 4 KiB are flushed and three more are not, and then the process dies. */
static void crash_with_tail(struct rig *rig, uint32_t kind, char segment[TEMP_PATH_SIZE])
{
    int status;
    rig_close(rig);
    pid_t child = fork();
    if (child == 0) {
        rig_open(rig);
        cbt_volume *volume = kind == CBT_STORAGE_IMAGE ? rig_create_logged(rig, "v", kind, SIZE)
                                                       : rig_create(rig, "v", kind, SIZE);
        for (uint64_t i = 0; i < 9; i++) {
            write_pattern(volume, NULL, i, RIG_BLOCK, i * RIG_BLOCK);
            if (i == 5)
                assert_ok(cbt_flush(volume));
        }
        _exit(0);
    }
    require(waitpid(child, &status, 0) == child && status == 0);
    find_object(segment, rig, kind == CBT_STORAGE_IMAGE ? ".l.0" : ".b.0", 0);
    rig_open(rig);
}

static void assert_records(cbt_volume *volume, uint64_t count)
{
    memset(disk, 0, SIZE);
    for (uint64_t i = 0; i < count; i++) {
        uint8_t *bytes = pattern(i, RIG_BLOCK);
        memcpy(disk + i * RIG_BLOCK, bytes, RIG_BLOCK);
        free(bytes);
    }
    assert_reads(volume, NULL, disk, SIZE);
}

static void a_torn_tail_is_dropped_and_damage_in_the_middle_is_refused(void **state)
{
    struct rig *rig = *state;
    const uint64_t flushed[] = {SLOT(0), SLOT(5) + 63, PAYLOADS + 2 * RIG_BLOCK};
    char path[TEMP_PATH_SIZE];
    cbt_volume *volume;
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_IMAGE; kind++) {
        crash_with_tail(rig, kind, path);
        for (size_t i = 0; i < sizeof flushed / sizeof *flushed; i++) {
            flip_byte(path, flushed[i]);
            assert_code(CBT_E_CORRUPT, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
            assert_message("not a torn tail");
            flip_byte(path, flushed[i]);
        }
        flip_byte(path, 20);
        assert_code(CBT_E_CORRUPT, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
        flip_byte(path, 20);

        flip_byte(path, PAYLOADS + 7 * RIG_BLOCK);
        assert_records(rig_volume(rig, "v"), 7);
        rig_reopen(rig);
        assert_records(rig_volume(rig, "v"), 7);
        rig_empty(rig);
    }
}

static void a_damaged_log_stops_a_restore_before_the_disk_is_touched(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_PLAIN, SIZE);
    cbt_log_restore_options options = {.struct_size = sizeof options, .sequence = 3};
    char path[TEMP_PATH_SIZE];
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    write_pattern(volume, disk, 1, SIZE, 0);
    find_object(path, rig, ".l.0", 1);
    flip_byte(path, PAYLOADS);
    assert_code(CBT_E_CORRUPT, cbt_log_restore(rig->storage, volume, &options));
    require(unlink(path) == 0);
    assert_code(CBT_E_CORRUPT, cbt_log_restore(rig->storage, volume, &options));
    assert_message("lost record 2");
    assert_reads(volume, NULL, disk, SIZE);
}

static void a_trim_gets_past_damage_to_the_log(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_PLAIN, SIZE);
    cbt_log_restore_options options = {.struct_size = sizeof options, .sequence = 5};
    cbt_log_info info = {.struct_size = sizeof info};
    char path[TEMP_PATH_SIZE];
    write_pattern(volume, disk, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    write_pattern(volume, disk, 2, 100, 0);
    write_pattern(volume, NULL, 3, RIG_OBJECT, 0);
    find_object(path, rig, ".l.0", 1);
    flip_byte(path, SLOT(0));
    find_object(path, rig, ".l.0", 3);
    require(unlink(path) == 0);
    assert_code(CBT_E_CORRUPT, cbt_log_restore(rig->storage, volume, &options));
    /* Record 4 is lost, and nothing shows whether the checkpoint holds it. */
    assert_code(CBT_E_CORRUPT, cbt_log_trim(rig->storage, volume, "c", 0));
    assert_message("lost record 4");

    assert_ok(cbt_checkpoint_create(volume, "later", NULL));
    assert_ok(cbt_read(volume, disk, SIZE, 0));
    write_pattern(volume, disk, 4, 100, 0);
    write_pattern(volume, NULL, 5, 100, 0);
    assert_ok(cbt_log_trim(rig->storage, volume, "later", 0));
    assert_ok(cbt_log_get_info(rig->storage, volume, &info));
    options.sequence = info.first_sequence;
    assert_int_equal(options.sequence, 7);
    assert_ok(cbt_log_restore(rig->storage, volume, &options));
    assert_reads(volume, NULL, disk, SIZE);

    find_object(path, rig, ".l.0", 0);
    flip_byte(path, SLOT(0));
    assert_ok(cbt_log_trim(rig->storage, volume, NULL, INT64_MAX));
    assert_ok(cbt_log_get_info(rig->storage, volume, &info));
    assert_int_equal(info.first_sequence, info.last_sequence + 1);
}

static void assert_too_new(int code)
{
    assert_code(CBT_E_VERSION, code);
    assert_message("format version 3");
}

static int ignore(void *user, const cbt_storage_checkpoint *checkpoint)
{
    (void)user;
    (void)checkpoint;
    return 0;
}

/* Flipping the byte back makes all well again, which shows that nothing was touched. */
static void a_newer_format_is_refused_by_name_and_left_alone(void **state)
{
    struct rig *rig = *state;
    cbt_storage_location pool = rig_pool(rig);
    char path[TEMP_PATH_SIZE];
    uint8_t recipe[1024];
    cbt_volume *volume;
    size_t length;
    crash_with_tail(rig, CBT_STORAGE_IMAGE, path);
    for (int i = 0; i < 3; i++) {
        if (i == 1)
            find_object(path, rig, ".l.state", 0);
        if (i == 2)
            find_file(path, rig->storage_dir, ".seal", 0);
        flip_byte(path, VERSION_BYTE);
        assert_too_new(cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
        assert_message(strrchr(path, '/') + 1);
        flip_byte(path, VERSION_BYTE);
    }
    assert_ok(cbt_attribute_get(rig->store, "v", "libcbt-storage", recipe, sizeof recipe, &length));
    for (int i = 0; i < 2; i++) {
        recipe[VERSION_BYTE] ^= 2;
        assert_ok(cbt_attribute_set(rig->store, "v", "libcbt-storage", recipe, length));
        if (i == 0) {
            assert_too_new(cbt_storage_remove(rig->storage, "v"));
            assert_too_new(cbt_storage_collect(rig->storage, NULL, NULL));
        }
    }
    assert_records(rig_volume(rig, "v"), 9);
    rig_empty(rig);

    fill(rig, CBT_STORAGE_PLAIN);
    find_object(path, rig, ".c.", 0);
    flip_byte(path, VERSION_BYTE);
    assert_too_new(cbt_storage_list_checkpoints(&pool, ignore, NULL));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(a_damaged_block_is_a_named_error_and_harms_no_other),
        rig_test(writing_the_same_bytes_again_mends_damaged_content),
        rig_test(a_lost_segment_never_reads_as_zeros),
        rig_test(a_damaged_table_does_not_keep_a_removed_volume),
        rig_test(a_damaged_index_is_refused_and_the_pool_still_has_the_checkpoints),
        rig_test(a_torn_tail_is_dropped_and_damage_in_the_middle_is_refused),
        rig_test(a_damaged_log_stops_a_restore_before_the_disk_is_touched),
        rig_test(a_trim_gets_past_damage_to_the_log),
        rig_test(a_newer_format_is_refused_by_name_and_left_alone),
    };
    return run_tests_matching(tests, argc, argv);
}
