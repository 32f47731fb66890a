/*
 * The store's intent log. Entries are kept in memory until they are folded into records. The file
 * only makes them durable sooner: where it is full or fails, a fold takes the place of its sync.
 */
#ifndef CBT_TRACK_INTENT_LOG_H
#define CBT_TRACK_INTENT_LOG_H

#include "base/util.h"
#include "meta/meta.h"
#include "meta/state.h"
#include "track/intent_entry.h"

struct intent_log;

/* What a run that did not close has left. Free `entries`. */
struct intent_remains {
    struct array entries;
    uint64_t first;
};

/* Any error but CBT_E_NO_MEMORY means that writes may have been anywhere. */
int intent_log_read(int directory, struct meta *meta, const cbt_guid *store, uint64_t tag,
                    struct intent_remains *remains);

/* Folds them, and gives up the file. Its commit is the caller's. */
void intent_log_retire(struct txn *txn, const struct intent_remains *remains);

/*
 * Starts a run's log in `txn`, once the last one is retired. Fails only for lack of memory: without
 * a file, every sync is a commit.
 */
int intent_log_start(int directory, struct txn *txn, struct state *state, const cbt_guid *store,
                     uint64_t tag, struct events *events, struct intent_log **log);
void intent_log_free(struct intent_log *log);

/* Never waits for I/O. Its lock is a leaf. */
int intent_log_append(struct intent_log *log, const struct intent_entry *entry);

/* The sequence after the last entry, and after the last that is durable. */
uint64_t intent_log_head(struct intent_log *log);
uint64_t intent_log_durable(struct intent_log *log);

/* Whether so much is waiting for a sync that nothing should be added before one has worked. */
bool intent_log_is_choked(struct intent_log *log);

/* Whether the state file stands in for it, so that a sync does nothing. */
bool intent_log_is_lost(struct intent_log *log);

/* Makes the entries below `sequence` durable, sharing a sync with whoever else waits. */
int intent_log_sync(struct intent_log *log, uint64_t sequence);

/* Folds every entry while syncs wait; or those that are durable, while syncs go on. */
int intent_log_fold(struct intent_log *log);
int intent_log_fold_synced(struct intent_log *log);

/* Keeps what is left of a removed volume's entries out of later folds. */
void intent_log_forget(struct intent_log *log, uint32_t volume);

/*
 * Background work, for one caller at a time: folds if the ring is half full or, on a `tick`, if
 * it is lost or has been idle since the last one.
 */
int intent_log_tidy(struct intent_log *log, bool tick);

struct intent_log_stats {
    uint64_t syncs;
    uint64_t bytes;
    uint64_t sync_ns; /* what one takes, lately */
    bool has_marks;   /* that are not folded */
};

struct intent_log_stats intent_log_get_stats(struct intent_log *log);

#endif
