/* The transaction log and the clock: moments, wrong clocks and retention. */
#include "rig.h"
#include "storage/log/record.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define HOUR INT64_C(3600)
#define YEAR (8766 * HOUR)
#define RETENTION 100

/* Times are seconds from here. The clock stands still unless a test moves it. */
#define EPOCH INT64_C(1700000000)
static _Atomic int64_t clock_s;

int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    if (clock_id != CLOCK_REALTIME)
        return (int)syscall(SYS_clock_gettime, clock_id, tp);
    *tp = (struct timespec){.tv_sec = EPOCH + clock_s};
    return 0;
}

static int64_t ns_of(int64_t second)
{
    return (EPOCH + second) * 1000000000;
}

/* Made at time 0, with the checkpoint "c". */
static cbt_volume *create(struct rig *rig)
{
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, RIG_BLOCK);
    cbt_volume *volume;
    spec.flags = CBT_STORAGE_LOG;
    spec.log_retention_s = RETENTION;
    clock_s = 0;
    assert_ok(cbt_storage_create(rig->storage, "v", &spec, &volume));
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    return volume;
}

/* The first byte of the disk is the number of writes so far. */
static void write_at(struct rig *rig, cbt_volume *volume, int64_t second)
{
    uint8_t count = (uint8_t)(log_info(rig, volume).last_sequence + 1);
    clock_s = second;
    assert_ok(cbt_write(volume, &count, 1, 0, 0));
}

/* That number, or an error. */
static int restore(struct rig *rig, cbt_volume *volume, cbt_log_restore_options options)
{
    uint8_t count = 0;
    options.struct_size = sizeof options;
    assert_ok(cbt_device_open_memory(0, &options.target));
    int rc = cbt_log_restore(rig->storage, volume, &options);
    if (!rc)
        assert_ok(cbt_device_read(options.target, &count, 1, 0));
    cbt_device_close(options.target);
    return rc ? rc : count;
}

static int restore_at(struct rig *rig, cbt_volume *volume, int64_t second)
{
    return restore(
        rig, volume,
        (cbt_log_restore_options){.flags = CBT_RESTORE_BY_TIME, .time_ns = ns_of(second)});
}

static void a_clock_that_was_ahead_spoils_only_the_moments_around_it(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = create(rig);
    write_at(rig, volume, 10);
    write_at(rig, volume, YEAR);
    clock_s = 25;
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 25));
    assert_message("record 2");
    assert_int_equal(restore(rig, volume, (cbt_log_restore_options){.sequence = 2}), 2);
    write_at(rig, volume, 30);
    rig_reopen(rig);
    volume = rig_volume(rig, "v");
    write_at(rig, volume, 40);
    clock_s = 50;
    assert_int_equal(restore_at(rig, volume, 5), 0);
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 15));
    assert_int_equal(restore_at(rig, volume, 30), 3);
    assert_int_equal(restore_at(rig, volume, 39), 3);
    assert_int_equal(restore_at(rig, volume, 50), 4);
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 51));

    /* Once that time has come, nothing says which of the two clocks was right. */
    clock_s = 2 * YEAR;
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 15));
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 35));
    assert_message("after record 1 and again after record 3");
    assert_int_equal(restore_at(rig, volume, YEAR + 1), 4);
}

static void a_clock_that_was_behind_pulls_no_write_into_an_earlier_moment(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = create(rig);
    write_at(rig, volume, 10);
    write_at(rig, volume, 20);
    write_at(rig, volume, -YEAR);
    write_at(rig, volume, 40);
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 15));
    assert_message("set back");
    assert_int_equal(restore_at(rig, volume, 40), 4);
}

static void a_time_before_the_log_began_is_refused(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = create(rig);
    assert_ok(cbt_log_trim(rig->storage, volume, "c", 0));
    assert_code(CBT_E_RANGE, restore_at(rig, volume, -1));
    assert_message("began after");
    assert_int_equal(restore_at(rig, volume, 0), 0);
}

