/* Dedup and plain volumes, through the public API. */
#include "rig.h"

#include <dirent.h>
#include <endian.h>
#include <fcntl.h>
#include <sys/wait.h>
#include <unistd.h>
#include <zlib.h>

#define SIZE MB

static void equal_content_is_stored_once_and_kept_while_anyone_needs_it(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = test_zalloc(SIZE);
    cbt_volume *a = rig_create(rig, "a", CBT_STORAGE_DEDUP, SIZE);
    cbt_volume *b = rig_create(rig, "b", CBT_STORAGE_DEDUP, SIZE);
    write_pattern(a, disk, 1, SIZE / 2, 0);
    write_pattern(a, disk, 1, SIZE / 2, SIZE / 2);
    assert_ok(cbt_write(b, disk, SIZE, 0, 0));
    assert_in_range(rig_collect(rig).live_bytes, SIZE / 2, SIZE / 2 + SIZE / 16);

    assert_ok(cbt_checkpoint_create(b, "kept", NULL));
    assert_ok(cbt_discard(b, SIZE, 0, 0));
    assert_ok(cbt_storage_close_volume(rig->storage, a));
    assert_ok(cbt_storage_remove(rig->storage, "a"));
    rig_collect(rig);
    assert_reads(b, "kept", disk, SIZE);

    assert_ok(cbt_checkpoint_delete(b, "kept", NULL));
    cbt_storage_usage usage = rig_collect(rig);
    require(usage.stored_bytes < SIZE / 16 && usage.freed_bytes >= SIZE / 2);
    free(disk);
}

static void zero_blocks_store_nothing(void **state)
{
    struct rig *rig = *state;
    uint8_t *zeros = test_zalloc(SIZE);
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_PLAIN; kind++) {
        cbt_volume *volume = rig_create(rig, kind == CBT_STORAGE_DEDUP ? "d" : "p", kind, MB * MB);
        assert_ok(cbt_write(volume, zeros, SIZE - 7, 3, 0));
        assert_ok(cbt_zero(volume, 64 * KB * MB, 5, 0));
    }
    assert_int_equal(rig_collect(rig).stored_bytes, 0);
    free(zeros);
}

static cbt_usage usage_of(cbt_volume *volume, const char *id)
{
    cbt_usage usage = {.struct_size = sizeof usage};
    assert_ok(cbt_checkpoint_get_usage(volume, id, &usage));
    return usage;
}

static void a_checkpoint_copies_nothing_and_pins_only_what_it_sees(void **state)
{
    struct rig *rig = *state;
    uint8_t *first = test_zalloc(SIZE);
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, SIZE);
    write_pattern(volume, first, 1, SIZE, 0);
    uint64_t live = rig_collect(rig).live_bytes;
    assert_ok(cbt_checkpoint_create(volume, "first", NULL));
    assert_int_equal(rig_collect(rig).live_bytes, live);

    write_pattern(volume, NULL, 2, SIZE / 4, 0);
    assert_ok(cbt_checkpoint_create(volume, "second", NULL));
    write_pattern(volume, NULL, 3, SIZE, 0);
    assert_int_equal(usage_of(volume, "first").pinned_bytes, SIZE);
    assert_int_equal(usage_of(volume, "first").exclusive_bytes, SIZE / 4);
    assert_int_equal(usage_of(volume, "second").exclusive_bytes, SIZE / 4);

    assert_ok(cbt_checkpoint_delete_data(volume, "second"));
    assert_int_equal(rig_collect(rig).live_bytes, 2 * live);
    assert_reads(volume, "first", first, SIZE);
    free(first);
}

static void a_shrink_and_a_growth_leave_zeros_and_keep_checkpoints(void **state)
{
    struct rig *rig = *state;
    const uint64_t cut = 5 * RIG_BLOCK + 100;
    uint8_t *whole = test_zalloc(SIZE), *regrown = test_zalloc(SIZE), byte;
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_DEDUP, SIZE);
    write_pattern(volume, whole, 1, SIZE, 0);
    memcpy(regrown, whole, cut);
    assert_ok(cbt_checkpoint_create(volume, "whole", NULL));
    assert_ok(cbt_volume_resize(volume, cut));
    assert_ok(cbt_checkpoint_create(volume, "cut", NULL));
    assert_ok(cbt_volume_resize(volume, SIZE));
    rig_reopen(rig);
    rig_collect(rig);
    volume = rig_volume(rig, "v");
    assert_reads(volume, "whole", whole, SIZE);
    assert_reads(volume, "cut", whole, cut);
    assert_code(CBT_E_RANGE, cbt_checkpoint_read(volume, "cut", &byte, 1, cut));
    assert_reads(volume, NULL, regrown, SIZE);
    free(whole);
    free(regrown);
}

