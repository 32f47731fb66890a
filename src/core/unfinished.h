/* The durable mark on a volume that a rollback, receive or import has half written. */
#ifndef CBT_CORE_UNFINISHED_H
#define CBT_CORE_UNFINISHED_H

#include "core/realm.h"
#include "core/volume.h"

void unfinished_load(cbt_volume *volume, struct txn *txn);

/* A NULL state clears it. The second call follows the commit, under the catalog lock. */
void unfinished_put(struct txn *txn, const cbt_volume *volume, const struct transfer_state *state);
void unfinished_apply(cbt_volume *volume, const struct transfer_state *state);

/* Under control: transfer_set_state() for several volumes, in one transaction. */
int unfinished_set(const struct member *members, size_t count, const struct transfer_state *state);

/* The state of a rollback to this commit id. */
void unfinished_rollback(uint64_t commit_id, struct transfer_state *state);

#endif
