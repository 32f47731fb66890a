/*
 * Storage that format version 1 wrote must stay readable. The fixture is a copy of a storage
 * directory in use, as a killed process leaves it, and the store's attributes; it has every kind of
 * object and entry.
 *
 * `storage_fixtures --write DIRECTORY` makes one. A new format version gets a new fixture, and the
 * old ones are never rewritten.
 */
#include "rig.h"
#include "support/versioned.h"

#include <dirent.h>
#include <endian.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#define BLOCK UINT64_C(512)
#define SIZE (8 * BLOCK)
#define FINAL_SIZE (SIZE - 100)
#define VERSION_BYTE 11

static const char *const names[] = {"dedup", "plain", "clone"};

/* What "dedup" and "plain" hold at their checkpoint, or at the end. */
static const uint8_t *contents(bool final)
{
    static uint8_t bytes[SIZE];
    for (size_t i = 0; i < SIZE; i++)
        bytes[i] = (uint8_t)(i / BLOCK % 6 * 16 + i % 13);
    memset(bytes + BLOCK, 0, BLOCK);
    if (final)
        memset(bytes + 700, 'x', 1000);
    return bytes;
}

static size_t load(const char *path, uint8_t *bytes, size_t size)
{
    int fd = open(path, O_RDONLY);
    ssize_t length = fd < 0 ? -1 : read(fd, bytes, size);
    require(length >= 0 && (size_t)length < size && close(fd) == 0);
    return (size_t)length;
}

static void save(const char *path, const void *bytes, size_t length)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL, 0644);
    require(fd >= 0 && write(fd, bytes, length) == (ssize_t)length && close(fd) == 0);
}

static void copy_tree(const char *from, const char *to)
{
    static uint8_t bytes[256 * KB];
    char source[TEMP_PATH_SIZE], target[TEMP_PATH_SIZE];
    DIR *directory = opendir(from);
    if (!directory) {
        save(to, bytes, load(from, bytes, sizeof bytes));
        return;
    }
    require(mkdir(to, 0755) == 0);
    for (const struct dirent *entry; (entry = readdir(directory));)
        if (*entry->d_name != '.')
            copy_tree(temp_path(source, from, entry->d_name), temp_path(target, to, entry->d_name));
    closedir(directory);
}

static int save_attribute(void *directory, const char *key, const void *value, size_t length)
{
    char path[TEMP_PATH_SIZE];
    save(temp_path(path, directory, key), value, length);
    return 0;
}

static void build(struct rig *rig, const char *fixture)
{
    cbt_storage_source source = {.struct_size = sizeof source, .volume = "dedup", .id = "c"};
    char path[TEMP_PATH_SIZE];
    cbt_volume *volumes[3];
    rig_open(rig);
    for (int i = 0; i < 3; i++) {
        cbt_storage_spec spec = rig_spec(rig, i == 1 ? CBT_STORAGE_PLAIN : CBT_STORAGE_DEDUP, SIZE);
        spec.storage_block_size = BLOCK;
        spec.flags = i == 1 ? CBT_STORAGE_LOG : 0;
        spec.template_source = i == 2 ? &source : NULL;
        assert_ok(cbt_storage_create(rig->storage, names[i], &spec, &volumes[i]));
        if (i == 2) {
            assert_ok(cbt_write(volumes[i], contents(true) + 700, 1000, 700, 0));
        } else {
            write_pattern(volumes[i], NULL, 1, BLOCK, BLOCK);
            assert_ok(cbt_write(volumes[i], contents(false) + 2 * BLOCK, BLOCK, 0, 0));
            assert_ok(cbt_write(volumes[i], contents(false) + 2 * BLOCK, 6 * BLOCK, 2 * BLOCK, 0));
            assert_ok(cbt_write(volumes[i], contents(false), BLOCK, 0, 0));
            assert_ok(cbt_zero(volumes[i], BLOCK, BLOCK, 0));
        }
        assert_ok(cbt_checkpoint_create(volumes[i], "c", NULL));
    }
    rig_collect(rig);
    for (int i = 0; i < 2; i++) {
        assert_ok(cbt_volume_resize(volumes[i], FINAL_SIZE));
        assert_ok(cbt_write(volumes[i], contents(true) + 700, 1000, 700, CBT_FUA));
    }
    for (int i = 0; i < 4; i++) {
        require(mkdir(temp_path(path, fixture, i < 3 ? names[i] : "store"), 0755) == 0);
        assert_ok(cbt_attribute_list(rig->store, i < 3 ? names[i] : NULL, save_attribute, path));
    }
    copy_tree(rig->storage_dir, temp_path(path, fixture, "storage"));
}

static void write_fixture(const char *fixture)
{
    struct rig *rig = rig_new();
    require(mkdir(fixture, 0755) == 0);
    build(rig, fixture);
    rig_free(rig);
}

static void load_attribute(struct rig *rig, const char *fixture, const char *volume)
{
    char directory[TEMP_PATH_SIZE], path[TEMP_PATH_SIZE];
    uint8_t bytes[4096];
    find_file(path, temp_path(directory, fixture, volume ? volume : "store"), "libcbt-storage", 0);
    size_t length = load(path, bytes, sizeof bytes);
    assert_ok(cbt_attribute_set(rig->store, volume, strrchr(path, '/') + 1, bytes, length));
}

