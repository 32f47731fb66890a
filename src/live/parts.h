/* What a store and a volume have for the guest's I/O. Only this folder touches the fields. */
#ifndef CBT_LIVE_PARTS_H
#define CBT_LIVE_PARTS_H

#include "catalog/volume.h"
#include "cow/cow.h"
#include "gc/commit_ids.h"
#include "track/tracker.h"

#define PARKED_MAX 128U

/* CBT_NOWAIT writes that were turned away, oldest first. See parking.c. */
struct parking {
    cbt_volume *next;
    bool listed;
    bool shut;
    uint32_t workers;
    uint32_t batch;       /* how many writes a worker takes at once */
    uint64_t batch_until; /* it is trusted */
    uint32_t count;
    uint32_t taken; /* the first ones */
    struct run runs[PARKED_MAX];
};

struct live_store {
    cbt_store handle;
    struct track_env track;
    struct cow_env cow;

    pthread_mutex_t cutting; /* see cut.c */
    struct commit_ids ids;

    pthread_mutex_t relief; /* see loss.c */
    _Atomic uint64_t losses;
    _Atomic uint64_t checkpoints_lost;
    _Atomic uint64_t doubt_honoured;

    pthread_mutex_t parking_lock; /* a leaf, for the next two and each volume's `parking` */
    pthread_cond_t worker_left;
    cbt_volume *waiting; /* a list of those with writes that nobody has taken */
};

struct live_volume {
    cbt_volume handle;

    /* These two change only at a drained gate. */
    _Atomic uint64_t size;
    _Atomic uint64_t commit_id;
    cbt_device *device; /* set under the catalog lock */
    struct barriers barriers;
    struct tracker tracker;
    struct cow cow;

    struct cut *cut;          /* one that nobody waits for; under `cutting` */
    unsigned visitors;        /* what keeps it from being removed; under `relief` */
    atomic_int prepare_error; /* for the next CBT_NOWAIT write that is not ready */
    atomic_bool compact_due;
    _Atomic uint64_t last_pause_ns;
    struct parking parking;
};

static inline struct live_store *live_store(const cbt_store *store)
{
    return (struct live_store *)store;
}

static inline struct live_volume *live(const cbt_volume *volume)
{
    return (struct live_volume *)volume;
}

/* What other folders may have of them. */
#define PART(type, name, handle, value)                                                            \
    static inline type name(const handle)                                                          \
    {                                                                                              \
        return value;                                                                              \
    }

PART(struct track_env *, store_track, cbt_store *store, &live_store(store)->track)
PART(struct cow_env *, store_cow, cbt_store *store, &live_store(store)->cow)
PART(struct commit_ids *, store_ids, cbt_store *store, &live_store(store)->ids)
PART(uint64_t, store_checkpoints_lost, cbt_store *store, live_store(store)->checkpoints_lost)
PART(struct tracker *, volume_tracker, cbt_volume *volume, &live(volume)->tracker)
PART(struct gate *, volume_gate, cbt_volume *volume, tracker_gate(&live(volume)->tracker))
PART(struct barriers *, volume_barriers, cbt_volume *volume, &live(volume)->barriers)
PART(struct cow *, volume_cow, cbt_volume *volume, &live(volume)->cow)
PART(cbt_device *, volume_device, cbt_volume *volume, live(volume)->device)
PART(uint64_t, volume_size, cbt_volume *volume, live(volume)->size)
PART(uint64_t, volume_commit_id, cbt_volume *volume, live(volume)->commit_id)
PART(uint64_t, volume_last_pause, cbt_volume *volume, live(volume)->last_pause_ns)

#endif
