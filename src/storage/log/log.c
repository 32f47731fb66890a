#include "storage/log/log.h"

#include "storage/spool/recover.h"

#include <stdio.h>

/* Every read walks the pending list, so small records count for more than their size. */
#define RECORD_COST_MIN 16384
/* This bounds the time that replay takes. */
#define UNSETTLED_BYTES_MAX (256 * MIB)

static uint64_t payload_length(const struct tlog_record *record)
{
    return record->info.type == CBT_LOG_WRITE ? record->info.length : 0;
}

static uint64_t cost_of(const struct tlog_record *record)
{
    return MAX(sizeof(struct pending) + payload_length(record), RECORD_COST_MIN);
}

static const char *state_name(const struct tlog_config *config, char name[OBJECT_NAME_SIZE])
{
    snprintf(name, OBJECT_NAME_SIZE, "%sstate", config->prefix);
    return name;
}

int tlog_save(struct tlog *log, const struct tlog_state *state)
{
    char name[OBJECT_NAME_SIZE];
    TRY(objects_save(log->config.objects, state_name(&log->config, name), &tlog_state_type, state));
    log->saved = *state;
    return 0;
}

static int sync_through(struct tlog *log, uint64_t sequence)
{
    TRY(spool_sync(log->spool));
    pthread_mutex_lock(&log->lock);
    log->durable_sequence = MAX(log->durable_sequence, sequence);
    pthread_mutex_unlock(&log->lock);
    return 0;
}

int tlog_flush(struct tlog *log)
{
    pthread_mutex_lock(&log->lock);
    uint64_t sequence = log->end.sequence;
    pthread_mutex_unlock(&log->lock);
    return sync_through(log, sequence);
}

static int apply(struct tlog *log, const struct tlog_record *record)
{
    const cbt_log_record *info = &record->info;
    if (info->type == CBT_LOG_WRITE)
        return cbt_device_write(log->below, record->payload, info->length, info->offset, 0,
                                &log->context);
    if (info->type == CBT_LOG_ZERO)
        return cbt_device_zero(log->below, info->length, info->offset,
                               record->unmap ? CBT_UNMAP : 0, &log->context);
    return 0;
}

static void retire(struct tlog *log, struct pending *last, const struct tlog_mark *applied)
{
    pthread_rwlock_wrlock(&log->retire_lock);
    pthread_mutex_lock(&log->lock);
    for (bool done = !last; !done;) {
        struct pending *oldest = log->oldest;
        done = oldest == last;
        log->oldest = oldest->next;
        log->pending_bytes -= cost_of(&oldest->record);
        log->unsettled_bytes += cost_of(&oldest->record);
        free(oldest);
    }
    if (!log->oldest)
        log->newest = NULL;
    log->applied = *applied;
    pthread_mutex_unlock(&log->lock);
    pthread_rwlock_unlock(&log->retire_lock);
}

/* After a failure they all stay pending: applying them again, in order, does no harm. */
static int drain_locked(struct tlog *log)
{
    pthread_mutex_lock(&log->lock);
    struct pending *next = log->oldest, *last = log->newest;
    struct tlog_mark end = log->end;
    pthread_mutex_unlock(&log->lock);
    TRY(sync_through(log, end.sequence));
    for (; next; next = next == last ? NULL : next->next)
        TRY(apply(log, &next->record));
    retire(log, last, &end);
    return 0;
}

static int flush_below(struct tlog *log)
{
    int rc = cbt_device_flush(log->below);
    if (rc && !(log->below_ops.flags & CBT_DEVICE_FLUSH_RETRY))
        log->below_lost = true;
    return rc;
}

int tlog_check_below(const struct tlog *log)
{
    if (!log->below_lost)
        return 0;
    return fail(CBT_E_IO,
                "the disk behind the log failed a flush; the log has the writes, and repeats them "
                "when the volume is reopened, as by a restart of its server");
}

static int settle_locked(struct tlog *log)
{
    struct tlog_state state = log->saved;
    TRY(drain_locked(log));
    if (!position_before(state.applied.position, log->applied.position))
        return 0;
    TRY(flush_below(log));
    state.applied = log->applied;
    state.size = log->size;
    TRY(tlog_save(log, &state));
    log->unsettled_bytes = 0;
    return 0;
}

