/* Taking units out of a cover through the log, without a commit. Under the intent's lock. */
#ifndef CBT_TRACK_RETIRE_H
#define CBT_TRACK_RETIRE_H

#include "track/intent.h"

/* For units that were just shut. Their marks are logged first, unless `maps` is NULL. */
int retire_units(struct intent *intent, const struct intent_maps *maps, struct run units);

/* Retires the least recently written until `size` are left, if writers let it. */
int retire_down_to(struct intent *intent, const struct intent_maps *maps, uint64_t size);

#endif
