/* Rebuilding a disk from a checkpoint and the records after it. */
#ifndef STORAGE_LOG_RESTORE_H
#define STORAGE_LOG_RESTORE_H

#include "storage/log/state.h"

int tlog_restore(struct tlog *log, cbt_store *store, const cbt_log_restore_options *options);
/* Errors: CBT_E_UNFINISHED (one in place was cut short), CBT_E_NO_DATA. */
int tlog_check_restorable(struct tlog *log, cbt_store *store, const char *name);

#endif
