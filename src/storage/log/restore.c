#include "storage/log/restore.h"

#include "storage/log/history.h"

#define COPY_STEP MIB

struct restore {
    struct tlog *log;
    cbt_volume *volume;
    const cbt_log_restore_options *options;
    struct tlog_span span;   /* narrowed to the records to apply */
    uint64_t next_commit_id; /* that of the first record that must not show */
    cbt_checkpoint_info base;
    uint64_t size; /* of the target so far */
    uint64_t done; /* for progress: the base's bytes, then records */
    uint64_t total;
};

static int stop_after_goal(void *user, const struct tlog_record *record, bool *stop)
{
    struct restore *restore = user;
    const cbt_log_restore_options *options = restore->options;
    *stop = options->flags & CBT_RESTORE_BY_TIME ? record->info.time_ns > options->time_ns
                                                 : record->info.sequence > options->sequence;
    if (*stop)
        restore->next_commit_id = record->info.commit_id;
    return 0;
}

static int find_goal(struct restore *restore)
{
    const cbt_log_restore_options *options = restore->options;
    struct tlog_mark goal = restore->span.from, end = restore->span.to;
    if (options->flags & CBT_RESTORE_BY_TIME) {
        if (goal.sequence && options->time_ns < goal.time_ns)
            return fail(CBT_E_RANGE, "the log has been trimmed past that time");
        if (options->time_ns > wall_ns() && options->time_ns > end.time_ns)
            return fail(CBT_E_RANGE, "that time is yet to come");
    } else if (options->sequence < goal.sequence || options->sequence > end.sequence) {
        return fail(CBT_E_RANGE,
                    "the log can restore to sequence numbers %" PRIu64 " to %" PRIu64
                    ", not %" PRIu64,
                    goal.sequence, end.sequence, options->sequence);
    }
    TRY(tlog_scan(restore->log, &goal, &end, 0, stop_after_goal, restore));
    restore->span.to = goal;
    return 0;
}

/* It must hold every trimmed record, and none that comes after the goal. */
static int consider(void *user, const cbt_checkpoint_info *info)
{
    struct restore *restore = user;
    bool whole = info->type == CBT_CHECKPOINT_NORMAL && info->flags & CBT_CHECKPOINT_HAS_DATA &&
                 !(info->flags & CBT_CHECKPOINT_PARTIAL);
    if (whole && info->commit_id >= restore->span.from.commit_id &&
        info->commit_id < restore->next_commit_id)
        memcpy(&restore->base, info, MIN(info->struct_size, sizeof *info));
    return 0;
}

static int find_base(struct restore *restore)
{
    const char *wanted = restore->options->base;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    if (wanted) {
        TRY(cbt_checkpoint_get_info(restore->volume, wanted, &info));
        consider(restore, &info);
    } else {
        TRY(cbt_checkpoint_list(restore->volume, consider, restore));
    }
    if (*restore->base.id)
        return 0;
    return fail(CBT_E_NO_DATA,
                "%s%s%s checkpoint with data that is after the log's start and not after record "
                "%" PRIu64,
                wanted ? "'" : "", wanted ? wanted : "", wanted ? "' is not a" : "there is no",
                restore->span.to.sequence);
}

static int stop_after_base(void *user, const struct tlog_record *record, bool *stop)
{
    *stop = record->info.commit_id > ((struct restore *)user)->base.commit_id;
    return 0;
}

static int report(struct restore *restore, uint64_t done)
{
    restore->done = done;
    return progress_report(restore->options->progress, restore->options->user, done,
                           restore->total);
}

static int resize_target(struct restore *restore, uint64_t size)
{
    cbt_device *target = restore->options->target;
    if (size != restore->size)
        TRY(target ? cbt_device_resize(target, size, NULL)
                   : cbt_volume_resize(restore->volume, size));
    restore->size = size;
    return 0;
}

