#include "rig.h"

#include <dirent.h>
#include <fcntl.h>
#include <ftw.h>
#include <unistd.h>

bool rig_uses_rados(void)
{
    return getenv("CBT_TEST_RADOS") != NULL;
}

struct rig *rig_new(void)
{
    struct rig *rig = test_zalloc(sizeof *rig);
    temp_dir_create(rig->dir);
    temp_dir_create(rig->runtime);
    temp_path(rig->storage_dir, rig->dir, "store/storage");
    rig->options.struct_size = sizeof rig->options;
    rig->location = (cbt_storage_location){
        .struct_size = sizeof rig->location, .object_size = RIG_OBJECT, .depth = 2};
    if (rig_uses_rados()) {
        rig->location.pool = getenv("CBT_CEPH_POOL");
        rig->location.config = getenv("CEPH_CONF");
        /* Without these, librados would look for the machine's own cluster. */
        require(rig->location.pool && rig->location.config && *rig->location.config);
    }
    return rig;
}

void rig_open(struct rig *rig)
{
    cbt_store_options options = {
        .struct_size = sizeof options, .flags = CBT_STORE_CREATE, .runtime_dir = rig->runtime};
    char path[TEMP_PATH_SIZE];
    assert_ok(cbt_store_open(temp_path(path, rig->dir, "store"), &options, &rig->store));
    assert_ok(cbt_storage_open(rig->store, rig->storage_dir, &rig->options, &rig->storage));
}

static int close_if_open(void *user, const cbt_volume_info *info)
{
    struct rig *rig = user;
    cbt_volume *volume;
    if (!(info->flags & CBT_VOLUME_OPEN) ||
        cbt_storage_open_volume(rig->storage, info->name,
                                &(cbt_storage_open_options){sizeof(cbt_storage_open_options),
                                                            CBT_STORAGE_TEMPLATE_OPTIONAL, NULL,
                                                            NULL, NULL},
                                &volume))
        return 0;
    int rc;
    do
        rc = cbt_storage_close_volume(rig->storage, volume);
    while (!rc);
    /* That is one close too many. */
    assert_code(CBT_E_INVALID, rc);
    return 0;
}

void rig_close(struct rig *rig)
{
    assert_ok(cbt_volume_list(rig->store, close_if_open, rig));
    assert_ok(cbt_storage_close(rig->storage));
    assert_ok(cbt_store_close(rig->store));
    rig->store = NULL;
    rig->storage = NULL;
}

void rig_reopen(struct rig *rig)
{
    rig_close(rig);
    rig_open(rig);
}

struct removal {
    struct rig *rig;
    unsigned removed;
    unsigned held;
};

static int remove_unless_held(void *user, const cbt_volume_info *info)
{
    struct removal *removal = user;
    int rc = cbt_storage_remove(removal->rig->storage, info->name);
    ++*(rc == CBT_E_HELD ? &removal->held : &removal->removed);
    return rc == CBT_E_HELD ? 0 : rc;
}

void rig_empty(struct rig *rig)
{
    if (!rig->store)
        rig_open(rig);
    assert_ok(cbt_volume_list(rig->store, close_if_open, rig));
    rig_collect(rig);
    for (struct removal removal = {rig, 0, 1}; removal.held;) {
        removal.removed = removal.held = 0;
        assert_ok(cbt_volume_list(rig->store, remove_unless_held, &removal));
        require(removal.removed || !removal.held);
    }
    assert_int_equal(rig_collect(rig).stored_bytes, 0);
}

void rig_free(struct rig *rig)
{
    if (rig->store)
        rig_close(rig);
    temp_dir_remove(rig->dir);
    temp_dir_remove(rig->runtime);
    free(rig);
}

int rig_setup(void **state)
{
    *state = rig_new();
    rig_open(*state);
    return 0;
}

/* A test that damages its storage leaves the rig closed. */
int rig_teardown(void **state)
{
    struct rig *rig = *state;
    if (rig->store)
        rig_empty(rig);
    rig_free(rig);
    return 0;
}

cbt_storage_spec rig_spec(const struct rig *rig, uint32_t kind, uint64_t size)
{
    return (cbt_storage_spec){.struct_size = sizeof(cbt_storage_spec),
                              .kind = kind,
                              .storage_block_size = RIG_BLOCK,
                              .size = size,
                              .location = &rig->location};
}

cbt_volume *rig_create(struct rig *rig, const char *name, uint32_t kind, uint64_t size)
{
    cbt_storage_spec spec = rig_spec(rig, kind, size);
    cbt_volume *volume;
    assert_ok(cbt_storage_create(rig->storage, name, &spec, &volume));
    return volume;
}

cbt_volume *rig_create_logged(struct rig *rig, const char *name, uint32_t kind, uint64_t size)
{
    cbt_storage_spec spec = rig_spec(rig, kind, size);
    char file[64], path[TEMP_PATH_SIZE];
    cbt_volume *volume;
    spec.flags = CBT_STORAGE_LOG;
    if (kind == CBT_STORAGE_IMAGE) {
        snprintf(file, sizeof file, "%s.img", name);
        spec.image = temp_path(path, rig->dir, file);
        if (access(path, F_OK))
            temp_file_create(path, size);
        spec.size = spec.storage_block_size = 0;
    }
    assert_ok(cbt_storage_create(rig->storage, name, &spec, &volume));
    return volume;
}

