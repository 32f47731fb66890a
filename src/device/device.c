#include "device/device.h"

#include "base/args.h"
#include "base/util.h"
#include "device/handle.h"

#include <inttypes.h>
#include <stdlib.h>

static int check_ops(const cbt_device_ops *ops)
{
    TRY(flags_check(ops->flags, CBT_DEVICE_FUA | CBT_DEVICE_FLUSH_RETRY, "cbt_device_ops"));
    TRY(flags_check(ops->reserved, 0, "cbt_device_ops.reserved"));
    if (!ops->size || !ops->read)
        return fail(CBT_E_INVALID, "a device needs the operations size and read");
    if (!ops->write != !ops->flush)
        return fail(CBT_E_INVALID, "a device needs both write and flush, or neither");
    if (ops->writev && !ops->write)
        return fail(CBT_E_INVALID, "a device with writev needs write too");
    if (ops->alignment && (!is_power_of_two(ops->alignment) || ops->alignment > MIB))
        return fail(CBT_E_INVALID,
                    "a device's alignment must be a power of two up to 1 MiB, not %u",
                    ops->alignment);
    return 0;
}

int cbt_device_new(const cbt_device_ops *ops, void *self, cbt_device **device)
{
    if (!ops || !device)
        return fail_null();
    cbt_device_ops ours;
    TRY(struct_read(&ours, sizeof ours, ops, "cbt_device_ops"));
    TRY(check_ops(&ours));
    cbt_device *made = calloc(1, sizeof *made);
    if (!made)
        return fail_memory();
    made->ops = ours;
    made->ops.alignment = MAX(ours.alignment, 1);
    made->self = self;
    atomic_init(&made->references, 1);
    rwlock_init(&made->merging);
    sync_group_init(&made->flushes);
    *device = made;
    return 0;
}

cbt_device *cbt_device_retain(cbt_device *device)
{
    if (device)
        atomic_fetch_add(&device->references, 1);
    return device;
}

void cbt_device_close(cbt_device *device)
{
    if (!device || atomic_fetch_sub(&device->references, 1) > 1)
        return;
    if (device->ops.close)
        device->ops.close(device->self);
    sync_group_destroy(&device->flushes);
    pthread_rwlock_destroy(&device->merging);
    free(device);
}

int device_claim(cbt_device *device, bool exclusive)
{
    int claims = atomic_load(&device->claims);
    do {
        if (claims < 0 || (claims && exclusive))
            return fail(CBT_E_BUSY, "the device already serves %s",
                        claims < 0 ? "a volume" : "as a pool area");
    } while (!atomic_compare_exchange_weak(&device->claims, &claims, exclusive ? -1 : claims + 1));
    cbt_device_retain(device);
    return 0;
}

void device_unclaim(cbt_device *device)
{
    if (!device)
        return;
    atomic_fetch_add(&device->claims, atomic_load(&device->claims) < 0 ? 1 : -1);
    cbt_device_close(device);
}

int cbt_device_get_ops(cbt_device *device, cbt_device_ops *ops, void **self)
{
    if (!device || !self)
        return fail_null();
    TRY(struct_check(ops, "cbt_device_ops"));
    struct_write(ops, &device->ops, sizeof device->ops);
    *self = device->self;
    return 0;
}

bool device_flush_has_failed(const cbt_device *device)
{
    return device->flush_error != 0;
}

bool device_is_writable(const cbt_device *device)
{
    return device->ops.write != NULL;
}

bool device_is_versioned(const cbt_device *device)
{
    return device->ops.read_at != NULL;
}

int cbt_device_get_size(cbt_device *device, uint64_t *size)
{
    return device && size ? DEVICE_CALL(device, size, size) : fail_null();
}

static int flush_once(void *argument)
{
    cbt_device *device = argument;
    if (device->flush_error)
        return fail(device->flush_error, "an earlier flush failed, so writes may have been lost; "
                                         "close the device and open it again");
    int rc = DEVICE_CALL(device, flush);
    if (!(device->ops.flags & CBT_DEVICE_FLUSH_RETRY))
        device->flush_error = rc;
    return rc;
}

