/* The pool's slots that a volume's segments name, as records, so that opening need not read those.
 */
#ifndef CBT_COW_SLOT_MAP_H
#define CBT_COW_SLOT_MAP_H

#include "cow/copy.h"

/* Enters the slots of some copies, or strikes them out. It sorts the copies by location. */
void slot_map_assign(struct txn *txn, uint32_t volume, struct copy *copies, size_t count,
                     bool taken);

/* Claims them all in the pool, or gives them all back. Returns their bytes. */
uint64_t slot_map_apply(struct txn *txn, uint32_t volume, unsigned chunk_shift, struct pool *pool,
                        bool taken);

#endif
