/* Damage to a closed store, or to its disk, gives an error or right answers. */
#include "harness/cuts.h"
#include "harness/files.h"
#include "support/fixture.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *const files[] = {"store/meta.mdb", "store/state", "store/pool",
                                    "store/meta.mdb-lock", "area.bin"};

/* A store that was closed several times, and a world for damaged copies of it. */
struct patient {
    struct world *healthy, *copy;
    uint64_t closes[3];
    char path[TEMP_PATH_SIZE];
    unsigned noticed;
};

static struct patient admit(void)
{
    static const char *const sessions[] = {"r 4w", "c 4w D M c 3w", "3w A t 9w"};
    struct config config = {.file_limit = 48 * KIB, .area_size = 256 * KIB};
    struct patient patient = {.healthy = world_new(&config, test_seed())};
    world_record(patient.healthy);
    for (size_t i = 0; i < COUNT_OF(sessions); i++) {
        script_run(patient.healthy, sessions[i]);
        world_close(patient.healthy);
        patient.closes[i] = sim_position(patient.healthy->sim);
    }
    sim_stop(patient.healthy->sim);
    patient.copy = world_new_blank();
    return patient;
}

static void discharge(struct patient *patient)
{
    require(patient->noticed > 0);
    world_free(patient->copy);
    world_free(patient->healthy);
}

/* Makes the copy the store as of a close, and returns the path of one of its files. */
static const char *copy_of(struct patient *patient, size_t close, const char *file)
{
    world_cut(patient->copy, patient->healthy, patient->closes[close], SIM_KEEP_ALL);
    return temp_path(patient->path, patient->copy->root, file);
}

static void count_problem(void *count, const char *message)
{
    *(unsigned *)count += message[0] != 0;
}

static void examine(struct patient *patient)
{
    struct world *world = patient->copy;
    world->calls_may_fail = world->data_may_be_corrupt = world->degraded = true;
    world->troubles = world->corrupt_reads = 0;
    if (!world_open(world)) {
        /* An area that is not what it was cannot be told from another device. */
        int code = world->first_error;
        if (!strstr(patient->path, "area.bin") ||
            (code != CBT_E_MISMATCH && code != CBT_E_RANGE && code != CBT_E_NOT_FOUND))
            assert_code(CBT_E_CORRUPT, code);
        patient->noticed++;
        return;
    }
    oracle_check(world);
    unsigned problems = 0;
    cbt_verify_options options = {sizeof options, .problem = count_problem, .user = &problems};
    int code = cbt_store_verify(world->store, &options);
    if (code || world->corrupt_reads) {
        assert_code(CBT_E_CORRUPT, code);
        require(problems > 0);
        patient->noticed++;
    }
    world_close(world);
}

static void a_removed_file_is_noticed_or_harmless(void **state)
{
    (void)state;
    struct patient patient = admit();
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        describe_run("%s removed", files[i]);
        require(unlink(copy_of(&patient, 2, files[i])) == 0);
        examine(&patient);
        /* Nor may asking to create the store replace a damaged one. */
        cbt_store_options options = {sizeof options, CBT_STORE_CREATE,
                                     .runtime_dir = patient.copy->runtime};
        cbt_store *store = NULL;
        cbt_store_stats stats = {.struct_size = sizeof stats};
        if (cbt_store_open(patient.copy->store_path, &options, &store) == 0) {
            assert_ok(cbt_store_get_stats(store, &stats));
            require(stats.volumes == VOLUMES);
        }
        assert_ok(cbt_store_close(store));
    }
    discharge(&patient);
}

static void a_truncated_file_is_noticed_or_harmless(void **state)
{
    (void)state;
    struct patient patient = admit();
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        struct stat status;
        require(stat(copy_of(&patient, 2, files[i]), &status) == 0);
        off_t size = status.st_size;
        const off_t sizes[] = {0, 1, 511, 4096, 8192, size / 2, size - 4096, size - 1};
        for (size_t j = 0; j < COUNT_OF(sizes); j++) {
            if (sizes[j] < 0 || sizes[j] >= size)
                continue;
            describe_run("%s cut to %jd bytes", files[i], (intmax_t)sizes[j]);
            require(truncate(copy_of(&patient, 2, files[i]), sizes[j]) == 0);
            examine(&patient);
        }
    }
    discharge(&patient);
}

/* In a sector that holds something, since most of each file is unused. */
static size_t pick_byte(struct rng *rng, struct contents contents)
{
    for (unsigned tries = 0;; tries++) {
        size_t at = rng_below(rng, contents.size), sector = at / CELL * CELL;
        if (tries > 100000 || !is_zero(contents.bytes + sector, MIN(CELL, contents.size - sector)))
            return at;
    }
}

static void a_flipped_bit_is_noticed_or_harmless(void **state)
{
    (void)state;
    struct patient patient = admit();
    struct rng rng = {test_seed()};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        struct contents contents = file_load(copy_of(&patient, 2, files[i]));
        for (unsigned flip = 0; flip < test_amount(100, 10); flip++) {
            size_t at = pick_byte(&rng, contents);
            uint8_t byte = contents.bytes[at] ^ (uint8_t)BIT(rng_below(&rng, 8));
            describe_run("%s with byte %zu as %u", files[i], at, byte);
            int fd = open(copy_of(&patient, 2, files[i]), O_WRONLY | O_CLOEXEC);
            require(pwrite(fd, &byte, 1, (off_t)at) == 1);
            close(fd);
            examine(&patient);
        }
        free(contents.bytes);
    }
    discharge(&patient);
}

