/* Giving space back: what is live in a segment moves to the head, and the segment is deleted. */
#ifndef STORAGE_BLOCKS_RECLAIM_H
#define STORAGE_BLOCKS_RECLAIM_H

#include "storage/blocks/state.h"

/* Reclaims one segment if enough is dead. Writers put up with more than collectors. */
int blocks_tidy(struct blocks *blocks, bool writing, bool *worked);
/* Returns `code`. If that means damage, the segments of these reads become suspect. */
int blocks_suspect(struct blocks *blocks, const struct spool_read *reads, size_t count, int code);

enum pick {
    PICK_DEAD,      /* nothing to move, so this works on a full disk too */
    PICK_HALF,      /* for writes, which should copy no more than they free */
    PICK_QUARTER,   /* for background work */
    PICK_ALL_WASTE, /* all but the last few percent, and what is suspect */
};

bool segment_is_picked(const struct blocks *blocks, const struct occupancy *segment,
                       enum pick pick);
/* Moves *next to the first segment worth reclaiming, or to `end` or beyond. */
int blocks_search(struct blocks *blocks, enum pick pick, uint64_t *next, uint64_t end);

/* What zero_is_spent() needs, and the count of reverts from before it was gathered. */
struct zero_pins {
    struct array blocks;
    uint64_t reverts;
};

/* With reclaim_lock held. With `pins`, spent zeros are dropped rather than moved. */
int blocks_reclaim(struct blocks *blocks, uint64_t segment, const struct zero_pins *pins);

/* What the index still needs of a slot. */
struct item_use {
    struct entry entry;
    bool version;
    bool content;
    bool dead_content; /* it still has a record */
};

/* With the lock held. */
int blocks_judge_item(struct blocks *blocks, const struct item *item, struct item_use *use);

#endif
