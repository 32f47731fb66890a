#include "storage/log/device.h"

#include "storage/log/log.h"
#include "storage/log/trim.h"

#define RECORD_BYTES_MAX MIB

static int log_size(void *self, uint64_t *size)
{
    return cbt_device_get_size(((struct tlog *)self)->below, size);
}

static int log_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    struct tlog *log = self;
    return trouble_note(&log->trouble, READING, tlog_read(log, buffer, length, offset));
}

static int append(struct tlog *log, const struct tlog_record *record, const cbt_context *context)
{
    TRY(trouble_note(&log->trouble, WRITING, tlog_append(log, record, context)));
    /* A write need not fail because old records cannot be dropped; collection reports that. */
    if (log->retention_due && atomic_exchange(&log->retention_due, false))
        tlog_apply_retention(log);
    return 0;
}

static int log_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                     uint32_t flags, const cbt_context *context)
{
    struct tlog *log = self;
    uint64_t most = MIN(RECORD_BYTES_MAX, log->config.object_size);
    (void)flags;
    for (uint64_t done = 0; done < length; done += most) {
        struct tlog_record record = {.info.type = CBT_LOG_WRITE,
                                     .info.offset = offset + done,
                                     .info.length = MIN(most, length - done),
                                     .payload = (const uint8_t *)buffer + done};
        TRY(append(log, &record, context));
    }
    return 0;
}

static int log_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                    const cbt_context *context)
{
    struct tlog_record record = {.info = {.type = CBT_LOG_ZERO, .offset = offset, .length = length},
                                 .unmap = flags & CBT_UNMAP};
    return append(self, &record, context);
}

/* A discard that kept some bytes could not be repeated by a restore. */
static int log_discard(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                       const cbt_context *context)
{
    return log_zero(self, length, offset, flags | CBT_UNMAP, context);
}

static int log_flush(void *self)
{
    struct tlog *log = self;
    return trouble_note(&log->trouble, FLUSHING, tlog_flush(log));
}

static int log_resize(void *self, uint64_t size, const cbt_context *context)
{
    return tlog_resize(self, size, context);
}

/* Reads need not wait for a sync when there is nothing to apply. */
static int drain_through(struct tlog *log, uint64_t commit_id)
{
    pthread_mutex_lock(&log->lock);
    bool needed = log->oldest && log->context.commit_id <= commit_id;
    pthread_mutex_unlock(&log->lock);
    return needed ? tlog_drain(log) : 0;
}

static int log_find_data(void *self, uint64_t offset, cbt_extent *found)
{
    struct tlog *log = self;
    TRY(drain_through(log, UINT64_MAX));
    TRY(log->below_ops.find_data(log->below_self, offset, found));
    return tlog_check_below(log);
}

static int log_find_template_data(void *self, uint64_t offset, cbt_extent *found)
{
    struct tlog *log = self;
    return log->below_ops.find_template_data(log->below_self, offset, found);
}

static int log_stamp(void *self, uint8_t stamp[CBT_STAMP_SIZE])
{
    struct tlog *log = self;
    TRY(tlog_settle(log));
    return log->below_ops.stamp(log->below_self, stamp);
}

static int log_read_at(void *self, void *buffer, uint64_t length, uint64_t offset,
                       uint64_t commit_id)
{
    struct tlog *log = self;
    TRY(drain_through(log, commit_id));
    return log->below_ops.read_at(log->below_self, buffer, length, offset, commit_id);
}

static int log_collect(void *self, const cbt_context *context, uint32_t *more)
{
    struct tlog *log = self;
    TRY(tlog_narrow_barriers(log, context));
    return log->below_ops.collect(log->below_self, context, more);
}

static int log_checkpoint(void *self, const cbt_checkpoint_info *info)
{
    struct tlog *log = self;
    TRY(tlog_settle(log));
    return log->below_ops.checkpoint(log->below_self, info);
}

static int log_usage(void *self, const cbt_context *context, uint64_t commit_id, cbt_usage *usage)
{
    struct tlog *log = self;
    TRY(drain_through(log, UINT64_MAX));
    return log->below_ops.usage(log->below_self, context, commit_id, usage);
}

static void log_free(struct tlog *log)
{
    tlog_unload(log);
    cbt_device_close(log->below);
    pthread_mutex_destroy(&log->drain_lock);
    pthread_rwlock_destroy(&log->retire_lock);
    pthread_mutex_destroy(&log->lock);
    free(log);
}

static void log_close(void *self)
{
    struct tlog *log = self;
    struct saved_error cause = {0};
    /* The caller may be about to report an earlier failure. This one is left to replay. */
    error_note(&cause, CBT_E_IO);
    pthread_mutex_lock(&log->drain_lock);
    tlog_settle_sealed(log);
    pthread_mutex_unlock(&log->drain_lock);
    log_free(log);
    error_restore(&cause);
}

static int wrap(struct tlog *log, cbt_device **device)
{
    const cbt_device_ops *below = &log->below_ops;
    cbt_device_ops ops = {
        .struct_size = sizeof ops,
        .flags = CBT_DEVICE_FLUSH_RETRY,
        /* Only read_at goes below without libcbt aligning it. */
        .alignment = below->read_at ? below->alignment : 0,
        .size = log_size,
        .read = log_read,
        .write = log_write,
        .flush = log_flush,
        .close = log_close,
        .zero = log_zero,
        .discard = log_discard,
        .resize = log_resize,
        .find_data = below->find_data ? log_find_data : NULL,
        .find_template_data = below->find_template_data ? log_find_template_data : NULL,
        .stamp = below->stamp ? log_stamp : NULL,
        .read_at = below->read_at ? log_read_at : NULL,
        .collect = below->collect ? log_collect : NULL,
        .checkpoint = below->checkpoint ? log_checkpoint : NULL,
        .usage = below->usage ? log_usage : NULL,
    };
    return cbt_device_new(&ops, log, device);
}

static int start(struct tlog *log, bool create, cbt_device **device)
{
    log->below_ops.struct_size = sizeof log->below_ops;
    TRY(cbt_device_get_ops(log->below, &log->below_ops, &log->below_self));
    if (!log->below_ops.write)
        return fail(CBT_E_READ_ONLY, "a log needs a device that can be written");
    TRY(tlog_load(log, create));
    return wrap(log, device);
}

int tlog_open(const struct tlog_config *config, bool create, cbt_device *below, struct tlog **log,
              cbt_device **device)
{
    struct tlog *self = calloc(1, sizeof *self);
    if (!self)
        return fail_memory();
    self->config = *config;
    self->trouble = TROUBLE_INIT;
    self->below = cbt_device_retain(below);
    pthread_mutex_init(&self->drain_lock, NULL);
    pthread_mutex_init(&self->lock, NULL);
    rwlock_init(&self->retire_lock);
    int rc = start(self, create, device);
    if (rc)
        log_free(self);
    else
        *log = self;
    return rc;
}
