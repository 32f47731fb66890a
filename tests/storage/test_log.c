/* The transaction log. */
#include "rig.h"

#include <time.h>
#include <unistd.h>

#define SIZE (96 * KB)
#define STEPS 40

/* The disk after each sequence number. */
static struct history {
    uint8_t disks[STEPS + 1][SIZE];
    uint64_t sizes[STEPS + 1];
    cbt_log_record records[STEPS + 1];
    uint64_t listed;
} past;

static int note_record(void *user, const cbt_log_record *record)
{
    (void)user;
    require(record->sequence <= STEPS);
    past.records[record->sequence] = *record;
    past.listed++;
    return 0;
}

/* One record for each step. Checkpoint "c<n>" comes after record n, for n = 5, 15, 25 and 35. */
static cbt_volume *make_history(struct rig *rig, uint32_t kind)
{
    cbt_volume *volume = rig_create_logged(rig, "v", kind, SIZE);
    struct rng rng = {test_seed()};
    char id[16];
    memset(&past, 0, sizeof past);
    past.sizes[0] = SIZE;
    for (unsigned n = 1; n <= STEPS; n++) {
        uint8_t *disk = memcpy(past.disks[n], past.disks[n - 1], SIZE);
        uint64_t size = past.sizes[n - 1], length = 1 + rng_below(&rng, 20000);
        uint64_t offset = rng_below(&rng, size - length);
        if (n % 11 == 0) {
            size = n % 2 ? SIZE / 2 + n : SIZE;
            assert_ok(cbt_volume_resize(volume, size));
            memset(disk + size, 0, SIZE - size);
        } else if (n % 4 == 0) {
            assert_ok(cbt_zero(volume, length, offset, 0));
            memset(disk + offset, 0, length);
        } else {
            write_pattern(volume, disk, n, length, offset);
        }
        past.sizes[n] = size;
        assert_int_equal(log_info(rig, volume).last_sequence, n);
        assert_reads(volume, NULL, disk, size);
        snprintf(id, sizeof id, "c%u", n);
        if (n % 10 == 5)
            assert_ok(cbt_checkpoint_create(volume, id, NULL));
        if (n == 20) {
            rig_reopen(rig);
            volume = rig_volume(rig, "v");
        }
    }
    assert_ok(cbt_log_list(rig->storage, volume, 0, note_record, NULL));
    return volume;
}

/* Checks a restore that succeeds against the disk after record `expected`. */
static int restore(struct rig *rig, cbt_volume *volume, cbt_log_restore_options options,
                   uint64_t expected)
{
    uint8_t *junk = pattern(99, 70000);
    options.struct_size = sizeof options;
    assert_ok(cbt_device_open_memory(70000, &options.target));
    assert_ok(cbt_device_write(options.target, junk, 70000, 0, 0, NULL));
    int rc = cbt_log_restore(rig->storage, volume, &options);
    if (!rc)
        assert_device_reads(options.target, past.disks[expected], past.sizes[expected]);
    cbt_device_close(options.target);
    free(junk);
    return rc;
}

static int restore_to(struct rig *rig, cbt_volume *volume, uint64_t sequence, const char *base)
{
    return restore(rig, volume, (cbt_log_restore_options){.sequence = sequence, .base = base},
                   sequence);
}

static int restore_at(struct rig *rig, cbt_volume *volume, int64_t time_ns)
{
    uint64_t expected = STEPS;
    while (expected && past.records[expected].time_ns > time_ns)
        expected--;
    return restore(rig, volume,
                   (cbt_log_restore_options){.flags = CBT_RESTORE_BY_TIME, .time_ns = time_ns},
                   expected);
}

static void records_are_numbered_timed_and_carry_their_commit_id(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = make_history(rig, CBT_STORAGE_IMAGE);
    cbt_checkpoint_info c15 = {.struct_size = sizeof c15};
    assert_ok(cbt_checkpoint_get_info(volume, "c15", &c15));
    assert_int_equal(past.listed, STEPS);
    for (unsigned n = 1; n <= STEPS; n++) {
        const cbt_log_record *record = &past.records[n];
        assert_int_equal(record->type, n % 11 == 0  ? CBT_LOG_RESIZE
                                       : n % 4 == 0 ? CBT_LOG_ZERO
                                                    : CBT_LOG_WRITE);
        require(record->time_ns >= record[-1].time_ns);
        require((record->commit_id <= c15.commit_id) == (n <= 15));
    }
    require(llabs(past.records[1].time_ns / 1000000000 - time(NULL)) < 600);
    past.listed = 0;
    assert_ok(cbt_log_list(rig->storage, volume, STEPS - 2, note_record, NULL));
    assert_int_equal(past.listed, 3);
}

