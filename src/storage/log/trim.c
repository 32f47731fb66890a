#include "storage/log/trim.h"

#include "storage/log/history.h"
#include "storage/log/log.h"

struct trim {
    uint64_t commit_id;
    int64_t before_ns;
    struct tlog_mark mark; /* after the last record that goes */
    int64_t now_ns;
    bool kept; /* a record after the mark has been seen */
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
    if (goes(trim, info->commit_id, info->clock_ns)) {
        trim->kept = false;
        trim->mark.sequence = info->sequence - 1;
        return tlog_mark_advance(&trim->mark, &record, item->at);
    }
    if (!trim->kept) {
        trim->kept = true;
        trim->at_gap = info->sequence != trim->mark.sequence + 1;
        if (!trim->at_gap)
            trim->mark.position = item->at;
    }
    /* A time that is yet to come was wrong, and that record goes if a later one does. */
    trim->stopped = info->commit_id > trim->commit_id || info->clock_ns <= trim->now_ns;
    return trim->stopped ? CBT_E_CANCELLED : 0;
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
    trim->now_ns = wall_ns();
    int rc =
        spool_scan(log->spool, trim->mark.position, end->position, SCAN_LENIENT, trim_item, trim);
    if (!trim->kept)
        trim->at_gap = trim->mark.sequence != end->sequence;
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
    if (trim->mark.sequence != log->saved.trimmed.sequence)
        state.trimmed.time_ns = trim->mark.clock_ns;
    else
        state.trimmed.time_ns = log->saved.trimmed.time_ns;
    if (position_before(log->saved.trimmed.position, state.trimmed.position))
        TRY(tlog_save(log, &state));
    pthread_mutex_lock(&log->lock);
    log->trimmed = log->saved.trimmed;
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

struct anchor {
    struct tlog_mark trimmed;
    int64_t cutoff_ns;
    uint64_t commit_id;
};

/* The newest lasting base that is older than the cutoff, or else the oldest base. */
static int consider_anchor(void *user, const cbt_checkpoint_info *info)
{
    struct anchor *anchor = user;
    bool better =
        info->created_ns <= anchor->cutoff_ns && !(info->flags & CBT_CHECKPOINT_TRANSIENT);
    if (tlog_is_base(info, &anchor->trimmed) && (better || anchor->commit_id == UINT64_MAX))
        anchor->commit_id = info->commit_id;
    return 0;
}

int tlog_apply_retention(struct tlog *log)
{
    int64_t now = wall_ns();
    uint64_t seconds = log->config.retention_s;
    if (!seconds || seconds >= (uint64_t)now / NS_PER_S)
        return 0;
    struct anchor anchor = {tlog_get_span(log).from, now - (int64_t)(seconds * NS_PER_S),
                            UINT64_MAX};
    TRY(cbt_checkpoint_list(log->volume, consider_anchor, &anchor));
    int rc = tlog_trim(log, anchor.commit_id, anchor.cutoff_ns);
    return rc == CBT_E_BUSY ? 0 : rc;
}