cbt_volume *rig_volume(struct rig *rig, const char *name)
{
    cbt_volume *volume;
    assert_ok(cbt_storage_open_volume(rig->storage, name, NULL, &volume));
    return volume;
}

cbt_storage_usage rig_collect(struct rig *rig)
{
    cbt_storage_usage usage = {.struct_size = sizeof usage};
    assert_ok(cbt_storage_collect(rig->storage, NULL, &usage));
    return usage;
}

cbt_log_info log_info(struct rig *rig, cbt_volume *volume)
{
    cbt_log_info info = {.struct_size = sizeof info};
    assert_ok(cbt_log_get_info(rig->storage, volume, &info));
    return info;
}

cbt_storage_location rig_pool(const struct rig *rig)
{
    cbt_storage_location location = rig->location;
    if (!location.pool)
        location.directory = rig->storage_dir;
    return location;
}

int rig_open_from_pool(const struct rig *rig, cbt_volume *volume, const char *id,
                       cbt_device **device)
{
    cbt_volume_info about = {.struct_size = sizeof about};
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    cbt_storage_location location = rig_pool(rig);
    assert_ok(cbt_volume_get_info(volume, &about));
    assert_ok(cbt_checkpoint_get_info(volume, id, &info));
    cbt_storage_source source = {sizeof source, 0, about.name, NULL, info.guid, &location, NULL};
    return cbt_storage_open_checkpoint(&source, device);
}

void find_file(char path[TEMP_PATH_SIZE], const char *dir, const char *part, int nth)
{
    struct dirent **entries;
    int count = scandir(dir, &entries, NULL, alphasort);
    require(count >= 0);
    *path = 0;
    for (int i = 0; i < count; i++) {
        if (strstr(entries[i]->d_name, part) && nth-- == 0)
            temp_path(path, dir, entries[i]->d_name);
        free(entries[i]);
    }
    free(entries);
    if (!*path)
        fail_test("%s has too few files with '%s' in their names", dir, part);
}

void find_object(char path[TEMP_PATH_SIZE], const struct rig *rig, const char *part, int nth)
{
    char objects[TEMP_PATH_SIZE];
    find_file(path, temp_path(objects, rig->storage_dir, "objects"), part, nth);
}

void flip_byte(const char *path, uint64_t offset)
{
    uint8_t byte;
    int fd = open(path, O_RDWR);
    require(fd >= 0 && pread(fd, &byte, 1, (off_t)offset) == 1);
    byte ^= 0x02;
    require(pwrite(fd, &byte, 1, (off_t)offset) == 1);
    close(fd);
}

static uint64_t allocated;

static int add_allocated(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)path;
    (void)type;
    (void)walk;
    allocated += (uint64_t)status->st_blocks * 512;
    return 0;
}

uint64_t tree_allocated(const char *path)
{
    allocated = 0;
    require(nftw(path, add_allocated, 8, FTW_PHYS) == 0);
    return allocated;
}

uint8_t *pattern(uint64_t seed, size_t length)
{
    struct rng scramble = {seed};
    uint8_t *bytes = test_zalloc(length);
    rng_fill(&(struct rng){rng_next(&scramble)}, bytes, length);
    return bytes;
}

void write_pattern(cbt_volume *volume, uint8_t *copy, uint64_t seed, uint64_t length,
                   uint64_t offset)
{
    uint8_t *bytes = pattern(seed, length);
    assert_ok(cbt_write(volume, bytes, length, offset, 0));
    if (copy)
        memcpy(copy + offset, bytes, length);
    free(bytes);
}

static void compare_and_free(uint8_t *actual, const uint8_t *expected, uint64_t size)
{
    if (memcmp(actual, expected, size) != 0)
        for (uint64_t i = 0; i < size; i++)
            if (actual[i] != expected[i])
                fail_test("byte %llu is 0x%02x, not 0x%02x", (unsigned long long)i, actual[i],
                          expected[i]);
    free(actual);
}

void assert_device_reads(cbt_device *device, const void *expected, uint64_t size)
{
    uint8_t *actual = test_zalloc(size + 1);
    uint64_t actual_size;
    assert_ok(cbt_device_get_size(device, &actual_size));
    require(actual_size == size);
    assert_ok(cbt_device_read(device, actual, size, 0));
    compare_and_free(actual, expected, size);
}

void assert_reads(cbt_volume *volume, const char *id, const void *expected, uint64_t size)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    cbt_device *view;
    if (id) {
        assert_ok(cbt_checkpoint_open_view(volume, id, 0, &view));
        assert_device_reads(view, expected, size);
        cbt_device_close(view);
        return;
    }
    uint8_t *actual = test_zalloc(size + 1);
    assert_ok(cbt_volume_get_info(volume, &info));
    require(info.size == size);
    assert_ok(cbt_read(volume, actual, size, 0));
    compare_and_free(actual, expected, size);
}

void assert_restores(struct rig *rig, cbt_volume *volume, const void *expected, uint64_t size)
{
    cbt_log_info info = {.struct_size = sizeof info};
    assert_ok(cbt_log_get_info(rig->storage, volume, &info));
    cbt_log_restore_options options = {.struct_size = sizeof options,
                                       .sequence = info.last_sequence};
    assert_ok(cbt_device_open_memory(1, &options.target));
    assert_ok(cbt_log_restore(rig->storage, volume, &options));
    assert_device_reads(options.target, expected, size);
    cbt_device_close(options.target);
}