static void overwriting_for_ever_takes_bounded_space_with_no_collection(void **state)
{
    struct rig *rig = *state;
    struct rng rng = {test_seed()};
    uint8_t *disk = test_zalloc(SIZE);
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_DEDUP, SIZE);
    for (uint64_t i = 0; i < 10 * SIZE / RIG_BLOCK; i++)
        write_pattern(volume, disk, i, RIG_BLOCK, rng_below(&rng, SIZE / RIG_BLOCK) * RIG_BLOCK);
    assert_reads(volume, NULL, disk, SIZE);
    require(tree_allocated(rig->storage_dir) < 5 * SIZE);
    cbt_storage_usage usage = rig_collect(rig);
    /* Twice what is live and 16 objects, as documented, and the object being filled. */
    require(usage.stored_bytes + usage.freed_bytes < 2 * usage.live_bytes + 17 * RIG_OBJECT);
    require(usage.stored_bytes < SIZE + SIZE / 8);
    assert_reads(volume, NULL, disk, SIZE);
    free(disk);
}

static void background_work_frees_a_deleted_checkpoint(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, SIZE);
    write_pattern(volume, NULL, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(volume, "old", NULL));
    write_pattern(volume, NULL, 2, SIZE, 0);
    assert_ok(cbt_checkpoint_delete(volume, "old", NULL));
    assert_ok(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    cbt_storage_usage usage = rig_collect(rig);
    require(usage.stored_bytes + usage.freed_bytes < SIZE + SIZE / 2);
}

static void opens_are_counted_and_an_open_volume_stays(void **state)
{
    struct rig *rig = *state;
    cbt_storage_info info = {.struct_size = sizeof info};
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, SIZE), *other;
    cbt_device *view;
    assert_ptr_equal(rig_volume(rig, "v"), volume);
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_code(CBT_E_BUSY, cbt_storage_remove(rig->storage, "v"));
    assert_code(CBT_E_BUSY, cbt_storage_close(rig->storage));
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    assert_ok(cbt_checkpoint_open_view(volume, "c", 0, &view));
    assert_code(CBT_E_BUSY, cbt_storage_close_volume(rig->storage, volume));
    cbt_device_close(view);
    assert_ok(cbt_storage_close_volume(rig->storage, volume));

    assert_ok(cbt_storage_get_info(rig->storage, "v", &info));
    assert_int_equal(info.kind, CBT_STORAGE_PLAIN);
    assert_int_equal(info.storage_block_size, RIG_BLOCK);
    assert_string_equal(info.pool, rig->location.pool ? rig->location.pool : "");
    assert_ok(cbt_storage_remove(rig->storage, "v"));
    assert_ok(cbt_storage_remove(rig->storage, "v"));
    assert_code(CBT_E_NOT_FOUND, cbt_storage_open_volume(rig->storage, "v", NULL, &other));
    assert_message("'v'");
}

static void a_volume_removed_through_libcbt_alone_is_collected(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_DEDUP, SIZE);
    write_pattern(volume, NULL, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_ok(cbt_volume_remove(rig->store, "v"));
    require(rig_collect(rig).freed_bytes > SIZE);
    require(tree_allocated(rig->storage_dir) < 16 * KB);
}

static int count_volume(void *count, const cbt_volume_info *info)
{
    (void)info;
    ++*(int *)count;
    return 0;
}

