/* A store and a volume in full. Only this folder touches the fields. */
#ifndef CBT_LIFETIME_PARTS_H
#define CBT_LIFETIME_PARTS_H

#include "control/parts.h"

struct whole_store {
    struct control_store control;

    /* Fixed once it is open. */
    struct arena_home runtime;
    int directory; /* these two hold the locks on the store */
    int lock_file;
    bool threaded;
    uint32_t recovery;
    uint64_t settle_ns;

    /* See maintain.c. Under control. */
    uint64_t age_at;
    uint64_t watch_at;
    uint64_t prune_at;
    bool tidy_due;
    size_t next_visit;
    atomic_bool stopping;
    size_t thread_count;
    pthread_t threads[2];
};

struct whole_volume {
    struct live_volume live;

    /* Background work that is due. Under control. */
    uint64_t compact_cursor; /* 0 between passes */
    uint64_t device_epoch;
    uint64_t device_pass;
    bool settle_due;
    bool prune_due;
};

static inline struct whole_store *whole_store(const cbt_store *store)
{
    return (struct whole_store *)store;
}

static inline struct whole_volume *whole(const cbt_volume *volume)
{
    return (struct whole_volume *)volume;
}

#endif
