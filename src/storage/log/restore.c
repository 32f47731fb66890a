#include "storage/log/restore.h"

#include "storage/log/moment.h"

#include <stdio.h>

#define COPY_STEP MIB
/* The last sequence number from before a restore in place that has not finished. */
#define RESTORING_KEY "libcbt-storage.restoring"
#define NUMBER_SIZE 24

struct restore {
    struct tlog *log;
    cbt_store *store;
    cbt_volume *volume;
    const char *name;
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
    *stop = record->info.sequence > restore->options->sequence;
    if (*stop)
        restore->next_commit_id = record->info.commit_id;
    return 0;
}

static int find_goal(struct restore *restore)
{
    const cbt_log_restore_options *options = restore->options;
    struct tlog_mark goal = restore->span.from, end = restore->span.to;
    if (options->flags & CBT_RESTORE_BY_TIME)
        return tlog_find_moment(restore->log, options->time_ns, &restore->span,
                                &restore->next_commit_id);
    if (options->sequence < goal.sequence || options->sequence > end.sequence) {
        return fail(CBT_E_RANGE,
                    "the log can restore to sequence numbers %" PRIu64 " to %" PRIu64
                    ", not %" PRIu64,
                    goal.sequence, end.sequence, options->sequence);
    }
    TRY(tlog_scan(restore->log, &goal, &end, 0, stop_after_goal, restore));
    restore->span.to = goal;
    return 0;
}

/* It must hold no record that comes after the goal. */
static int consider(void *user, const cbt_checkpoint_info *info)
{
    struct restore *restore = user;
    if (tlog_is_base(info, &restore->span.from) && info->commit_id < restore->next_commit_id)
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

/* A trim past that point shows that the operator has moved on. */
static int check_finished(struct tlog *log, cbt_store *store, const char *name)
{
    char text[NUMBER_SIZE] = {0};
    size_t length;
    int rc = cbt_attribute_get(store, name, RESTORING_KEY, text, sizeof text - 1, &length);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    uint64_t before = strtoull(text, NULL, 10);
    if (before < tlog_get_span(log).from.sequence)
        return 0;
    return fail(CBT_E_UNFINISHED,
                "a restore has rewritten only part of it: run that again, or undo it with a "
                "restore to sequence number %" PRIu64,
                before);
}

static int note_begun(const struct restore *restore)
{
    char text[NUMBER_SIZE];
    int rc = check_finished(restore->log, restore->store, restore->name);
    if (rc)
        return rc == CBT_E_UNFINISHED ? 0 : rc;
    snprintf(text, sizeof text, "%" PRIu64, tlog_get_span(restore->log).to.sequence);
    return cbt_attribute_set(restore->store, restore->name, RESTORING_KEY, text, strlen(text));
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
    if (!target) {
        TRY(tlog_check_records(restore->log, *span));
        TRY(note_begun(restore));
    }
    TRY(target ? copy_base(restore) : roll_back(restore));
    TRY(report(restore, restore->base.volume_size));
    TRY(tlog_scan(restore->log, &span->from, &span->to, SCAN_PAYLOADS, redo, restore));
    if (target)
        return cbt_device_flush(target);
    TRY(cbt_flush(restore->volume));
    return cbt_attribute_set(restore->store, restore->name, RESTORING_KEY, NULL, 0);
}

int tlog_restore(struct tlog *log, cbt_store *store, const cbt_log_restore_options *options)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    struct restore restore = {
        .log = log, .store = store, .volume = log->volume, .name = info.name, .options = options};
    /* A checkpoint made from here on may hold records that the span does not. */
    TRY(cbt_volume_get_info(log->volume, &info));
    restore.next_commit_id = info.commit_id;
    TRY(tlog_pin(log, &restore.span));
    int rc = run(&restore);
    tlog_unpin(log);
    return rc;
}

int tlog_check_restorable(struct tlog *log, cbt_store *store, const char *name)
{
    struct restore restore = {.span = tlog_get_span(log), .next_commit_id = UINT64_MAX};
    TRY(check_finished(log, store, name));
    TRY(cbt_checkpoint_list(log->volume, consider, &restore));
    if (*restore.base.id || !restore.span.to.sequence)
        return 0;
    return fail(
        CBT_E_NO_DATA,
        "its log can restore nothing, as it has no checkpoint with data to start from: take one");
}