static int copy_view(struct restore *restore, cbt_device *view, void *buffer)
{
    cbt_device *target = restore->options->target;
    for (uint64_t at = 0, step; at < restore->size; at += step) {
        cbt_extent data;
        TRY(report(restore, at));
        TRY(cbt_device_find_data(view, at, &data));
        step = (data.length ? MAX(data.offset, at) : restore->size) - at;
        if (!step) {
            step = MIN(COPY_STEP, restore->size - at);
            TRY(cbt_device_read(view, buffer, step, at));
            if (!is_zero(buffer, step)) {
                TRY(cbt_device_write(target, buffer, step, at, 0, NULL));
                continue;
            }
        }
        TRY(cbt_device_zero(target, step, at, CBT_UNMAP, NULL));
    }
    return 0;
}

static int copy_base(struct restore *restore)
{
    cbt_device *view;
    TRY(cbt_device_get_size(restore->options->target, &restore->size));
    TRY(cbt_checkpoint_open_view(restore->volume, restore->base.id, 0, &view));
    void *buffer = malloc(COPY_STEP);
    int rc = buffer ? resize_target(restore, restore->base.volume_size) : fail_memory();
    if (!rc)
        rc = copy_view(restore, view, buffer);
    free(buffer);
    cbt_device_close(view);
    return rc;
}

static int report_rollback(void *user, uint64_t done, uint64_t total)
{
    struct restore *restore = user;
    double share = total ? (double)done / (double)total : 1;
    return report(restore, (uint64_t)(share * (double)restore->base.volume_size));
}

static int roll_back(struct restore *restore)
{
    cbt_rollback_options options = {sizeof options, 0, report_rollback, restore};
    restore->size = restore->base.volume_size;
    return cbt_checkpoint_rollback(restore->volume, restore->base.id, &options);
}

static int redo(void *user, const struct tlog_record *record, bool *stop)
{
    struct restore *restore = user;
    const cbt_log_record *info = &record->info;
    cbt_device *target = restore->options->target;
    uint32_t unmap = record->unmap ? CBT_UNMAP : 0;
    *stop = false;
    TRY(report(restore, restore->done + 1));
    if (info->type == CBT_LOG_RESIZE)
        return resize_target(restore, info->length);
    /* A device can grow by itself, which leaves no record. */
    TRY(resize_target(restore, MAX(restore->size, info->offset + info->length)));
    if (info->type == CBT_LOG_ZERO)
        return target ? cbt_device_zero(target, info->length, info->offset, unmap, NULL)
                      : cbt_zero(restore->volume, info->length, info->offset, unmap);
    return target ? cbt_device_write(target, record->payload, info->length, info->offset, 0, NULL)
                  : cbt_write(restore->volume, record->payload, info->length, info->offset, 0);
}

static int go_on(void *user, const struct tlog_record *record, bool *stop)
{
    (void)user;
    (void)record;
    *stop = false;
    return 0;
}

static int run(struct restore *restore)
{
    struct tlog_span *span = &restore->span;
    cbt_device *target = restore->options->target;
    TRY(find_goal(restore));
    TRY(find_base(restore));
    TRY(tlog_scan(restore->log, &span->from, &span->to, 0, stop_after_base, restore));
    restore->total = restore->base.volume_size + span->to.sequence - span->from.sequence;
    /* Damage to the log must show before the live disk is given up. */
    struct tlog_mark trial = span->from;
    if (!target)
        TRY(tlog_scan(restore->log, &trial, &span->to, SCAN_PAYLOADS, go_on, NULL));
    TRY(target ? copy_base(restore) : roll_back(restore));
    TRY(report(restore, restore->base.volume_size));
    TRY(tlog_scan(restore->log, &span->from, &span->to, SCAN_PAYLOADS, redo, restore));
    return target ? cbt_device_flush(target) : cbt_flush(restore->volume);
}

int tlog_restore(struct tlog *log, cbt_volume *volume, const cbt_log_restore_options *options)
{
    struct restore restore = {.log = log, .volume = volume, .options = options};
    cbt_volume_info info = {.struct_size = sizeof info};
    /* A checkpoint made from here on may hold records that the span does not. */
    TRY(cbt_volume_get_info(volume, &info));
    restore.next_commit_id = info.commit_id;
    TRY(tlog_pin(log, &restore.span));
    int rc = run(&restore);
    tlog_unpin(log);
    return rc;
}