/* The store is a new one, so that this depends on no format of libcbt's own. */
static void install(struct rig *rig, const char *fixture)
{
    char path[TEMP_PATH_SIZE];
    copy_tree(temp_path(path, fixture, "storage"), rig->storage_dir);
    load_attribute(rig, fixture, NULL);
    for (int i = 0; i < 3; i++) {
        cbt_device *device = versioned_device_new(i < 2 ? FINAL_SIZE : SIZE);
        cbt_volume *volume;
        assert_ok(cbt_volume_open(rig->store, names[i], device, NULL, &volume));
        assert_ok(cbt_volume_close(volume));
        cbt_device_close(device);
        load_attribute(rig, fixture, names[i]);
    }
}

static int spell(void *text, const cbt_log_record *record)
{
    ((char *)text)[record->sequence - 1] = " WZR"[record->type];
    return 0;
}

static void check_fixture(struct rig *rig, const char *fixture)
{
    cbt_storage_location pool = rig_pool(rig);
    cbt_storage_info info = {.struct_size = sizeof info};
    char records[16] = {0};
    cbt_device *device;
    install(rig, fixture);
    for (int i = 0; i < 3; i++) {
        cbt_storage_source source = {sizeof source, 0, names[i], "c", {{0}}, &pool, NULL};
        assert_ok(cbt_storage_open_checkpoint(&source, &device));
        assert_device_reads(device, contents(i == 2), SIZE);
        cbt_device_close(device);
    }
    assert_reads(rig_volume(rig, "dedup"), NULL, contents(true), FINAL_SIZE);
    cbt_volume *logged = rig_volume(rig, "plain");
    assert_reads(logged, NULL, contents(true), FINAL_SIZE);
    assert_ok(cbt_log_list(rig->storage, logged, 0, spell, records));
    assert_string_equal(records, "WWWWZRW");
    assert_ok(cbt_storage_get_info(rig->storage, "clone", &info));
    assert_string_equal(info.template_volume, "dedup");
}

static void format_version_1_still_opens(void **state)
{
    check_fixture(*state, FIXTURES "/v1");
}

static void the_generator_makes_what_this_test_expects(void **state)
{
    struct rig *rig = *state;
    char path[TEMP_PATH_SIZE];
    write_fixture(temp_path(path, rig->dir, "fixture"));
    check_fixture(rig, path);
}

/* Of the names and the contents, in any order. */
static uint32_t tree_checksum(const char *path)
{
    static uint8_t bytes[256 * KB];
    char inner[TEMP_PATH_SIZE];
    uint32_t sum = (uint32_t)crc32_z(0, (const uint8_t *)path, strlen(path));
    DIR *directory = opendir(path);
    if (!directory)
        return (uint32_t)crc32_z(sum, bytes, load(path, bytes, sizeof bytes));
    for (const struct dirent *entry; (entry = readdir(directory));)
        if (*entry->d_name != '.')
            sum += tree_checksum(temp_path(inner, path, entry->d_name));
    closedir(directory);
    return sum;
}

/* Each copy of the summary is a row: the key "m", the document, and a CRC of both. */
static void flip_index_version(const char *path)
{
    static uint8_t bytes[256 * KB];
    const size_t row = 1 + 48;
    size_t length = load(path, bytes, sizeof bytes);
    for (uint8_t *at = bytes; (at = memmem(at, length - (size_t)(at - bytes), "mCBTINDEX", 9));
         at += row) {
        at[1 + VERSION_BYTE] ^= 2;
        uint32_t crc = htobe32((uint32_t)crc32_z(0, at, row));
        memcpy(at + row, &crc, sizeof crc);
    }
    require(unlink(path) == 0);
    save(path, bytes, length);
}

static void assert_refused_untouched(struct rig *rig, const char *name)
{
    uint32_t before = tree_checksum(rig->storage_dir);
    cbt_volume *volume;
    assert_code(CBT_E_VERSION, cbt_storage_open_volume(rig->storage, "dedup", NULL, &volume));
    assert_message("format version 3");
    assert_message(name);
    assert_code(CBT_E_VERSION, cbt_storage_collect(rig->storage, NULL, NULL));
    assert_int_equal(tree_checksum(rig->storage_dir), before);
}

static void a_newer_index_segment_or_site_is_refused_by_name_and_untouched(void **state)
{
    struct rig *rig = *state;
    char path[TEMP_PATH_SIZE], objects[TEMP_PATH_SIZE];
    uint8_t site[1024];
    install(rig, FIXTURES "/v1");
    find_file(path, rig->storage_dir, ".index", 0);
    flip_index_version(path);
    assert_refused_untouched(rig, strrchr(path, '/') + 1);
    flip_index_version(path);

    find_file(path, temp_path(objects, rig->storage_dir, "objects"), ".b.", 0);
    flip_byte(path, VERSION_BYTE);
    assert_refused_untouched(rig, strrchr(path, '/') + 1);
    flip_byte(path, VERSION_BYTE);

    find_file(path, FIXTURES "/v1/store", "site", 0);
    const char *key = strrchr(path, '/') + 1;
    size_t length = load(path, site, sizeof site);
    site[VERSION_BYTE] ^= 2;
    assert_ok(cbt_attribute_set(rig->store, NULL, key, site, length));
    assert_refused_untouched(rig, key);
    load_attribute(rig, FIXTURES "/v1", NULL);
    assert_reads(rig_volume(rig, "dedup"), NULL, contents(true), FINAL_SIZE);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(format_version_1_still_opens),
        rig_test(the_generator_makes_what_this_test_expects),
        rig_test(a_newer_index_segment_or_site_is_refused_by_name_and_untouched),
    };
    if (argc == 3 && strcmp(argv[1], "--write") == 0) {
        write_fixture(argv[2]);
        return 0;
    }
    return run_tests_matching(tests, argc, argv);
}
