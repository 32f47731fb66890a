#include "device/io.h"

#include "base/args.h"
#include "base/os.h"
#include "base/util.h"
#include "device/handle.h"

#include <stdlib.h>

#define BOUNCE_SIZE MIB
#define GATHER_MAX (4 * MIB)

/* One request, as the bounce loop needs it. */
struct request {
    cbt_device *device;
    uint8_t *buffer; /* NULL writes zeros */
    uint64_t length;
    uint64_t offset;
    uint64_t size; /* of the device; asked for when it is 0 and needed */
    bool writing;
    uint64_t commit_id; /* 0 reads the live disk */
    uint32_t flags;
    const cbt_context *context;
};

static bool misaligned(const cbt_device *device, uint64_t value)
{
    return (value & (device->ops.alignment - 1)) != 0;
}

static int call_read(const struct request *request, void *buffer, uint64_t length, uint64_t offset)
{
    cbt_device *device = request->device;
    if (request->commit_id)
        return DEVICE_CALL(device, read_at, buffer, length, offset, request->commit_id);
    return DEVICE_CALL(device, read, buffer, length, offset);
}

static int call_write(const struct request *request, const void *buffer, uint64_t length,
                      uint64_t offset)
{
    return DEVICE_CALL(request->device, write, buffer, length, offset, request->flags & CBT_FUA,
                       context_or_none(request->context));
}

/* Moves the part of the request that lies in the aligned range [start, stop). */
static int bounce_piece(const struct request *request, uint8_t *bounce, uint64_t start,
                        uint64_t stop)
{
    uint64_t from = MAX(start, request->offset);
    uint64_t to = MIN(stop, request->offset + request->length);
    uint8_t *theirs = request->buffer ? request->buffer + (from - request->offset) : NULL;
    if (!request->writing || from != start || to != stop)
        TRY(call_read(request, bounce, stop - start, start));
    if (!theirs)
        memset(bounce + (from - start), 0, to - from);
    else if (request->writing)
        memcpy(bounce + (from - start), theirs, to - from);
    else
        memcpy(theirs, bounce + (from - start), to - from);
    return request->writing ? call_write(request, bounce, stop - start, start) : 0;
}

static int bounce(struct request *request)
{
    uint64_t alignment = request->device->ops.alignment;
    uint64_t start = request->offset & ~(alignment - 1);
    uint64_t end = request->offset + request->length;
    if (misaligned(request->device, end)) {
        if (!request->size)
            TRY(cbt_device_get_size(request->device, &request->size));
        TRY(range_check(request->length, request->offset, request->size));
        end = MIN((end | (alignment - 1)) + 1, request->size);
    }
    void *buffer;
    if (posix_memalign(&buffer, MAX(alignment, sizeof buffer), MIN(end - start, BOUNCE_SIZE)))
        return fail_memory();
    int rc = 0;
    for (; !rc && start < end; start += BOUNCE_SIZE)
        rc = bounce_piece(request, buffer, start, MIN(end, start + BOUNCE_SIZE));
    free(buffer);
    return rc;
}

static void lock_writes(cbt_device *device, bool merging)
{
    if (merging)
        pthread_rwlock_wrlock(&device->merging);
    else if (device->ops.alignment > 1)
        pthread_rwlock_rdlock(&device->merging);
}

static void unlock_writes(cbt_device *device)
{
    if (device->ops.alignment > 1)
        pthread_rwlock_unlock(&device->merging);
}

static int perform(struct request *request)
{
    cbt_device *device = request->device;
    if (!request->length)
        return 0;
    bool partial = misaligned(device, request->offset | request->length);
    bool direct = !partial && request->buffer && !misaligned(device, (uintptr_t)request->buffer);
    if (!request->writing)
        return direct ? call_read(request, request->buffer, request->length, request->offset)
                      : bounce(request);
    lock_writes(device, partial);
    int rc = direct ? call_write(request, request->buffer, request->length, request->offset)
                    : bounce(request);
    unlock_writes(device);
    return rc;
}

int device_read(cbt_device *device, void *buffer, uint64_t length, uint64_t offset)
{
    return device_read_at(device, buffer, length, offset, 0, 0);
}

int device_read_at(cbt_device *device, void *buffer, uint64_t length, uint64_t offset,
                   uint64_t commit_id, uint64_t size)
{
    return perform(&(struct request){device, buffer, length, offset, size, .commit_id = commit_id});
}

uint32_t device_native_flags(const cbt_device *device, uint32_t flags)
{
    return flags & (device->ops.flags & CBT_DEVICE_FUA ? CBT_FUA | CBT_UNMAP : CBT_UNMAP);
}

static int emulate_fua(cbt_device *device, uint32_t flags)
{
    return flags & ~device_native_flags(device, flags) & CBT_FUA ? cbt_device_flush(device) : 0;
}

static int write_bytes(cbt_device *device, const void *buffer, uint64_t length, uint64_t offset,
                       uint32_t flags, const cbt_context *context)
{
    return perform(&(struct request){device, (uint8_t *)buffer, length, offset, .writing = true,
                                     .flags = device_native_flags(device, flags),
                                     .context = context});
}

int device_write(cbt_device *device, const void *buffer, uint64_t length, uint64_t offset,
                 uint32_t flags, const cbt_context *context)
{
    TRY(write_bytes(device, buffer, length, offset, flags, context));
    return emulate_fua(device, flags);
}

