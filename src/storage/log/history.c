#include "storage/log/history.h"

#include "storage/log/log.h"

void tlog_get_info(struct tlog *log, cbt_log_info *info)
{
    pthread_mutex_lock(&log->lock);
    *info = (cbt_log_info){.struct_size = sizeof *info,
                           .first_sequence = log->trimmed_sequence + 1,
                           .last_sequence = log->end.sequence,
                           .durable_sequence = log->durable_sequence,
                           .applied_sequence = log->applied.sequence,
                           .pending_bytes = log->pending_bytes};
    pthread_mutex_unlock(&log->lock);
}

int tlog_pin(struct tlog *log, struct tlog_span *span)
{
    pthread_mutex_lock(&log->drain_lock);
    pthread_mutex_lock(&log->lock);
    *span = (struct tlog_span){log->saved.trimmed, log->end};
    pthread_mutex_unlock(&log->lock);
    log->pins++;
    pthread_mutex_unlock(&log->drain_lock);
    /* A number that the caller has seen must not be given to another record after a power loss. */
    int rc = tlog_flush(log);
    if (rc)
        tlog_unpin(log);
    return rc;
}

void tlog_unpin(struct tlog *log)
{
    pthread_mutex_lock(&log->drain_lock);
    log->pins--;
    pthread_mutex_unlock(&log->drain_lock);
}

struct walk {
    struct tlog_mark *mark;
    tlog_visit_fn visit;
    void *user;
    bool stopped;
};

static int step(void *user, const struct item *item)
{
    struct walk *walk = user;
    struct tlog_mark next = *walk->mark;
    struct tlog_record record;
    TRY(tlog_record_decode(&record, item));
    TRY(tlog_mark_advance(&next, &record, item->at));
    TRY(walk->visit(walk->user, &record, &walk->stopped));
    if (walk->stopped) {
        walk->mark->position = item->at;
        return CBT_E_CANCELLED;
    }
    *walk->mark = next;
    return 0;
}

int tlog_scan(struct tlog *log, struct tlog_mark *mark, const struct tlog_mark *to, unsigned flags,
              tlog_visit_fn visit, void *user)
{
    struct walk walk = {mark, visit, user, false};
    int rc = spool_scan(log->spool, mark->position, to->position, flags, step, &walk);
    if (rc)
        return walk.stopped ? 0 : rc;
    if (mark->sequence != to->sequence)
        return fail(CBT_E_CORRUPT, "the log has lost record %" PRIu64, mark->sequence + 1);
    *mark = *to;
    return 0;
}

struct listing {
    uint64_t first;
    cbt_log_fn visit;
    void *user;
};

static int show(void *user, const struct tlog_record *record, bool *stop)
{
    const struct listing *listing = user;
    *stop = false;
    return record->info.sequence < listing->first ? 0
                                                  : listing->visit(listing->user, &record->info);
}

int tlog_list(struct tlog *log, uint64_t sequence, cbt_log_fn visit, void *user)
{
    struct tlog_span span;
    TRY(tlog_pin(log, &span));
    int rc =
        tlog_scan(log, &span.from, &span.to, 0, show, &(struct listing){sequence, visit, user});
    tlog_unpin(log);
    return rc;
}

struct trim {
    uint64_t commit_id;
    int64_t before_ns;
    struct tlog_mark mark; /* after the last record that goes */
    bool stopped;
    bool at_gap; /* the record after the mark is lost, so nothing says whether it should go */
};

static bool goes(const struct trim *trim, uint64_t commit_id, int64_t time_ns)
{
    return commit_id <= trim->commit_id && time_ns < trim->before_ns;
}

static int trim_item(void *user, const struct item *item)
{
    struct trim *trim = user;
    struct tlog_record record;
    const cbt_log_record *info = &record.info;
    if (tlog_record_decode(&record, item))
        return 0;
    if (goes(trim, info->commit_id, info->time_ns)) {
        trim->mark.sequence = info->sequence - 1;
        return tlog_mark_advance(&trim->mark, &record, item->at);
    }
    trim->stopped = true;
    trim->at_gap = info->sequence != trim->mark.sequence + 1;
    if (!trim->at_gap)
        trim->mark.position = item->at;
    return CBT_E_CANCELLED;
}

/* Commit ids and times only rise, so damaged records go along with any later one that does. */
static int find_trim_mark(struct tlog *log, struct trim *trim)
{
    const struct tlog_mark *end = &log->saved.applied;
    if (goes(trim, end->commit_id, end->time_ns)) {
        trim->mark = *end;
        return 0;
    }
    trim->mark = log->saved.trimmed;
    trim->at_gap = trim->mark.sequence != end->sequence;
    int rc =
        spool_scan(log->spool, trim->mark.position, end->position, SCAN_LENIENT, trim_item, trim);
    return trim->stopped ? 0 : rc;
}

/* From a listing, so that it also finds those that a crash during an earlier trim left. */
static int remove_trimmed(struct tlog *log)
{
    struct objects *objects = log->config.objects;
    struct array segments = {0};
    int rc = objects_list_numbers(objects, log->config.prefix, &segments);
    const uint64_t *ids = segments.items;
    for (size_t i = 0; !rc && i < segments.count && ids[i] < log->saved.trimmed.position.segment;
         i++)
        rc = objects_remove_number(objects, log->config.prefix, ids[i]);
    free(segments.items);
    return rc ? rc : objects->ops->settle(objects);
}

static int trim_locked(struct tlog *log, struct trim *trim)
{
    if (log->pins)
        return fail(CBT_E_BUSY, "the log is being listed or restored from");
    TRY(tlog_settle_sealed(log));
    TRY(find_trim_mark(log, trim));
    struct tlog_state state = log->saved;
    state.trimmed = trim->mark;
    if (position_before(log->saved.trimmed.position, state.trimmed.position))
        TRY(tlog_save(log, &state));
    pthread_mutex_lock(&log->lock);
    log->trimmed_sequence = state.trimmed.sequence;
    pthread_mutex_unlock(&log->lock);
    TRY(remove_trimmed(log));
    if (trim->at_gap)
        return fail(CBT_E_CORRUPT, "the log has lost record %" PRIu64 "; trim it further",
                    trim->mark.sequence + 1);
    return 0;
}

int tlog_trim(struct tlog *log, uint64_t commit_id, int64_t before_ns)
{
    pthread_mutex_lock(&log->drain_lock);
    int rc = trim_locked(log, &(struct trim){.commit_id = commit_id, .before_ns = before_ns});
    pthread_mutex_unlock(&log->drain_lock);
    return rc;
}

int tlog_apply_retention(struct tlog *log)
{
    int64_t now = wall_ns();
    uint64_t seconds = log->config.retention_s;
    if (!seconds || seconds >= (uint64_t)now / NS_PER_S)
        return 0;
    int rc = tlog_trim(log, UINT64_MAX, now - (int64_t)(seconds * NS_PER_S));
    return rc == CBT_E_BUSY ? 0 : rc;
}