int cbt_device_flush(cbt_device *device)
{
    if (!device)
        return fail_null();
    if (!device->ops.flush)
        return 0;
    return sync_group_run(&device->flushes, flush_once, device, NO_DEADLINE);
}

int device_check_resize(cbt_device *device, uint64_t size)
{
    uint64_t now;
    if (device->ops.resize)
        return 0;
    TRY(cbt_device_get_size(device, &now));
    if (now != size)
        return fail(CBT_E_UNSUPPORTED,
                    "the device has %" PRIu64 " bytes and cannot resize itself to %" PRIu64, now,
                    size);
    return 0;
}

int cbt_device_resize(cbt_device *device, uint64_t size, const cbt_context *context)
{
    if (!device)
        return fail_null();
    if (!device->ops.write)
        return fail(CBT_E_READ_ONLY, "the device is read-only");
    TRY(device_check_resize(device, size));
    return device->ops.resize ? DEVICE_CALL(device, resize, size, context_or_none(context)) : 0;
}

/* Cuts a device's answer to [offset, end), and keeps it in `best` if it starts earlier. */
static int keep_earlier(cbt_extent answer, uint64_t offset, uint64_t end, cbt_extent *best)
{
    if (!answer.length || answer.offset >= end)
        return 0;
    uint64_t stop = answer.offset + MIN(answer.length, end - answer.offset);
    if (stop <= offset)
        return fail(CBT_E_IO, "the device's find_data went backwards from offset %" PRIu64, offset);
    uint64_t start = MAX(answer.offset, offset);
    if (!best->length || start < best->offset)
        *best = (cbt_extent){start, stop - start};
    return 0;
}

int device_find_data(cbt_device *device, unsigned kinds, uint64_t offset, uint64_t end,
                     cbt_extent *found)
{
    *found = (cbt_extent){end, 0};
    if (offset >= end)
        return 0;
    if (kinds & DATA_OWN) {
        cbt_extent own = {offset, end - offset};
        if (device->ops.find_data)
            TRY(DEVICE_CALL(device, find_data, offset, &own));
        TRY(keep_earlier(own, offset, end, found));
    }
    if ((kinds & DATA_TEMPLATE) && device->ops.find_template_data) {
        cbt_extent inherited = {0};
        TRY(DEVICE_CALL(device, find_template_data, offset, &inherited));
        TRY(keep_earlier(inherited, offset, end, found));
    }
    return 0;
}

int cbt_device_find_data(cbt_device *device, uint64_t offset, cbt_extent *found)
{
    if (!device || !found)
        return fail_null();
    uint64_t size;
    TRY(cbt_device_get_size(device, &size));
    TRY(range_check(0, offset, size));
    return device_find_data(device, DATA_ANY, offset, size, found);
}

int device_stamp(cbt_device *device, uint8_t stamp[CBT_STAMP_SIZE])
{
    memset(stamp, 0, CBT_STAMP_SIZE);
    return device->ops.stamp ? DEVICE_CALL(device, stamp, stamp) : 0;
}

int device_collect(cbt_device *device, const cbt_context *context, bool *more)
{
    uint32_t again = 0;
    int rc = device->ops.collect ? DEVICE_CALL(device, collect, context, &again) : 0;
    *more = again != 0;
    return rc;
}

int device_announce(cbt_device *device, const cbt_checkpoint_info *info)
{
    return device->ops.checkpoint ? DEVICE_CALL(device, checkpoint, info) : 0;
}

int device_usage(cbt_device *device, const cbt_context *context, uint64_t commit_id,
                 cbt_usage *usage)
{
    if (!device->ops.usage)
        return fail(CBT_E_UNSUPPORTED, "the device does not report what a checkpoint keeps");
    return DEVICE_CALL(device, usage, context, commit_id, usage);
}
