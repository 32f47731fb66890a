/* Reading the records that have been kept. */
#ifndef STORAGE_LOG_HISTORY_H
#define STORAGE_LOG_HISTORY_H

#include "storage/log/state.h"

void tlog_get_info(struct tlog *log, cbt_log_info *info);
int tlog_list(struct tlog *log, uint64_t sequence, cbt_log_fn visit, void *user);

/* The records that a scan may visit. Nothing is trimmed until it is given back. */
struct tlog_span {
    struct tlog_mark from;
    struct tlog_mark to;
};

/* As it is now, and not pinned. It never waits for I/O. */
struct tlog_span tlog_get_span(struct tlog *log);
/* Whether a restore can start from it: it has all its data, and holds every trimmed record. */
bool tlog_is_base(const cbt_checkpoint_info *info, const struct tlog_mark *trimmed);

int tlog_pin(struct tlog *log, struct tlog_span *span);
void tlog_unpin(struct tlog *log);

/* Sets *stop to end the scan before this record. */
typedef int (*tlog_visit_fn)(void *user, const struct tlog_record *record, bool *stop);

/* Moves *mark over the records up to `to`, checking that none is missing. */
int tlog_scan(struct tlog *log, struct tlog_mark *mark, const struct tlog_mark *to, unsigned flags,
              tlog_visit_fn visit, void *user);
/* The same with payloads, which it only checks. */
int tlog_check_records(struct tlog *log, struct tlog_span span);

#endif