static void any_sequence_or_time_after_a_checkpoint_can_be_restored(void **state)
{
    struct rig *rig = *state;
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_IMAGE; kind++) {
        cbt_volume *volume = make_history(rig, kind);
        for (uint64_t n = 5; n <= STEPS; n++) {
            assert_ok(restore_to(rig, volume, n, NULL));
            assert_ok(restore_at(rig, volume, past.records[n].time_ns));
        }
        assert_ok(restore_to(rig, volume, STEPS, "c5"));
        assert_ok(restore_at(rig, volume, past.records[17].time_ns - 1));
        assert_code(CBT_E_NO_DATA, restore_to(rig, volume, 4, NULL));
        assert_code(CBT_E_NO_DATA, restore_to(rig, volume, 14, "c15"));
        assert_code(CBT_E_NOT_FOUND, restore_to(rig, volume, 14, "c0"));
        assert_code(CBT_E_RANGE, restore_to(rig, volume, STEPS + 1, NULL));
        assert_code(CBT_E_RANGE, restore_at(rig, volume, INT64_MAX));
        rig_empty(rig);
    }
}

static void a_restore_in_place_is_tracked_and_can_be_undone(void **state)
{
    struct rig *rig = *state;
    for (uint32_t kind = CBT_STORAGE_PLAIN; kind <= CBT_STORAGE_IMAGE; kind++) {
        cbt_volume *volume = make_history(rig, kind);
        cbt_log_restore_options options = {.struct_size = sizeof options, .sequence = 13};
        cbt_diff_result diff = {.struct_size = sizeof diff};
        assert_ok(cbt_checkpoint_create(volume, "end", NULL));
        assert_ok(cbt_log_restore(rig->storage, volume, &options));
        assert_reads(volume, NULL, past.disks[13], past.sizes[13]);
        assert_ok(cbt_changed_bytes(volume, "end", NULL, NULL, &diff));
        require(diff.bytes > 0);
        options.sequence = 39;
        assert_ok(cbt_log_restore(rig->storage, volume, &options));
        assert_reads(volume, NULL, past.disks[39], past.sizes[39]);
        assert_reads(volume, "c25", past.disks[25], past.sizes[25]);
        rig_empty(rig);
    }
}

static int cancel_after_base(void *user, uint64_t done, uint64_t total)
{
    (void)user;
    return done + 2 == total;
}

static void a_restore_that_is_cut_short_shows_until_it_is_repeated_or_undone(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = make_history(rig, CBT_STORAGE_PLAIN);
    cbt_log_restore_options options = {
        .struct_size = sizeof options, .sequence = 10, .progress = cancel_after_base};
    for (int tries = 0; tries < 2; tries++)
        assert_code(CBT_E_CANCELLED, cbt_log_restore(rig->storage, volume, &options));
    rig_reopen(rig);
    volume = rig_volume(rig, "v");
    assert_code(CBT_E_UNFINISHED, cbt_storage_check_volume(rig->storage, volume));
    assert_message("sequence number 40");
    options = (cbt_log_restore_options){.struct_size = sizeof options, .sequence = STEPS};
    assert_ok(cbt_log_restore(rig->storage, volume, &options));
    assert_reads(volume, NULL, past.disks[STEPS], past.sizes[STEPS]);
    assert_ok(cbt_storage_check_volume(rig->storage, volume));
}

static int trim_inside(void *user, const cbt_log_record *record)
{
    struct rig *rig = user;
    cbt_volume *volume = rig_volume(rig, "v");
    (void)record;
    return cbt_log_trim(rig->storage, volume, NULL, INT64_MAX);
}

static void a_trim_by_checkpoint_or_age_drops_just_those_records(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = make_history(rig, CBT_STORAGE_IMAGE);
    uint64_t before = tree_allocated(rig->storage_dir);
    assert_code(CBT_E_BUSY, cbt_log_list(rig->storage, volume, 0, trim_inside, rig));
    assert_code(CBT_E_NOT_FOUND, cbt_log_trim(rig->storage, volume, "c0", 0));
    assert_ok(cbt_log_trim(rig->storage, volume, "c15", 0));
    assert_ok(cbt_log_trim(rig->storage, volume, "c5", 0));
    rig_reopen(rig);
    volume = rig_volume(rig, "v");
    assert_int_equal(log_info(rig, volume).first_sequence, 16);
    assert_ok(restore_to(rig, volume, 15, NULL));
    assert_ok(restore_to(rig, volume, 24, NULL));
    assert_code(CBT_E_RANGE, restore_to(rig, volume, 14, NULL));
    assert_code(CBT_E_RANGE, restore_at(rig, volume, past.records[1].time_ns));
    assert_code(CBT_E_NO_DATA, restore_to(rig, volume, 24, "c5"));

    assert_ok(cbt_log_trim(rig->storage, volume, NULL, past.records[22].time_ns));
    assert_int_equal(log_info(rig, volume).first_sequence, 22);
    assert_code(CBT_E_NO_DATA, restore_to(rig, volume, 24, NULL));
    assert_ok(restore_to(rig, volume, 30, NULL));
    assert_ok(cbt_log_trim(rig->storage, volume, NULL, INT64_MAX));
    assert_int_equal(log_info(rig, volume).first_sequence, STEPS + 1);
    require(rig_uses_rados() || tree_allocated(rig->storage_dir) < before / 4);
    assert_reads(volume, NULL, past.disks[STEPS], past.sizes[STEPS]);
}

