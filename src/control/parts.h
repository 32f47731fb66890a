/* What a store has for control calls. Only this folder touches the fields. */
#ifndef CBT_CONTROL_PARTS_H
#define CBT_CONTROL_PARTS_H

#include "live/parts.h"

struct control_store {
    struct live_store live;
    pthread_mutex_t lock;
    pthread_mutex_t queue_lock; /* a leaf, for the list */
    struct creation *creations; /* the first one may be part way, and changes under `lock` */
};

#define CONTROL_STORE_INIT                                                                         \
    {                                                                                              \
        .lock = PTHREAD_MUTEX_INITIALIZER, .queue_lock = PTHREAD_MUTEX_INITIALIZER                 \
    }

static inline struct control_store *control(const cbt_store *store)
{
    return (struct control_store *)store;
}

#endif