/* Release 1.0 gave such a record the time of the one before, and no reading. */
static void make_as_in_1_0(struct rig *rig, uint32_t slot, int64_t second)
{
    char path[TEMP_PATH_SIZE];
    uint8_t table[PAYLOADS];
    struct item item = {.at.slot = slot};
    struct tlog_record record;
    find_object(path, rig, ".l.0", 0);
    uint32_t seed = segment_seed(strrchr(path, '/') + 1);
    int fd = open(path, O_RDWR);
    require(fd >= 0 && pread(fd, table, sizeof table, 0) == sizeof table);
    require(segment_decode_slot(&item, seed, table, RIG_OBJECT));
    assert_ok(tlog_record_decode(&record, &item));
    uint32_t offset = item.offset;
    record.info.time_ns = record.info.clock_ns = ns_of(second);
    tlog_record_encode(&record, &item);
    item.at.slot = slot;
    item.offset = offset;
    segment_encode_slot(&item, seed, table + SLOT(slot));
    require(pwrite(fd, table, sizeof table, 0) == sizeof table);
    close(fd);
}

static void the_repeated_times_of_an_older_log_are_not_believed(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = create(rig);
    write_at(rig, volume, 10);
    write_at(rig, volume, HOUR);
    write_at(rig, volume, 30);
    make_as_in_1_0(rig, 2, HOUR);
    for (clock_s = 50; clock_s < 3 * HOUR; clock_s += 2 * HOUR) {
        assert_code(CBT_E_RANGE, restore_at(rig, volume, 40));
        assert_int_equal(restore_at(rig, volume, 5), 0);
    }
}

static void every_moment_inside_the_retention_restores(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = create(rig);
    struct rng rng = {test_seed()};
    cbt_checkpoint_options brief = {.struct_size = sizeof brief, .type = CBT_CHECKPOINT_NO_DATA};
    int64_t oldest_needed = 0, taken[64] = {0};
    char id[16];
    for (int64_t n = 1; n < 64; n++) {
        int64_t now = 20 * n;
        write_at(rig, volume, now);
        snprintf(id, sizeof id, "c%d", (int)n);
        taken[n] = rng_one_in(&rng, 9);
        assert_ok(cbt_checkpoint_create(volume, id, taken[n] ? NULL : &brief));
        rig_collect(rig);
        for (int64_t second = MAX(now - RETENTION, 0); second <= now; second += 25)
            assert_int_equal(restore_at(rig, volume, second), second / 20);
        /* Nor is more kept than that takes. */
        if (n > RETENTION / 20 && taken[n - RETENTION / 20 - 1])
            oldest_needed = n - RETENTION / 20 - 1;
        require(log_info(rig, volume).first_sequence > (uint64_t)oldest_needed);
    }
}

static void a_clock_that_was_ahead_does_not_stop_the_retention(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = create(rig);
    write_at(rig, volume, YEAR);
    write_at(rig, volume, 20);
    assert_ok(cbt_checkpoint_create(volume, "later", NULL));
    write_at(rig, volume, 200);
    rig_collect(rig);
    assert_int_equal(log_info(rig, volume).first_sequence, 3);
    rig_reopen(rig);
    volume = rig_volume(rig, "v");
    assert_int_equal(restore_at(rig, volume, 150), 2);
    assert_code(CBT_E_RANGE, restore_at(rig, volume, 10));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(a_clock_that_was_ahead_spoils_only_the_moments_around_it),
        rig_test(a_clock_that_was_behind_pulls_no_write_into_an_earlier_moment),
        rig_test(a_time_before_the_log_began_is_refused),
        rig_test(the_repeated_times_of_an_older_log_are_not_believed),
        rig_test(every_moment_inside_the_retention_restores),
        rig_test(a_clock_that_was_ahead_does_not_stop_the_retention),
    };
    return run_tests_matching(tests, argc, argv);
}