int tlog_settle_sealed(struct tlog *log)
{
    pthread_mutex_lock(&log->lock);
    spool_seal(log->spool);
    log->end.position = spool_end(log->spool);
    pthread_mutex_unlock(&log->lock);
    return settle_locked(log);
}

int tlog_settle(struct tlog *log)
{
    pthread_mutex_lock(&log->drain_lock);
    int rc = settle_locked(log);
    pthread_mutex_unlock(&log->drain_lock);
    return rc;
}

/* Releases drain_lock. */
static int drain_and_unlock(struct tlog *log)
{
    bool settling = log->unsettled_bytes >= UNSETTLED_BYTES_MAX;
    int rc = settling ? settle_locked(log) : drain_locked(log);
    pthread_mutex_unlock(&log->drain_lock);
    if (!rc && settling)
        log->retention_due = true;
    return rc;
}

int tlog_drain(struct tlog *log)
{
    pthread_mutex_lock(&log->drain_lock);
    return drain_and_unlock(log);
}

static int set_context(struct tlog *log, uint64_t commit_id, const uint64_t *barriers,
                       uint32_t count)
{
    uint64_t *copy = calloc((size_t)count + 1, sizeof *copy);
    if (!copy)
        return fail_memory();
    if (count)
        memcpy(copy, barriers, count * sizeof *copy);
    free((void *)log->context.barriers);
    log->context = (cbt_context){sizeof log->context, count, commit_id, copy};
    return 0;
}

/* The barriers are not logged. One just below the commit id keeps every older version. */
static cbt_context cautious_context(const struct tlog *log, uint64_t commit_id, uint64_t *barrier)
{
    *barrier = commit_id - 1;
    return (cbt_context){sizeof(cbt_context), commit_id && log->below_ops.read_at, commit_id,
                         barrier};
}

static int assume_context(struct tlog *log, uint64_t commit_id)
{
    uint64_t barrier;
    cbt_context context = cautious_context(log, commit_id, &barrier);
    return set_context(log, commit_id, context.barriers, context.barrier_count);
}

/*
 * Settles before the commit id changes. Replay then never takes a versioned device back to a commit
 * id that it has left.
 */
static int enter_context_locked(struct tlog *log, const cbt_context *context)
{
    int rc = 0;
    while (!rc && context && context->commit_id > log->context.commit_id) {
        rc = settle_locked(log);
        pthread_mutex_lock(&log->lock);
        if (!rc && !log->oldest)
            rc = set_context(log, context->commit_id, context->barriers, context->barrier_count);
        pthread_mutex_unlock(&log->lock);
    }
    return rc;
}

int tlog_narrow_barriers(struct tlog *log, const cbt_context *context)
{
    pthread_mutex_lock(&log->drain_lock);
    const cbt_context *own = &log->context;
    bool same =
        own->commit_id == context->commit_id && own->barrier_count == context->barrier_count &&
        (!own->barrier_count ||
         memcmp(own->barriers, context->barriers, own->barrier_count * sizeof(uint64_t)) == 0);
    int rc = same ? 0 : enter_context_locked(log, context);
    if (!rc && !same && own->commit_id == context->commit_id) {
        pthread_mutex_lock(&log->lock);
        rc = set_context(log, context->commit_id, context->barriers, context->barrier_count);
        pthread_mutex_unlock(&log->lock);
    }
    pthread_mutex_unlock(&log->drain_lock);
    return rc;
}

static int append_locked(struct tlog *log, struct pending *pending)
{
    cbt_log_record *info = &pending->record.info;
    int64_t now = wall_ns();
    struct item item;
    size_t done;
    info->sequence = log->end.sequence + 1;
    info->clock_ns = now;
    info->time_ns =
        now > log->end.time_ns ? now : log->end.time_ns + (log->end.time_ns < INT64_MAX);
    info->commit_id = log->context.commit_id;
    tlog_record_encode(&pending->record, &item);
    TRY(spool_append(log->spool, &item, 1, &done));
    *(log->newest ? &log->newest->next : &log->oldest) = pending;
    log->newest = pending;
    log->pending_bytes += cost_of(&pending->record);
    if (info->type == CBT_LOG_RESIZE)
        log->size = info->length;
    tlog_mark_advance(&log->end, &pending->record, item.at);
    return 0;
}

static struct pending *pending_new(const struct tlog_record *record)
{
    size_t length = payload_length(record);
    struct pending *pending = malloc(sizeof *pending + length);
    if (!pending)
        return NULL;
    *pending = (struct pending){.record = *record};
    if (length)
        pending->record.payload = memcpy(pending->data, record->payload, length);
    pending->record.crc = checksum(0, pending->data, length);
    return pending;
}

