/* Dropping old records. */
#ifndef STORAGE_LOG_TRIM_H
#define STORAGE_LOG_TRIM_H

#include "storage/log/state.h"

/* Drops records for as long as they are both at or below `commit_id` and older than `before_ns`. */
int tlog_trim(struct tlog *log, uint64_t commit_id, int64_t before_ns);
/* Drops those that no restore to a moment inside the retention needs. */
int tlog_apply_retention(struct tlog *log);

#endif
