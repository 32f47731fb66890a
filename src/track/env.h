/* What the trackers of a store share. */
#ifndef CBT_TRACK_ENV_H
#define CBT_TRACK_ENV_H

#include "bitmap/arena.h"
#include "track/intent_log.h"

struct track_env {
    struct meta *meta;
    struct state *state;
    struct arena *arena;
    struct events *events;
    struct intent_log *log;
    atomic_uint widened; /* volumes whose cover is past their allowance */
};

#endif