static int record_size_locked(struct tlog *log, uint64_t size)
{
    struct tlog_record record = {.info = {.type = CBT_LOG_RESIZE, .length = size}};
    struct pending *pending = pending_new(&record);
    if (!pending)
        return fail_memory();
    pthread_mutex_lock(&log->lock);
    int rc = append_locked(log, pending);
    pthread_mutex_unlock(&log->lock);
    if (rc)
        free(pending);
    return rc ? rc : settle_locked(log);
}

static void set_size_in_doubt(struct tlog *log, bool doubt)
{
    pthread_mutex_lock(&log->lock);
    log->size_in_doubt = doubt;
    pthread_mutex_unlock(&log->lock);
}

/* Logs a resize that the device below has had and the records have not. */
static int resolve_size_locked(struct tlog *log)
{
    uint64_t size;
    if (!log->size_in_doubt)
        return 0;
    TRY(cbt_device_get_size(log->below, &size));
    if (size != log->size) {
        TRY(flush_below(log));
        TRY(record_size_locked(log, size));
    }
    set_size_in_doubt(log, false);
    return 0;
}

/* Returns with `lock` held, unless it fails. */
static int wait_for_room(struct tlog *log, uint64_t cost, const cbt_context *context)
{
    for (;;) {
        pthread_mutex_lock(&log->lock);
        bool full = log->oldest && log->pending_bytes + cost > log->config.cache_size;
        if (!full && !log->size_in_doubt &&
            !(context && context->commit_id > log->context.commit_id))
            return 0;
        pthread_mutex_unlock(&log->lock);
        pthread_mutex_lock(&log->drain_lock);
        int rc = enter_context_locked(log, context);
        if (!rc)
            rc = resolve_size_locked(log);
        if (rc || !full)
            pthread_mutex_unlock(&log->drain_lock);
        else
            rc = drain_and_unlock(log);
        TRY(rc);
    }
}

int tlog_append(struct tlog *log, const struct tlog_record *record, const cbt_context *context)
{
    struct pending *pending = pending_new(record);
    bool half_full = false;
    int rc = pending ? wait_for_room(log, cost_of(record), context) : fail_memory();
    if (!rc) {
        rc = append_locked(log, pending);
        half_full = log->pending_bytes > log->config.cache_size / 2;
        pthread_mutex_unlock(&log->lock);
    }
    if (rc) {
        free(pending);
        return rc;
    }
    /* One writer drains early so that the others need not wait. A full cache reports a failure. */
    if (half_full && pthread_mutex_trylock(&log->drain_lock) == 0)
        drain_and_unlock(log);
    return 0;
}

/* A resize can be refused, so it is applied first and logged after. */
static int resize_locked(struct tlog *log, uint64_t size, const cbt_context *context)
{
    TRY(enter_context_locked(log, context));
    TRY(resolve_size_locked(log));
    TRY(settle_locked(log));
    uint64_t old_size;
    TRY(cbt_device_get_size(log->below, &old_size));
    set_size_in_doubt(log, true);
    if (old_size != size)
        TRY(cbt_device_resize(log->below, size, &log->context));
    return resolve_size_locked(log);
}

int tlog_attach(struct tlog *log, cbt_volume *volume, bool was_reset)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    uint64_t barrier;
    TRY(cbt_volume_get_info(volume, &info));
    cbt_context context = cautious_context(log, info.commit_id, &barrier);
    pthread_mutex_lock(&log->drain_lock);
    log->volume = volume;
    bool resized = log->size_in_doubt;
    int rc = resized || was_reset ? enter_context_locked(log, &context) : 0;
    if (!rc)
        rc = was_reset && !resized ? record_size_locked(log, log->size) : resolve_size_locked(log);
    pthread_mutex_unlock(&log->drain_lock);
    return rc;
}

int tlog_resize(struct tlog *log, uint64_t size, const cbt_context *context)
{
    pthread_mutex_lock(&log->drain_lock);
    int rc = resize_locked(log, size, context);
    pthread_mutex_unlock(&log->drain_lock);
    return rc;
}

