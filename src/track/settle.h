/* Shrinking a volume's cover in the background. For one caller at a time. */
#ifndef CBT_TRACK_SETTLE_H
#define CBT_TRACK_SETTLE_H

#include "track/intent.h"

/* Whether the cover is over its budget, with no pressure to excuse it. */
bool settle_is_urgent(struct intent *intent);

/* Whether it is large enough to be worth a commit. */
bool settle_is_worthwhile(struct intent *intent);

enum ageing {
    AGE_WATCH, /* each second while some cover is widened */
    AGE_TICK,  /* each settling period */
    AGE_FULLY  /* every unit turns cold */
};

/* True if there is something to settle. */
bool settle_age(struct intent *intent, enum ageing ageing);

/* The caller saves the marks of cold blocks and commits; then those that are still cold retire. */
struct run settle_next_cold(struct intent *intent, uint64_t block);
int settle_retire_cold(struct intent *intent, uint64_t end);

/* Likewise for grants, which are withdrawn first. `saved` says how the commit went. */
struct withdrawal {
    struct run blocks;
    uint64_t sequence;
};

struct withdrawal settle_withdraw_grants(struct intent *intent);
int settle_revoke_grants(struct intent *intent, struct withdrawal withdrawal, bool saved);

/* Last, it sheds some of what is over the budget, and syncs. Sets *more if some remains. */
int settle_finish(struct intent *intent, const struct intent_maps *maps, bool *more);

#endif