static void bad_specs_are_refused_and_leave_nothing(void **state)
{
    struct rig *rig = *state;
    const cbt_storage_spec good = rig_spec(rig, CBT_STORAGE_DEDUP, SIZE);
    cbt_storage_location odd = rig->location;
    cbt_storage_spec spec;
    int volumes = 0;
#define refused(code, text, change)                                                                \
    (spec = good, (change), assert_code(code, cbt_storage_create(rig->storage, "v", &spec, NULL)), \
     assert_message(text))
    refused(CBT_E_INVALID, "kind", spec.kind = 9);
    refused(CBT_E_INVALID, "flags", spec.flags = 0x80);
    refused(CBT_E_INVALID, "struct_size", spec.struct_size = 0);
    refused(CBT_E_INVALID, "size or a template", spec.size = 0);
    refused(CBT_E_INVALID, "power of two", spec.storage_block_size = 3000);
    refused(CBT_E_INVALID, "object size", spec.storage_block_size = 2 * RIG_OBJECT);
    refused(CBT_E_INVALID, "path", spec.image = "disk.img");
    refused(CBT_E_INVALID, "needs a log", spec.log_retention_s = 1);
    refused(CBT_E_INVALID, "object size", (odd.object_size = 5, spec.location = &odd));
    refused(CBT_E_LIMIT, "'v'", spec.size = UINT64_MAX);
    refused(CBT_E_LIMIT, "'v'", (spec.size = UINT64_C(1) << 62, spec.flags = CBT_STORAGE_LOG));
    refused(CBT_E_NOT_FOUND, "missing.img",
            spec = ((cbt_storage_spec){
                .struct_size = sizeof spec, .kind = CBT_STORAGE_IMAGE, .image = "missing.img"}));
    assert_code(CBT_E_INVALID, cbt_storage_create(rig->storage, "", &good, NULL));
    assert_ok(cbt_volume_list(rig->store, count_volume, &volumes));
    assert_int_equal(volumes, 0);

    uint8_t *disk = test_zalloc(SIZE);
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, SIZE);
    write_pattern(volume, disk, 1, SIZE, 0);
    refused(CBT_E_EXISTS, "'v'", spec.size = 512);
    assert_reads(volume, NULL, disk, SIZE);
    free(disk);
}

static void longer_and_shorter_structs_work(void **state)
{
    struct rig *rig = *state;
    struct {
        cbt_storage_spec spec;
        uint64_t later;
    } longer = {rig_spec(rig, CBT_STORAGE_DEDUP, SIZE), 1};
    cbt_storage_info info = {.struct_size = 16, .log_retention_s = 77};
    longer.spec.struct_size = sizeof longer;
    assert_code(CBT_E_UNSUPPORTED, cbt_storage_create(rig->storage, "v", &longer.spec, NULL));
    longer.later = 0;
    assert_ok(cbt_storage_create(rig->storage, "v", &longer.spec, NULL));
    assert_ok(cbt_storage_get_info(rig->storage, "v", &info));
    assert_int_equal(info.kind, CBT_STORAGE_DEDUP);
    assert_int_equal(info.log_retention_s, 77);
}

static void a_second_handle_and_a_forked_child_are_refused(void **state)
{
    struct rig *rig = *state;
    cbt_storage *second;
    cbt_volume *volume;
    int status;
    assert_ok(
        cbt_storage_close_volume(rig->storage, rig_create(rig, "v", CBT_STORAGE_PLAIN, SIZE)));
    assert_ok(cbt_storage_open(rig->store, rig->storage_dir, NULL, &second));
    assert_code(CBT_E_BUSY, cbt_storage_open_volume(second, "v", NULL, &volume));
    assert_ok(cbt_storage_close(second));
    pid_t child = fork();
    if (child == 0)
        _exit(cbt_storage_remove(rig->storage, "v") != CBT_E_FORKED);
    require(waitpid(child, &status, 0) == child && status == 0);
}

static int cancel(void *user, uint64_t done, uint64_t total)
{
    require(done <= total);
    return --*(int *)user < 0;
}

static void a_cancelled_collection_can_be_run_again(void **state)
{
    struct rig *rig = *state;
    uint8_t *disk = test_zalloc(SIZE);
    int calls = 8;
    cbt_storage_collect_options options = {sizeof options, 0, cancel, &calls};
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, SIZE);
    write_pattern(volume, disk, 1, SIZE, 0);
    for (uint64_t at = 0; at < SIZE; at += 4 * RIG_BLOCK)
        write_pattern(volume, disk, at, 100, at);
    assert_code(CBT_E_CANCELLED, cbt_storage_collect(rig->storage, &options, NULL));
    require(rig_collect(rig).stored_bytes < SIZE + SIZE / 8);
    assert_reads(volume, NULL, disk, SIZE);
    free(disk);
}

/* Those that are not close-on-exec, or all of them. */
static int count_entries(const char *path, bool inheritable)
{
    DIR *directory = opendir(path);
    int count = 0;
    require(directory);
    for (const struct dirent *entry; (entry = readdir(directory));)
        count += *entry->d_name != '.' &&
                 (!inheritable || fcntl((int)strtol(entry->d_name, NULL, 10), F_GETFD) == 0);
    closedir(directory);
    return count;
}

