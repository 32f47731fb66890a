/* A store and a volume in full. Only this folder touches the fields. */
#ifndef CBT_LIFETIME_PARTS_H
#define CBT_LIFETIME_PARTS_H

#include "control/parts.h"

#define WORKERS_DEFAULT 64U

/* The threads that do what may wait for a device: the library's, or the host's. See crew.c. */
struct crew {
    pthread_mutex_t lock; /* a leaf */
    uint32_t limit;       /* as the host gave it */
    uint32_t working;
    bool stopping;
    struct array threads; /* of pthread_t */
    atomic_uint devices;  /* volumes that are open with one */
};

struct whole_store {
    struct control_store control;

    /* Fixed once it is open. */
    struct arena_home runtime;
    int directory; /* these two hold the locks on the store */
    int lock_file;
    bool threaded;
    uint32_t recovery;
    uint64_t settle_ns;

    /* See chores.c. Under control. */
    uint64_t age_at;
    uint64_t watch_at;
    uint64_t prune_at;
    bool tidy_due;
    size_t next_visit;
    size_t next_device;

    /* See maintain.c. */
    struct crew crew;
    atomic_bool device_work; /* chores have left some for a worker */
    atomic_bool stopping;
    bool has_thread;
    pthread_t thread;
};

struct whole_volume {
    struct control_volume control;

    /* Background work that is due. Under control. */
    uint64_t compact_cursor; /* 0 between passes */
    uint64_t device_epoch;
    uint64_t device_pass;
    uint64_t device_retry_at;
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
