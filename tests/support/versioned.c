#include "support/versioned.h"

#include "support/check.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

struct version {
    struct version *older;
    uint64_t born;
    uint64_t died; /* UINT64_MAX while it is live */
    uint64_t size;
    uint8_t *bytes;
};

struct disk {
    pthread_mutex_t lock;
    struct version *live;
};

static struct version *version_new(struct version *older, uint64_t born, uint64_t size)
{
    struct version *version = test_zalloc(sizeof *version);
    *version = (struct version){older, born, UINT64_MAX, size, test_zalloc(size)};
    if (older) {
        memcpy(version->bytes, older->bytes, size < older->size ? size : older->size);
        older->died = born;
    }
    return version;
}

static void version_drop(struct version **link)
{
    struct version *version = *link;
    *link = version->older;
    free(version->bytes);
    free(version);
}

static void check_context(const cbt_context *context)
{
    require(context && context->commit_id);
    for (uint32_t i = 0; i < context->barrier_count; i++) {
        require(context->barriers[i] < context->commit_id);
        require(!i || context->barriers[i - 1] < context->barriers[i]);
    }
}

/* Locks the disk, and returns a live version of that size which belongs to the context's id. */
static struct version *lock_for_write(struct disk *disk, const cbt_context *context, uint64_t size)
{
    check_context(context);
    pthread_mutex_lock(&disk->lock);
    require(context->commit_id >= disk->live->born);
    if (size == UINT64_MAX)
        size = disk->live->size;
    if (context->commit_id > disk->live->born || size != disk->live->size) {
        disk->live = version_new(disk->live, context->commit_id, size);
        if (cbt_context_is_garbage(context, disk->live->older->born, context->commit_id))
            version_drop(&disk->live->older);
    }
    return disk->live;
}

static int disk_size(void *self, uint64_t *size)
{
    struct disk *disk = self;
    pthread_mutex_lock(&disk->lock);
    *size = disk->live->size;
    return pthread_mutex_unlock(&disk->lock);
}

static int disk_read_at(void *self, void *buffer, uint64_t length, uint64_t offset, uint64_t id)
{
    struct disk *disk = self;
    pthread_mutex_lock(&disk->lock);
    const struct version *version = disk->live;
    while (version && version->born > id)
        version = version->older;
    if (!version || version->died <= id)
        fail_test("read at commit id %" PRIu64 ", whose version was collected", id);
    bool inside = offset + length <= version->size;
    if (inside)
        memcpy(buffer, version->bytes + offset, length);
    pthread_mutex_unlock(&disk->lock);
    return inside ? 0 : cbt_error_set(CBT_E_RANGE, "read past the end of a version");
}

static int disk_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return disk_read_at(self, buffer, length, offset, UINT64_MAX - 1);
}

/* A NULL buffer stands for zeros. */
static int disk_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    (void)flags;
    struct disk *disk = self;
    struct version *live = lock_for_write(disk, context, UINT64_MAX);
    require(offset + length <= live->size);
    if (buffer)
        memcpy(live->bytes + offset, buffer, length);
    else
        memset(live->bytes + offset, 0, length);
    return pthread_mutex_unlock(&disk->lock);
}

static int disk_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                     const cbt_context *context)
{
    return disk_write(self, NULL, length, offset, flags, context);
}

static int disk_resize(void *self, uint64_t size, const cbt_context *context)
{
    struct disk *disk = self;
    lock_for_write(disk, context, size);
    return pthread_mutex_unlock(&disk->lock);
}

static int disk_flush(void *self)
{
    (void)self;
    return 0;
}

/* One version a call, so that `more` is exercised. */
static int disk_collect(void *self, const cbt_context *context, uint32_t *more)
{
    struct disk *disk = self;
    check_context(context);
    pthread_mutex_lock(&disk->lock);
    struct version **link = &disk->live->older;
    while (*link && !cbt_context_is_garbage(context, (*link)->born, (*link)->died))
        link = &(*link)->older;
    *more = *link != NULL;
    if (*link)
        version_drop(link);
    return pthread_mutex_unlock(&disk->lock);
}

static void disk_close(void *self)
{
    struct disk *disk = self;
    while (disk->live)
        version_drop(&disk->live);
    pthread_mutex_destroy(&disk->lock);
    free(disk);
}

cbt_device *versioned_device_new(uint64_t size)
{
    const cbt_device_ops ops = {.struct_size = sizeof ops,
                                .size = disk_size,
                                .read = disk_read,
                                .write = disk_write,
                                .flush = disk_flush,
                                .close = disk_close,
                                .zero = disk_zero,
                                .discard = disk_zero,
                                .resize = disk_resize,
                                .read_at = disk_read_at,
                                .collect = disk_collect};
    struct disk *disk = test_zalloc(sizeof *disk);
    pthread_mutex_init(&disk->lock, NULL);
    disk->live = version_new(NULL, 0, size);
    cbt_device *device;
    assert_ok(cbt_device_new(&ops, disk, &device));
    return device;
}

unsigned versioned_device_old_versions(cbt_device *device)
{
    cbt_device_ops ops = {.struct_size = sizeof ops};
    void *self;
    assert_ok(cbt_device_get_ops(device, &ops, &self));
    struct disk *disk = self;
    unsigned count = 0;
    pthread_mutex_lock(&disk->lock);
    for (const struct version *version = disk->live->older; version; version = version->older)
        count++;
    pthread_mutex_unlock(&disk->lock);
    return count;
}