/* Vectors that a device cannot take as they are still make one request, through a buffer. */
static int gather(struct request *request, const struct iovec *vectors, uint32_t count)
{
    uint8_t *buffer = request->buffer = buffer_alloc(request->length);
    if (!buffer)
        return fail_memory();
    int rc = request->writing ? 0 : perform(request);
    for (size_t i = 0, done = 0; !rc && i < count; done += vectors[i++].iov_len)
        if (vectors[i].iov_len)
            memcpy(request->writing ? buffer + done : vectors[i].iov_base,
                   request->writing ? vectors[i].iov_base : buffer + done, vectors[i].iov_len);
    if (request->writing)
        rc = perform(request);
    free(buffer);
    return rc;
}

static int call_vectored(const struct request *request, const struct iovec *vectors, uint32_t count)
{
    cbt_device *device = request->device;
    if (!request->writing)
        return DEVICE_CALL(device, readv, vectors, count, request->offset);
    lock_writes(device, false);
    int rc = DEVICE_CALL(device, writev, vectors, count, request->offset, request->flags & CBT_FUA,
                         context_or_none(request->context));
    unlock_writes(device);
    return rc;
}

static int perform_vectors(struct request *request, const struct iovec *vectors, uint32_t count)
{
    const cbt_device_ops *ops = &request->device->ops;
    if (count > 1 && (request->writing ? ops->writev != NULL : ops->readv != NULL)) {
        uint64_t edges = request->offset;
        for (uint32_t i = 0; i < count; i++) {
            edges |= vectors[i].iov_len | (uintptr_t)vectors[i].iov_base;
            request->length += vectors[i].iov_len;
        }
        if (request->length && !misaligned(request->device, edges))
            return call_vectored(request, vectors, count);
        if (request->length && request->length <= GATHER_MAX)
            return gather(request, vectors, count);
    }
    for (uint32_t i = 0; i < count; request->offset += vectors[i++].iov_len) {
        request->buffer = vectors[i].iov_base;
        request->length = vectors[i].iov_len;
        TRY(perform(request));
    }
    return 0;
}

int device_readv(cbt_device *device, const struct iovec *vectors, uint32_t count, uint64_t offset)
{
    return perform_vectors(&(struct request){device, .offset = offset}, vectors, count);
}

int device_writev(cbt_device *device, const struct iovec *vectors, uint32_t count, uint64_t offset,
                  uint32_t flags, const cbt_context *context)
{
    TRY(perform_vectors(&(struct request){device, .offset = offset, .writing = true,
                                          .flags = device_native_flags(device, flags),
                                          .context = context},
                        vectors, count));
    return emulate_fua(device, flags);
}

/* Zeroes or discards the aligned middle of a range, and reports what it did as `done`. */
static int clear_middle(cbt_device *device, bool discard, cbt_extent range, uint32_t flags,
                        const cbt_context *context, cbt_extent *done)
{
    uint64_t mask = device->ops.alignment - 1;
    uint64_t start = (range.offset + mask) & ~mask;
    uint64_t end = (range.offset + range.length) & ~mask;
    *done = (cbt_extent){range.offset, 0};
    if (start >= end || !(discard ? device->ops.discard : device->ops.zero))
        return 0;
    flags = device_native_flags(device, flags);
    context = context_or_none(context);
    lock_writes(device, false);
    int rc = discard ? DEVICE_CALL(device, discard, end - start, start, flags, context)
                     : DEVICE_CALL(device, zero, end - start, start, flags, context);
    unlock_writes(device);
    if (!rc)
        *done = (cbt_extent){start, end - start};
    return rc == CBT_E_UNSUPPORTED ? 0 : rc;
}

int device_zero(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                const cbt_context *context)
{
    cbt_extent done;
    TRY(clear_middle(device, false, (cbt_extent){offset, length}, flags, context, &done));
    uint64_t rest = done.offset + done.length;
    TRY(write_bytes(device, NULL, done.offset - offset, offset, flags, context));
    TRY(write_bytes(device, NULL, offset + length - rest, rest, flags, context));
    return emulate_fua(device, flags);
}

int device_discard(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                   const cbt_context *context)
{
    cbt_extent done;
    TRY(clear_middle(device, true, (cbt_extent){offset, length}, flags, context, &done));
    return emulate_fua(device, flags);
}

static int check_range(cbt_device *device, uint64_t length, uint64_t offset)
{
    uint64_t size;
    TRY(cbt_device_get_size(device, &size));
    return range_check(length, offset, size);
}

static int check_write(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                       uint32_t known)
{
    TRY(flags_check(flags, known, "a write to a device"));
    TRY(check_range(device, length, offset));
    return device->ops.write ? 0 : fail(CBT_E_READ_ONLY, "the device is read-only");
}

int cbt_device_read(cbt_device *device, void *buffer, uint64_t length, uint64_t offset)
{
    if (!device || (!buffer && length))
        return fail_null();
    TRY(check_range(device, length, offset));
    return device_read(device, buffer, length, offset);
}

int cbt_device_write(cbt_device *device, const void *buffer, uint64_t length, uint64_t offset,
                     uint32_t flags, const cbt_context *context)
{
    if (!device || (!buffer && length))
        return fail_null();
    TRY(check_write(device, length, offset, flags, CBT_FUA));
    return device_write(device, buffer, length, offset, flags, context);
}

int cbt_device_zero(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                    const cbt_context *context)
{
    TRY(device ? check_write(device, length, offset, flags, CBT_FUA | CBT_UNMAP) : fail_null());
    return device_zero(device, length, offset, flags, context);
}

int cbt_device_discard(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                       const cbt_context *context)
{
    TRY(device ? check_write(device, length, offset, flags, CBT_FUA) : fail_null());
    return device_discard(device, length, offset, flags, context);
}
