#include "support/probe.h"

#include "support/helpers.h"

#include <unistd.h>

static int enter(struct probe *probe, enum probe_op op)
{
    probe->calls[op]++;
    if (probe->hang[op]) {
        probe->hanging++;
        while (probe->hang[op])
            usleep(200);
        probe->hanging--;
    }
    int error = probe->error[op];
    return error ? cbt_error_set(error, "the probe was told to fail") : 0;
}

static int probe_size(void *self, uint64_t *size)
{
    return cbt_device_get_size(((struct probe *)self)->inner, size);
}

static void check_alignment(struct probe *probe, const void *buffer, uint64_t length,
                            uint64_t offset)
{
    uint64_t size;
    uint32_t alignment = MAX(probe->alignment, 1);
    assert_ok(probe_size(probe, &size));
    require((uintptr_t)buffer % alignment == 0 && offset % alignment == 0);
    require(length % alignment == 0 || offset + length == size);
}

static int probe_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    struct probe *probe = self;
    check_alignment(probe, buffer, length, offset);
    int rc = enter(probe, PROBE_READ);
    return rc ? rc : cbt_device_read(probe->inner, buffer, length, offset);
}

static int probe_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                       uint32_t flags, const cbt_context *context)
{
    struct probe *probe = self;
    (void)flags;
    require(context && context->barrier_count == 0);
    check_alignment(probe, buffer, length, offset);
    probe->bytes_written += length;
    int rc = enter(probe, PROBE_WRITE);
    return rc ? rc : cbt_device_write(probe->inner, buffer, length, offset, 0, NULL);
}

static int probe_flush(void *self)
{
    return enter(self, PROBE_FLUSH);
}

static void probe_close(void *self)
{
    struct probe *probe = self;
    cbt_device_close(probe->inner);
    probe->closes++;
}

cbt_device_ops probe_ops(struct probe *probe, uint64_t size)
{
    probe->inner = memory_device_new(size);
    return (cbt_device_ops){.struct_size = sizeof(cbt_device_ops),
                            .alignment = probe->alignment,
                            .size = probe_size,
                            .read = probe_read,
                            .write = probe_write,
                            .flush = probe_flush,
                            .close = probe_close};
}

cbt_device *probe_device_new(struct probe *probe, uint64_t size)
{
    const cbt_device_ops ops = probe_ops(probe, size);
    cbt_device *device;
    assert_ok(cbt_device_new(&ops, probe, &device));
    return device;
}

void probe_await_hang(struct probe *probe)
{
    await(probe->hanging);
}
