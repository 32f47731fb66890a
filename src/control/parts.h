/* What a store has for control calls. Only this folder touches the fields. */
#ifndef CBT_CONTROL_PARTS_H
#define CBT_CONTROL_PARTS_H

#include "live/parts.h"

struct control_store {
    struct live_store live;

    pthread_mutex_t lock; /* the control lock; see turns.h */
    pthread_cond_t turn_ended;
    unsigned waiting;     /* for a turn */
    unsigned woken;       /* and have not run since */
    bool passed_over;     /* background work has left something for when a turn ends */
    uint32_t cuts;        /* creations that have begun and not ended */
    uint64_t scans;       /* of `creations` */
    uint64_t realm_waits; /* that have ended, and one more */
    atomic_bool knocked;  /* background work has found the lock taken */

    pthread_mutex_t queue_lock; /* a leaf, for the list's links; only `lock` may take a job out */
    struct creation *creations; /* the asynchronous ones, in order */
};

/* Under the control lock. */
struct control_volume {
    struct live_volume live;
    bool taken;
    struct creation *creation; /* that has its turn, if any */
    uint64_t wanted_in_scan;   /* by a creation that could not begin */
    uint64_t wanted_in_wait;   /* by a call that waits for all of a realm */
};

static inline struct control_store *control_store(const cbt_store *store)
{
    return (struct control_store *)store;
}

static inline struct control_volume *control(const cbt_volume *volume)
{
    return (struct control_volume *)volume;
}

#endif
