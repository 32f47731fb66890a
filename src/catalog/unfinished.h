/* The durable mark on a volume that a rollback, receive or import has half written. */
#ifndef CBT_CATALOG_UNFINISHED_H
#define CBT_CATALOG_UNFINISHED_H

#include "catalog/volume.h"

#define TRANSFER_STATE_MAX 2048

/* The durable mark of an unfinished volume, with whatever its owner needs to resume. */
struct transfer_state {
    uint32_t kind; /* CBT_UNFINISHED_* */
    size_t length;
    uint8_t data[TRANSFER_STATE_MAX];
};

static inline uint32_t volume_unfinished(const cbt_volume *volume)
{
    return volume->listing.unfinished;
}

/* The commit id that an unfinished rollback needs, or 0. */
static inline uint64_t volume_rollback_target(const cbt_volume *volume)
{
    return volume->listing.rollback_target;
}

int transfer_get_state(cbt_volume *volume, struct transfer_state *state);
void unfinished_load(cbt_volume *volume, struct txn *txn);

/* A NULL state clears it. The second call follows the commit, under the catalog lock. */
void unfinished_put(struct txn *txn, const cbt_volume *volume, const struct transfer_state *state);
void unfinished_apply(cbt_volume *volume, const struct transfer_state *state);

/* The state of a rollback to this commit id. */
void unfinished_rollback(uint64_t commit_id, struct transfer_state *state);

#endif