static void overlay(const struct tlog_record *record, uint8_t *buffer, uint64_t length,
                    uint64_t offset)
{
    const cbt_log_record *info = &record->info;
    uint64_t start = MAX(offset, info->offset);
    uint64_t end = MIN(offset + length, info->offset + info->length);
    if (start >= end || info->type == CBT_LOG_RESIZE)
        return;
    if (info->type == CBT_LOG_ZERO)
        memset(buffer + (start - offset), 0, end - start);
    else
        memcpy(buffer + (start - offset), (const uint8_t *)record->payload + (start - info->offset),
               end - start);
}

int tlog_read(struct tlog *log, void *buffer, uint64_t length, uint64_t offset)
{
    pthread_rwlock_rdlock(&log->retire_lock);
    int rc = cbt_device_read(log->below, buffer, length, offset);
    /* Whatever was being applied during that read is in the list by now, and cannot leave it. */
    pthread_mutex_lock(&log->lock);
    const struct pending *next = log->oldest, *last = log->newest;
    pthread_mutex_unlock(&log->lock);
    for (; !rc && next; next = next == last ? NULL : next->next)
        overlay(&next->record, buffer, length, offset);
    pthread_rwlock_unlock(&log->retire_lock);
    return rc ? rc : tlog_check_below(log);
}

static int replay_item(void *user, const struct item *item)
{
    struct tlog *log = user;
    struct tlog_record record;
    TRY(tlog_record_decode(&record, item));
    TRY(tlog_mark_advance(&log->end, &record, item->at));
    if (record.info.commit_id > log->context.commit_id)
        TRY(assume_context(log, record.info.commit_id));
    if (record.info.type == CBT_LOG_RESIZE)
        log->size = record.info.length;
    return apply(log, &record);
}

static int read_state(const struct tlog_config *config, struct tlog_state *state)
{
    char name[OBJECT_NAME_SIZE];
    int rc = objects_load(config->objects, state_name(config, name), &tlog_state_type, state);
    return rc == CBT_E_NOT_FOUND ? fail_within(CBT_E_CORRUPT, "the log is lost") : rc;
}

int tlog_check_state(struct tlog *log)
{
    return read_state(&log->config, &(struct tlog_state){0});
}

/* A close ends the newest segment, and leaves the saved position at one that does not exist. */
int tlog_needs_replay(const struct tlog_config *config, bool *needed)
{
    struct objects *objects = config->objects;
    struct tlog_state state;
    char name[OBJECT_NAME_SIZE], byte;
    size_t length;
    TRY(read_state(config, &state));
    object_name(name, config->prefix, state.applied.position.segment);
    int rc = objects_read(objects->staging, name, &byte, 1, &length);
    if (rc == CBT_E_NOT_FOUND && objects_are_remote(objects))
        rc = objects_read(objects, name, &byte, 1, &length);
    *needed = !rc;
    return rc == CBT_E_NOT_FOUND ? 0 : rc;
}

static int load_state(struct tlog *log, bool create, uint64_t size)
{
    struct tlog_mark start = {.position = SPOOL_START};
    struct tlog_state first = {start, start, size};
    first.trimmed.time_ns = first.trimmed.clock_ns = wall_ns();
    return create ? tlog_save(log, &first) : read_state(&log->config, &log->saved);
}

int tlog_load(struct tlog *log, bool create)
{
    struct spool_config layout = {.objects = log->config.objects,
                                  .object_size = log->config.object_size,
                                  .depth = log->config.depth,
                                  .is_intact = tlog_item_is_intact};
    struct position next = SPOOL_START;
    uint64_t size;
    memcpy(layout.prefix, log->config.prefix, sizeof layout.prefix);
    TRY(cbt_device_get_size(log->below, &size));
    TRY(load_state(log, create, size));
    log->applied = log->end = log->saved.applied;
    log->trimmed = log->saved.trimmed;
    log->size = log->saved.size;
    TRY(assume_context(log, log->applied.commit_id));
    if (!create)
        TRY(spool_recover(&layout, log->applied.position, &next));
    TRY(spool_open(&layout, next, &log->spool));
    TRY(spool_scan(log->spool, log->applied.position, next, SCAN_PAYLOADS, replay_item, log));
    log->size_in_doubt = log->size != size;
    return tlog_settle_sealed(log);
}

void tlog_unload(struct tlog *log)
{
    while (log->oldest) {
        struct pending *oldest = log->oldest;
        log->oldest = oldest->next;
        free(oldest);
    }
    spool_close(log->spool);
    free((void *)log->context.barriers);
}
