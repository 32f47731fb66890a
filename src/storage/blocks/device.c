#include "storage/blocks/device.h"

#include "storage/blocks/collect.h"
#include "storage/blocks/compact.h"
#include "storage/blocks/manifest.h"
#include "storage/blocks/read.h"
#include "storage/blocks/write.h"
#include "storage/blocks/zeros.h"

static int noted(struct disk *disk, enum activity activity, int code)
{
    return trouble_note(&disk->trouble, activity, code);
}

static int device_size(void *self, uint64_t *size)
{
    struct shape shape;
    TRY(disk_get_shape(self, NEWEST, &shape));
    *size = shape.size;
    return 0;
}

static int device_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return noted(self, READING, disk_read(self, buffer, length, offset, NEWEST));
}

static int device_read_at(void *self, void *buffer, uint64_t length, uint64_t offset,
                          uint64_t commit_id)
{
    struct disk *disk = self;
    struct shape shape;
    TRY(disk_get_shape(disk, commit_id, &shape));
    if (length > shape.size || offset > shape.size - length)
        return fail(CBT_E_RANGE, "volume '%s' had %" PRIu64 " bytes at commit id %" PRIu64,
                    disk->label.name, shape.size, commit_id);
    return disk_read(disk, buffer, length, offset, commit_id);
}

static int device_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                        uint32_t flags, const cbt_context *context)
{
    (void)flags;
    return noted(self, WRITING, disk_write(self, buffer, length, offset, context));
}

static int device_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                       const cbt_context *context)
{
    (void)flags;
    return noted(self, WRITING, disk_zero(self, length, offset, false, context));
}

static int device_discard(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                          const cbt_context *context)
{
    (void)flags;
    return noted(self, WRITING, disk_zero(self, length, offset, true, context));
}

static int device_flush(void *self)
{
    return noted(self, FLUSHING, spool_sync(((struct disk *)self)->blocks->spool));
}

static int device_resize(void *self, uint64_t size, const cbt_context *context)
{
    return disk_resize(self, size, context);
}

static int device_find_data(void *self, uint64_t offset, cbt_extent *found)
{
    return disk_find_data(self, offset, found);
}

/* Not cut to today's size: a checkpoint from before a shrink still shows the template there. */
static int device_find_template_data(void *self, uint64_t offset, cbt_extent *found)
{
    return disk_find_template_data(self, offset, INT64_MAX, found);
}

static int device_collect(void *self, const cbt_context *context, uint32_t *more)
{
    return disk_collect(self, context, more);
}

static int device_usage(void *self, const cbt_context *context, uint64_t commit_id,
                        cbt_usage *usage)
{
    return disk_usage(self, context, commit_id, usage);
}

/* From here on the zeros that its digest counts stay, and those that it does not are gone. */
static int fix_digest(struct disk *disk, struct manifest *manifest)
{
    struct blocks *blocks = disk->blocks;
    uint64_t commit_id = manifest->info.commit_id;
    TRY(blocks_sweep_strays(blocks));
    /* First, since a write that fails may have happened all the same. */
    TRY(array_append(&disk->manifests, sizeof commit_id, &commit_id));
    TRY(blocks_lock(blocks));
    TRY(blocks_unlock(blocks, zeros_set_floor(disk, commit_id + 1)));
    return disk_get_shape(disk, commit_id, &manifest->shape);
}

static int announce(struct disk *disk, struct manifest *manifest)
{
    struct blocks *blocks = disk->blocks;
    char name[OBJECT_NAME_SIZE];
    TRY(spool_sync(blocks->spool));
    pthread_mutex_lock(&disk->collect_lock);
    pthread_mutex_lock(&blocks->reclaim_lock);
    int rc = fix_digest(disk, manifest);
    pthread_mutex_unlock(&blocks->reclaim_lock);
    pthread_mutex_unlock(&disk->collect_lock);
    manifest_name(name, manifest);
    return rc ? rc : objects_save(blocks->objects, name, &manifest_type, manifest);
}

static int device_checkpoint(void *self, const cbt_checkpoint_info *info)
{
    struct disk *disk = self;
    struct manifest *manifest = calloc(1, sizeof *manifest);
    if (!manifest)
        return fail_memory();
    manifest->site = disk->blocks->site;
    manifest->object_size = disk->blocks->layout.object_size;
    manifest->label = disk->label;
    memcpy(&manifest->info, info, MIN(info->struct_size, sizeof *info));
    manifest->info.flags |= CBT_CHECKPOINT_HAS_DATA;
    int rc = announce(disk, manifest);
    free(manifest);
    return rc;
}

static void free_disk(struct disk *disk)
{
    cbt_device_close(disk->template_device);
    pthread_mutex_destroy(&disk->collect_lock);
    free(disk->manifests.items);
    free(disk);
}

static void device_close(void *self)
{
    struct blocks *blocks = ((struct disk *)self)->blocks;
    free_disk(self);
    if (blocks->release)
        blocks->release(blocks->reader);
}

int blocks_open_device(struct blocks *blocks, const struct volume_label *label,
                       cbt_device *template_device, cbt_device **device)
{
    cbt_device_ops ops = {
        .struct_size = sizeof ops,
        .size = device_size,
        .read = device_read,
        .close = device_close,
        .find_data = device_find_data,
        .find_template_data = label->origin.kind ? device_find_template_data : NULL,
    };
    if (!blocks->reader) {
        ops.flags = CBT_DEVICE_FLUSH_RETRY;
        ops.write = device_write;
        ops.flush = device_flush;
        ops.zero = device_zero;
        ops.discard = device_discard;
        ops.resize = device_resize;
        ops.read_at = device_read_at;
        ops.collect = device_collect;
        ops.checkpoint = device_checkpoint;
        ops.usage = device_usage;
    }
    struct disk *disk = calloc(1, sizeof *disk);
    if (!disk)
        return fail_memory();
    disk->blocks = blocks;
    disk->label = *label;
    disk->trouble = TROUBLE_INIT;
    disk->template_device = template_device ? cbt_device_retain(template_device) : NULL;
    pthread_mutex_init(&disk->collect_lock, NULL);
    int rc = cbt_device_new(&ops, disk, device);
    if (rc)
        free_disk(disk);
    return rc;
}
