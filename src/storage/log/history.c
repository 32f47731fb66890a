#include "storage/log/history.h"

#include "storage/log/log.h"

void tlog_get_info(struct tlog *log, cbt_log_info *info)
{
    pthread_mutex_lock(&log->lock);
    *info = (cbt_log_info){.struct_size = sizeof *info,
                           .first_sequence = log->trimmed.sequence + 1,
                           .last_sequence = log->end.sequence,
                           .durable_sequence = log->durable_sequence,
                           .applied_sequence = log->applied.sequence,
                           .pending_bytes = log->pending_bytes};
    pthread_mutex_unlock(&log->lock);
}

struct tlog_span tlog_get_span(struct tlog *log)
{
    pthread_mutex_lock(&log->lock);
    struct tlog_span span = {log->trimmed, log->end};
    pthread_mutex_unlock(&log->lock);
    return span;
}

bool tlog_is_base(const cbt_checkpoint_info *info, const struct tlog_mark *trimmed)
{
    return info->type == CBT_CHECKPOINT_NORMAL && info->flags & CBT_CHECKPOINT_HAS_DATA &&
           !(info->flags & CBT_CHECKPOINT_PARTIAL) && info->commit_id >= trimmed->commit_id;
}

int tlog_pin(struct tlog *log, struct tlog_span *span)
{
    pthread_mutex_lock(&log->drain_lock);
    *span = tlog_get_span(log);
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

static int go_on(void *user, const struct tlog_record *record, bool *stop)
{
    (void)user;
    (void)record;
    *stop = false;
    return 0;
}

int tlog_check_records(struct tlog *log, struct tlog_span span)
{
    return tlog_scan(log, &span.from, &span.to, SCAN_PAYLOADS, go_on, NULL);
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
