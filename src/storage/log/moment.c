#include "storage/log/moment.h"

/* A clock that is set back by less than this was right before, as far as anyone names moments. */
#define STEP_NS ((int64_t)NS_PER_S)

struct search {
    int64_t time_ns;
    int64_t now_ns;
    struct tlog_mark at;   /* before the record being visited */
    struct tlog_mark goal; /* before `next` */
    cbt_log_record next;   /* follows the last record that is no later than the time */
    bool next_in_doubt;
    uint64_t passed; /* the first record that is later, and not yet to come */
    bool passed_twice;
};

static bool is_far_below(int64_t low, int64_t high)
{
    return low < high && (uint64_t)high - (uint64_t)low > STEP_NS;
}

static bool shows_clock_set_back(const struct search *search, const cbt_log_record *info)
{
    const cbt_log_record *next = &search->next;
    /* Release 1.0 kept no reading, and repeated the time until the clock had caught up. */
    if (info->sequence == next->sequence + 1 && info->time_ns == next->time_ns)
        return is_far_below(search->time_ns, next->clock_ns);
    return is_far_below(info->clock_ns, next->clock_ns);
}

static int weigh(void *user, const struct tlog_record *record, bool *stop)
{
    struct search *search = user;
    const cbt_log_record *info = &record->info;
    bool future = info->clock_ns > search->now_ns;
    *stop = false;
    if (info->clock_ns <= search->time_ns) {
        search->passed_twice = search->passed;
        search->next.sequence = 0;
        return 0;
    }
    if (!search->passed && !future)
        search->passed = info->sequence;
    if (search->next.sequence) {
        search->next_in_doubt |= shows_clock_set_back(search, info);
        return 0;
    }
    search->next = *info;
    search->next_in_doubt = future;
    search->goal = search->at;
    return 0;
}

static int judge(const struct search *search, const struct tlog_mark *start)
{
    uint64_t goal = search->goal.sequence;
    bool start_is_later = start->time_ns > search->time_ns;
    if (start_is_later && (start->time_ns <= search->now_ns || goal == start->sequence))
        return fail(CBT_E_RANGE, "the log %s that time",
                    start->sequence ? "has been trimmed past" : "began after");
    if (search->passed_twice)
        return fail(CBT_E_RANGE,
                    "the clock was set back, so it passed that time after record %" PRIu64
                    " and again after record %" PRIu64 ": restore by sequence number",
                    search->passed - 1, goal);
    if (search->next.sequence && search->next_in_doubt)
        return fail(CBT_E_RANGE,
                    "the clock was ahead when record %" PRIu64 " was logged, so that may be from "
                    "before that time or after: restore by sequence number, to %" PRIu64
                    " or later",
                    goal + 1, goal);
    return 0;
}

int tlog_find_moment(struct tlog *log, int64_t time_ns, struct tlog_span *span,
                     uint64_t *next_commit_id)
{
    struct search search = {.time_ns = time_ns, .now_ns = wall_ns(), .at = span->from};
    if (time_ns > search.now_ns)
        return fail(CBT_E_RANGE, "that time is yet to come");
    int rc = tlog_scan(log, &search.at, &span->to, 0, weigh, &search);
    /* Damage after the goal is no obstacle. */
    if (rc && (rc != CBT_E_CORRUPT || !search.next.sequence))
        return rc;
    if (search.next.sequence)
        *next_commit_id = search.next.commit_id;
    else
        search.goal = span->to;
    TRY(judge(&search, &span->from));
    span->to = search.goal;
    return 0;
}
