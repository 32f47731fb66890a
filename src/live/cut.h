/* The moment of a checkpoint: gates close, open writes drain, and the maps are swapped. */
#ifndef CBT_LIVE_CUT_H
#define CBT_LIVE_CUT_H

#include "live/parts.h"

/* Zeroed, with the first two filled in, is ready. */
struct cut {
    struct array members; /* whose checkpoints and next maps are made */
    uint32_t timeout_ms;

    bool ended;
    int rc;           /* once it has ended; no message goes with it */
    cbt_volume *late; /* whose gate did not drain */
    uint64_t deadline;
    uint64_t closed_at;
    uint64_t drained_ns; /* how long the gates were closed before it last retreated */
};

/* Declares `member`. */
#define EACH_MEMBER(cut)                                                                           \
    for (struct member *member = (cut)->members.items,                                             \
                       *member_end = member ? member + (cut)->members.count : NULL;                \
         member != member_end; member++)

/* With `unattended` nobody is going to wait for it, and a writer at its gates may end it. */
void cut_begin(struct cut *cut, bool unattended);

/* Ends it if the open writes have, or past the deadline; with `wait`, one of the two. */
bool cut_try(struct cut *cut, bool wait);

/* Opens the gates again, unless it has ended. */
bool cut_retreat(struct cut *cut);

void cut_nudge(cbt_volume *volume);
void cut_remove_barriers(struct cut *cut);

#endif