static void collection_trims_to_the_retention(void **state)
{
    struct rig *rig = *state;
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, SIZE);
    cbt_volume *brief, *lasting;
    spec.flags = CBT_STORAGE_LOG;
    spec.log_retention_s = 1;
    assert_ok(cbt_storage_create(rig->storage, "brief", &spec, &brief));
    spec.log_retention_s = 3600;
    assert_ok(cbt_storage_create(rig->storage, "lasting", &spec, &lasting));
    write_pattern(brief, NULL, 1, 100, 0);
    write_pattern(lasting, NULL, 1, 100, 0);
    usleep(1050000);
    rig_collect(rig);
    assert_int_equal(log_info(rig, brief).first_sequence, 2);
    assert_int_equal(log_info(rig, lasting).first_sequence, 1);
}

static void pending_records_are_bounded_and_wait_until_they_are_durable(void **state)
{
    struct rig *rig = *state;
    cbt_storage_spec spec = {.struct_size = sizeof spec,
                             .flags = CBT_STORAGE_LOG,
                             .kind = CBT_STORAGE_DEVICE,
                             .location = &rig->location};
    cbt_storage_open_options options = {.struct_size = sizeof options};
    uint8_t *disk = test_zalloc(4 * MB);
    cbt_volume *volume;
    rig->options.cache_size = MB;
    rig_reopen(rig);
    assert_ok(cbt_device_open_memory(4 * MB, &spec.device));
    assert_ok(cbt_storage_create(rig->storage, "v", &spec, &volume));
    write_pattern(volume, NULL, 1, 100, 0);
    assert_int_equal(log_info(rig, volume).durable_sequence, 0);
    assert_device_reads(spec.device, disk, 4 * MB);

    write_pattern(volume, disk, 2, 4 * MB, 0);
    cbt_log_info info = log_info(rig, volume);
    require(info.pending_bytes <= MB && info.applied_sequence > 0);
    require(info.applied_sequence <= info.durable_sequence);
    assert_reads(volume, NULL, disk, 4 * MB);
    assert_ok(cbt_flush(volume));
    assert_int_equal(log_info(rig, volume).durable_sequence, info.last_sequence);
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_device_reads(spec.device, disk, 4 * MB);

    assert_code(CBT_E_INVALID, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
    options.device = spec.device;
    assert_ok(cbt_storage_open_volume(rig->storage, "v", &options, &volume));
    assert_reads(volume, NULL, disk, 4 * MB);
    assert_ok(cbt_device_open_memory(4 * MB, &options.device));
    assert_code(CBT_E_BUSY, cbt_storage_open_volume(rig->storage, "v", &options, &volume));
    cbt_device_close(options.device);
    cbt_device_close(spec.device);
    free(disk);
}

static bool refusing;

static int fixed_size(void *self, uint64_t *size)
{
    return cbt_device_get_size(self, size);
}

static int plain_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return cbt_device_read(self, buffer, length, offset);
}

static int moody_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                       uint32_t flags, const cbt_context *context)
{
    return refusing ? cbt_error_set(CBT_E_NO_SPACE, "the array is full")
                    : cbt_device_write(self, buffer, length, offset, flags, context);
}

static int plain_flush(void *self)
{
    return cbt_device_flush(self);
}