static void it_leaves_no_descriptor_to_a_child_and_starts_no_thread(void **state)
{
    struct rig *rig = *state;
    int inheritable = count_entries("/proc/self/fd", true);
    int threads = count_entries("/proc/self/task", false);
    cbt_device *device;
    cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_DEDUP, SIZE);
    write_pattern(volume, NULL, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    assert_ok(rig_open_from_pool(rig, volume, "c", &device));
    rig_collect(rig);
    write_pattern(volume, NULL, 2, SIZE, 0);
    assert_int_equal(count_entries("/proc/self/fd", true), inheritable);
    if (!rig_uses_rados())
        assert_int_equal(count_entries("/proc/self/task", false), threads);
    cbt_device_close(device);
}

/* Every block that ends with the CRC of its other bytes has the same CRC. */
static void write_self_checked(cbt_volume *volume, uint8_t *disk, uint64_t seed)
{
    uint8_t *block = pattern(seed, RIG_BLOCK);
    uint32_t crc = htole32((uint32_t)crc32(0, block, RIG_BLOCK - sizeof crc));
    memcpy(block + RIG_BLOCK - sizeof crc, &crc, sizeof crc);
    assert_ok(cbt_write(volume, memcpy(disk, block, RIG_BLOCK), RIG_BLOCK, 0, 0));
    free(block);
}

static void the_pool_tells_apart_plain_versions_with_one_crc(void **state)
{
    struct rig *rig = *state;
    /* In objects this large, one dead block is not worth a rewrite. */
    const uint64_t size = 64 * RIG_BLOCK;
    uint8_t *disk = test_zalloc(size + RIG_BLOCK);
    cbt_device *device;
    rig->location.object_size = size;
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, size + RIG_BLOCK);
    write_self_checked(volume, disk, 1);
    write_pattern(volume, disk, 2, size - RIG_BLOCK, RIG_BLOCK);
    /* The second version goes in a segment that is mostly dead, and so is moved. */
    write_self_checked(volume, disk, 3);
    for (uint64_t seed = 4; seed < 12; seed++)
        write_pattern(volume, disk, seed, RIG_BLOCK, size);
    assert_ok(cbt_checkpoint_create(volume, "c", NULL));
    require(rig_collect(rig).freed_bytes > 0);
    assert_ok(rig_open_from_pool(rig, volume, "c", &device));
    assert_device_reads(device, disk, size + RIG_BLOCK);
    cbt_device_close(device);
    free(disk);
}

static int create_once(void *user, uint64_t done, uint64_t total)
{
    struct rig *rig = user;
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, RIG_BLOCK);
    (void)done;
    (void)total;
    int rc = cbt_storage_create(rig->storage, "late", &spec, NULL);
    require(rc == 0 || rc == CBT_E_EXISTS);
    return 0;
}

static void collection_spares_a_volume_that_its_callback_creates(void **state)
{
    struct rig *rig = *state;
    cbt_storage_collect_options options = {sizeof options, 0, create_once, rig};
    static const uint8_t zeros[RIG_BLOCK];
    cbt_volume *volume = rig_create(rig, "early", CBT_STORAGE_PLAIN, RIG_BLOCK);
    write_pattern(volume, NULL, 1, RIG_BLOCK, 0);
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_ok(cbt_storage_remove(rig->storage, "early"));
    assert_ok(cbt_storage_collect(rig->storage, &options, NULL));
    assert_reads(rig_volume(rig, "late"), NULL, zeros, RIG_BLOCK);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(equal_content_is_stored_once_and_kept_while_anyone_needs_it),
        rig_test(zero_blocks_store_nothing),
        rig_test(a_checkpoint_copies_nothing_and_pins_only_what_it_sees),
        rig_test(a_shrink_and_a_growth_leave_zeros_and_keep_checkpoints),
        rig_test(overwriting_for_ever_takes_bounded_space_with_no_collection),
        rig_test(background_work_frees_a_deleted_checkpoint),
        rig_test(opens_are_counted_and_an_open_volume_stays),
        rig_test(a_volume_removed_through_libcbt_alone_is_collected),
        rig_test(bad_specs_are_refused_and_leave_nothing),
        rig_test(longer_and_shorter_structs_work),
        rig_test(a_second_handle_and_a_forked_child_are_refused),
        rig_test(a_cancelled_collection_can_be_run_again),
        rig_test(it_leaves_no_descriptor_to_a_child_and_starts_no_thread),
        rig_test(the_pool_tells_apart_plain_versions_with_one_crc),
        rig_test(collection_spares_a_volume_that_its_callback_creates),
    };
    return run_tests_matching(tests, argc, argv);
}
