/* Listing and trimming the records that have been kept. */
#ifndef STORAGE_LOG_HISTORY_H
#define STORAGE_LOG_HISTORY_H

#include "storage/log/state.h"

void tlog_get_info(struct tlog *log, cbt_log_info *info);
int tlog_list(struct tlog *log, uint64_t sequence, cbt_log_fn visit, void *user);
/* Drops records for as long as they are both at or below `commit_id` and older than `before_ns`. */
int tlog_trim(struct tlog *log, uint64_t commit_id, int64_t before_ns);
int tlog_apply_retention(struct tlog *log);

/* The records that a scan may visit. Nothing is trimmed until it is given back. */
struct tlog_span {
    struct tlog_mark from;
    struct tlog_mark to;
};

int tlog_pin(struct tlog *log, struct tlog_span *span);
void tlog_unpin(struct tlog *log);

/* Sets *stop to end the scan before this record. */
typedef int (*tlog_visit_fn)(void *user, const struct tlog_record *record, bool *stop);

/* Moves *mark over the records up to `to`, checking that none is missing. */
int tlog_scan(struct tlog *log, struct tlog_mark *mark, const struct tlog_mark *to, unsigned flags,
              tlog_visit_fn visit, void *user);

#endif
