/* The requests that changed a volume's checkpoints, and the ids that they retired. */
#ifndef CBT_CORE_HISTORY_H
#define CBT_CORE_HISTORY_H

#include "core/catalog.h"

/* A create frees the id of any tombstone, and a delete leaves one. */
void history_add(struct txn *txn, uint32_t volume, uint32_t action,
                 const struct checkpoint *checkpoint, int reason);

/* CBT_E_DELETED if the id was deleted within the retention, unless it then had this GUID. */
int history_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid);

/* One bounded transaction. */
int history_prune(cbt_volume *volume, int64_t before_ns, bool *more);

void history_verify(struct txn *txn, uint32_t volume);

#endif
