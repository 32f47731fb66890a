#include "host.h"

#include "files.h"
#include "world.h"

#include <stdlib.h>

static int void_size(void *self, uint64_t *size)
{
    return (void)self, *size = TIB, 0;
}

static int void_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return (void)self, (void)offset, memset(buffer, 0, length), 0;
}

static int void_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    return (void)self, (void)buffer, (void)length, (void)offset, (void)flags, (void)context, 0;
}

static int void_flush(void *self)
{
    return (void)self, 0;
}

static void open_host(struct host *host)
{
    static const cbt_device_ops ops = {sizeof ops, .size = void_size, .read = void_read,
                                       .write = void_write, .flush = void_flush};
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    temp_dir_create(host->runtime);
    cbt_store_options options = {sizeof options, CBT_STORE_CREATE, .runtime_dir = host->runtime};
    cbt_volume_options volume = {sizeof volume, .block_size = host->file_size ? 512 : 4096};
    assert_ok(cbt_store_open(temp_path(path, host->root, "store"), &options, &host->store));
    if (host->file_size)
        assert_ok(cbt_device_open_file(temp_path(path, host->root, "vda.img"), 0, &device));
    else
        assert_ok(cbt_device_new(&ops, NULL, &device));
    assert_ok(cbt_volume_open(host->store, "vda", device, &volume, &host->volume));
    cbt_device_close(device);
}

void host_start(struct host *host, uint64_t file_size)
{
    char path[TEMP_PATH_SIZE];
    *host = (struct host){.file_size = file_size};
    temp_dir_create(host->root);
    struct contents image = {memset(test_zalloc(file_size), 1, file_size), file_size};
    file_store(temp_path(path, host->root, "vda.img"), image);
    free(image.bytes);
    host->sim = sim_start(host->root);
    open_host(host);
}

void host_cut(struct host *after, const struct host *before, uint64_t position, uint64_t seed)
{
    *after = (struct host){.file_size = before->file_size};
    temp_dir_create(after->root);
    cut_with_seed(before->sim, position, seed, after->root);
    open_host(after);
}

void host_close(struct host *host)
{
    assert_ok(cbt_volume_close(host->volume));
    assert_ok(cbt_store_close(host->store));
    sim_free(host->sim);
    temp_dir_remove(host->root);
    temp_dir_remove(host->runtime);
}

cbt_diff_result host_diff(const struct host *host, const char *low, const char *high)
{
    cbt_diff_result result = {.struct_size = sizeof result};
    assert_ok(cbt_changed_bytes(host->volume, low, high, NULL, &result));
    return result;
}