/* A copy taken at any moment, also while the store was open. */
static void an_older_copy_of_a_file_is_noticed_or_harmless(void **state)
{
    (void)state;
    struct patient patient = admit();
    struct rng rng = {test_seed()};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        for (unsigned round = 0; round < test_amount(20, 4); round++) {
            uint64_t first = patient.healthy->ledger->setup.end.position;
            uint64_t position = round < 2 ? patient.closes[round]
                                          : first + rng_below(&rng, patient.closes[2] - first);
            describe_run("%s as of position %" PRIu64, files[i], position);
            world_cut(patient.copy, patient.healthy, position, SIM_KEEP_ALL);
            struct contents old = file_load(temp_path(patient.path, patient.copy->root, files[i]));
            file_store(copy_of(&patient, 2, files[i]), old);
            free(old.bytes);
            examine(&patient);
        }
    }
    discharge(&patient);
}

static void an_older_copy_of_the_whole_store_is_caught_by_the_stamp(void **state)
{
    (void)state;
    struct patient patient = admit();
    struct world *world = patient.copy;
    copy_of(&patient, 0, "");
    memcpy(world->root, patient.healthy->root, sizeof world->root);
    world->calls_may_fail = true;
    require(!world_open(world));
    assert_code(CBT_E_STAMP, world->first_error);
    patient.noticed++;
    discharge(&patient);
}

static void expect_an_empty_store_that_works(struct world *world)
{
    struct ledger *ledger = world->ledger;
    memset(ledger, 0, offsetof(struct ledger, snapshots));
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        world_read_disk(world, volume, &ledger->start[volume]);
    oracle_recover(world, NO_CRASH);
    script_run(world, "c 2w");
    oracle_check(world);
    world_close(world);
}

static void rebuilding_is_the_way_back_and_survives_a_cut(void **state)
{
    (void)state;
    struct patient patient = admit();
    struct world *world = patient.copy, *image = world_new_blank();
    require(truncate(copy_of(&patient, 2, "store/meta.mdb"), 100) == 0);
    examine(&patient);
    world_record(world);
    assert_ok(cbt_store_rebuild(world->store_path));
    sim_stop(world->sim);
    uint64_t end = sim_position(world->sim);
    for (uint64_t cut = 0; cut < (end + 1) * 4; cut += test_stride()) {
        uint64_t position = end - cut / 4;
        describe_run("a rebuild cut at %" PRIu64 " with seed %" PRIu64, position, cut % 4 * cut);
        world_cut(image, world, position, cut % 4 * cut);
        cbt_store_options options = {sizeof options, .runtime_dir = image->runtime};
        if (position < end)
            assert_ok(cbt_store_rebuild(image->store_path));
        assert_ok(cbt_store_open(image->store_path, &options, &image->store));
        require(world_stats(image).volumes == 0);
        world_close(image);
        expect_an_empty_store_that_works(image);
    }
    world_free(image);
    discharge(&patient);
}

static int open_disk(struct fixture *f, const char *path, uint32_t flags, cbt_volume **volume)
{
    cbt_device *device;
    assert_ok(cbt_device_open_file(path, 0, &device));
    cbt_volume_options options = {.struct_size = sizeof options, .flags = flags};
    int code = cbt_volume_open(f->store, "disk", device, &options, volume);
    cbt_device_close(device);
    return code;
}

/* At once after the close, within the same tick of the file system's clock if it can be. */
static void write_behind_the_store(struct fixture *f, char path[TEMP_PATH_SIZE], off_t offset)
{
    cbt_volume *volume;
    temp_file_create(temp_path(path, f->dir, "disk.img"), FIXTURE_SIZE);
    assert_ok(open_disk(f, path, 0, &volume));
    assert_ok(cbt_checkpoint_create(volume, "a", NULL));
    assert_ok(write_fill(volume, 1, FIXTURE_BLOCK, 0));
    assert_ok(cbt_volume_close(volume));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    require(pwrite(fd, "x", 1, offset) == 1);
    close(fd);
    fixture_reopen(f);
    for (int tries = 0; tries < 2; tries++)
        assert_code(CBT_E_STAMP, open_disk(f, path, 0, &volume));
    assert_message("trust");
    assert_message("reset");
}

static void a_changed_disk_can_be_trusted(void **state)
{
    char path[TEMP_PATH_SIZE];
    cbt_volume *volume;
    write_behind_the_store(*state, path, 10);
    assert_ok(open_disk(*state, path, CBT_VOLUME_TRUST_DISK, &volume));
    assert_diff(volume, "a", NULL, "0");
    assert_ok(cbt_volume_close(volume));
}

static void a_changed_disk_can_be_reset(void **state)
{
    char path[TEMP_PATH_SIZE];
    cbt_volume *volume;
    write_behind_the_store(*state, path, 9 * FIXTURE_BLOCK);
    assert_ok(open_disk(*state, path, CBT_VOLUME_RESET, &volume));
    assert_diff(volume, "a", NULL, "~0-255");
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_read(volume, "a", path, 1, 9 * FIXTURE_BLOCK));
    assert_ok(cbt_volume_close(volume));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        store_test(a_changed_disk_can_be_trusted),
        store_test(a_changed_disk_can_be_reset),
        world_test(a_removed_file_is_noticed_or_harmless),
        world_test(a_truncated_file_is_noticed_or_harmless),
        world_test(a_flipped_bit_is_noticed_or_harmless),
        world_test(an_older_copy_of_a_file_is_noticed_or_harmless),
        world_test(an_older_copy_of_the_whole_store_is_caught_by_the_stamp),
        world_test(rebuilding_is_the_way_back_and_survives_a_cut),
    };
    return run_tests_matching(tests, argc, argv);
}
