/* Finding the last record before a time, also where the clock has been wrong. */
#ifndef STORAGE_LOG_MOMENT_H
#define STORAGE_LOG_MOMENT_H

#include "storage/log/history.h"

/*
 * Ends the span there. If a record follows, *next_commit_id becomes its commit id.
 * Errors: CBT_E_RANGE, also if the clock's readings leave the moment in doubt.
 */
int tlog_find_moment(struct tlog *log, int64_t time_ns, struct tlog_span *span,
                     uint64_t *next_commit_id);

#endif
