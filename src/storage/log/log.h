/* Appending, applying and replaying records. */
#ifndef STORAGE_LOG_LOG_H
#define STORAGE_LOG_LOG_H

#include "storage/log/state.h"

/* Fails once what is read from the device below may be stale. */
int tlog_check_below(const struct tlog *log);
int tlog_flush(struct tlog *log);
int tlog_append(struct tlog *log, const struct tlog_record *record, const cbt_context *context);
int tlog_resize(struct tlog *log, uint64_t size, const cbt_context *context);
int tlog_read(struct tlog *log, void *buffer, uint64_t length, uint64_t offset);
/* Takes up the barriers of a collection, so that pending records keep no version that it frees. */
int tlog_narrow_barriers(struct tlog *log, const cbt_context *context);
/* Applies the pending records. */
int tlog_drain(struct tlog *log);
/* Also flushes them below, and saves that replay can start after them. */
int tlog_settle(struct tlog *log);
/* With drain_lock held: the same, after ending the newest segment; and saving a new state. */
int tlog_settle_sealed(struct tlog *log);
int tlog_save(struct tlog *log, const struct tlog_state *state);

/* Reads the saved state again, without which the log does not open. */
int tlog_check_state(struct tlog *log);
/* Whether opening the log may write to the device below. */
int tlog_needs_replay(const struct tlog_config *config, bool *needed);
int tlog_load(struct tlog *log, bool create);
void tlog_unload(struct tlog *log);

/*
 * Once the volume is open: logs a resize that a crash interrupted or that came while it was closed,
 * at the volume's commit id, so that no checkpoint from before seems to hold it. A reset is logged
 * as a resize too, so that no checkpoint with the outside writes passes for an earlier moment.
 */
int tlog_attach(struct tlog *log, cbt_volume *volume, bool was_reset);

#endif
