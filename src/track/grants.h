/*
 * Grants: leave to write exact blocks under one commit id, for a write that the cover has no room
 * for. They leave nothing in doubt but that write. Calls need the lock of the intent that owns
 * them.
 */
#ifndef CBT_TRACK_GRANTS_H
#define CBT_TRACK_GRANTS_H

#include "bitmap/tile.h"

/* Zeroed is empty. */
struct grants {
    atomic_bool any; /* may be read without the lock */
    uint64_t layer;
    struct array runs; /* ascending, and apart */
};

bool grants_have(const struct grants *grants, uint64_t layer, struct run blocks);

/* It may forget any of them, which only makes their writers ask again. */
int grants_add(struct grants *grants, uint64_t layer, struct run blocks);
void grants_clear(struct grants *grants);

#endif
