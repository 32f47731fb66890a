/* Intent as records: what the log is folded into, and what recovery adds to a diff. */
#ifndef CBT_TRACK_INTENT_RECORD_H
#define CBT_TRACK_INTENT_RECORD_H

#include "meta/meta.h"
#include "track/intent_entry.h"

/*
 * Applies entries whose sequences start at `first`; those of volume 0 are passed over. It yields
 * only while it adds marks, which is harmless to repeat, so the caller's commit does all the rest.
 */
void intent_record_apply(struct txn *txn, const struct intent_entry *entries, size_t count,
                         uint64_t first);

/*
 * Adds to `layer` every block that the volume's records leave in doubt. The marks of commit ids up
 * to `saved` are known to be in their layers. May yield.
 */
void intent_record_recover(struct txn *txn, uint32_t volume, uint64_t saved, uint64_t layer);

void intent_record_erase(struct txn *txn, uint32_t volume);

#endif