static void a_failing_device_pushes_back_and_loses_nothing(void **state)
{
    struct rig *rig = *state;
    cbt_device_ops ops = {.struct_size = sizeof ops,
                          .size = fixed_size,
                          .read = plain_read,
                          .write = moody_write,
                          .flush = plain_flush};
    cbt_storage_spec spec = {.struct_size = sizeof spec,
                             .flags = CBT_STORAGE_LOG,
                             .kind = CBT_STORAGE_DEVICE,
                             .location = &rig->location};
    uint8_t *data = pattern(1, 2 * MB), *disk = test_zalloc(2 * MB);
    cbt_device *memory;
    cbt_volume *volume;
    uint64_t at = 0;
    rig->options.cache_size = MB;
    rig_reopen(rig);
    assert_ok(cbt_device_open_memory(2 * MB, &memory));
    assert_ok(cbt_device_new(&ops, memory, &spec.device));
    assert_ok(cbt_storage_create(rig->storage, "v", &spec, &volume));
    assert_code(CBT_E_UNSUPPORTED, cbt_volume_resize(volume, MB));
    assert_int_equal(log_info(rig, volume).last_sequence, 0);
    refusing = true;
    while (at < 2 * MB && cbt_write(volume, data + at, 32 * KB, at, 0) == 0)
        at += 32 * KB;
    assert_message("the array is full");
    assert_code(CBT_E_NO_SPACE, cbt_storage_check_volume(rig->storage, volume));
    assert_message("last write failed");
    assert_in_range(at, MB / 2, MB);
    assert_reads(volume, NULL, memcpy(disk, data, at), 2 * MB);
    refusing = false;
    assert_ok(cbt_write(volume, data + at, 2 * MB - at, at, 0));
    assert_code(CBT_E_NO_DATA, cbt_storage_check_volume(rig->storage, volume));
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_device_reads(memory, data, 2 * MB);
    cbt_device_close(spec.device);
    cbt_device_close(memory);
    free(data);
    free(disk);
}

static void an_image_keeps_its_stamp_and_can_move(void **state)
{
    struct rig *rig = *state;
    char from[TEMP_PATH_SIZE], to[TEMP_PATH_SIZE];
    cbt_storage_open_options options = {.struct_size = sizeof options, .image = to};
    cbt_volume *volume = make_history(rig, CBT_STORAGE_IMAGE);
    cbt_log_info info = {.struct_size = sizeof info};
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    require(rename(temp_path(from, rig->dir, "v.img"), temp_path(to, rig->dir, "moved.img")) == 0);
    assert_code(CBT_E_NOT_FOUND, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
    assert_ok(cbt_storage_open_volume(rig->storage, "v", &options, &volume));
    rig_reopen(rig);
    assert_reads(rig_volume(rig, "v"), NULL, past.disks[STEPS], past.sizes[STEPS]);
    rig_reopen(rig);
    require(truncate(to, SIZE) == 0);
    assert_code(CBT_E_STAMP, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
    volume = rig_create(rig, "unlogged", CBT_STORAGE_PLAIN, SIZE);
    assert_code(CBT_E_UNSUPPORTED, cbt_log_get_info(rig->storage, volume, &info));
    rig_empty(rig);
    require(access(to, F_OK) == 0);
}

static void a_disk_that_grew_while_closed_is_restored_at_its_new_size(void **state)
{
    struct rig *rig = *state;
    cbt_volume_options trust = {.struct_size = sizeof trust, .flags = CBT_VOLUME_TRUST_DISK};
    cbt_storage_open_options options = {.struct_size = sizeof options, .volume_options = &trust};
    cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_IMAGE, SIZE);
    uint8_t *disk = test_zalloc(2 * SIZE);
    char path[TEMP_PATH_SIZE];
    write_pattern(volume, disk, 1, 100, 0);
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    rig_reopen(rig);
    /* An open that is refused must leave no record. */
    require(truncate(temp_path(path, rig->dir, "v.img"), 3 * SIZE) == 0);
    assert_code(CBT_E_STAMP, cbt_storage_open_volume(rig->storage, "v", NULL, &volume));
    require(truncate(path, 2 * SIZE) == 0);
    assert_ok(cbt_storage_open_volume(rig->storage, "v", &options, &volume));
    write_pattern(volume, disk, 2, 100, 50);
    assert_restores(rig, volume, disk, 2 * SIZE);
    assert_int_equal(log_info(rig, volume).last_sequence, 3);
    free(disk);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(records_are_numbered_timed_and_carry_their_commit_id),
        rig_test(any_sequence_or_time_after_a_checkpoint_can_be_restored),
        rig_test(a_restore_in_place_is_tracked_and_can_be_undone),
        rig_test(a_restore_that_is_cut_short_shows_until_it_is_repeated_or_undone),
        rig_test(a_trim_by_checkpoint_or_age_drops_just_those_records),
        rig_test(collection_trims_to_the_retention),
        rig_test(pending_records_are_bounded_and_wait_until_they_are_durable),
        rig_test(a_failing_device_pushes_back_and_loses_nothing),
        rig_test(an_image_keeps_its_stamp_and_can_move),
        rig_test(a_disk_that_grew_while_closed_is_restored_at_its_new_size),
    };
    return run_tests_matching(tests, argc, argv);
}
