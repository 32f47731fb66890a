/* The requests that changed a volume's checkpoints, and the ids that they retired. */
#ifndef CBT_CATALOG_HISTORY_H
#define CBT_CATALOG_HISTORY_H

#include "catalog/checkpoints.h"

/* A create frees the id of any tombstone, and a delete leaves one. */
void history_add(struct txn *txn, uint32_t volume, uint32_t action,
                 const struct checkpoint *checkpoint, int reason);

/* CBT_E_DELETED if the id was deleted within the retention, unless it then had this GUID. */
int history_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid);

/*
 * One bounded transaction. Entries are in order of time unless the clock was set, so only
 * `thorough` looks at them all.
 */
int history_prune(cbt_volume *volume, int64_t before_ns, bool thorough, bool *more);

void history_verify(struct txn *txn, uint32_t volume);

#endif
