/* Rebuilding a disk from a checkpoint and the records after it. */
#ifndef STORAGE_LOG_RESTORE_H
#define STORAGE_LOG_RESTORE_H

#include "storage/log/state.h"

int tlog_restore(struct tlog *log, cbt_volume *volume, const cbt_log_restore_options *options);

#endif
