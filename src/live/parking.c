/*
 * A worker takes as many writes as it can copy for in about the time of a sync. So on a fast device
 * one worker takes all and syncs once, and on a slow one each has a worker and its read overlaps.
 */
#include "live/parking.h"

#include "base/error.h"
#include "live/prepare.h"

#include <stdlib.h>

#define WORKERS_MAX 16U      /* at one volume */
#define WORKERS_WHEN_FAST 2U /* one copies while one syncs; more only make the batches smaller */
#define BATCH_NS NS_PER_MS
#define SPEED_TRUSTED_NS                                                                           \
    (5 * NS_PER_MS) /* after a pause, the reads may no longer be cached ones                       \
                     */

/* How many writes a worker should take now. */
static uint32_t batch_size(cbt_volume *volume)
{
    const struct parking *parking = &live(volume)->parking;
    if (!volume_is_guarded(volume))
        return PARKED_MAX;
    return monotonic_ns() < parking->batch_until ? MAX(parking->batch, 1) : 1;
}

static bool has_room_for_worker(cbt_volume *volume, bool spare)
{
    const struct parking *parking = &live(volume)->parking;
    uint32_t most = !spare                              ? 1
                    : batch_size(volume) >= WORKERS_MAX ? WORKERS_WHEN_FAST
                                                        : WORKERS_MAX;
    return !parking->shut && parking->workers < most;
}

static void enlist(cbt_volume *volume)
{
    struct parking *parking = &live(volume)->parking;
    if (parking->listed)
        return;
    cbt_volume **link = &live_store(volume->store)->waiting;
    while (*link)
        link = &live(*link)->parking.next;
    *link = volume;
    parking->next = NULL;
    parking->listed = true;
}

static void delist(cbt_volume **link)
{
    struct parking *parking = &live(*link)->parking;
    *link = parking->next;
    parking->listed = false;
}

static uint32_t index_of(const struct parking *parking, struct run blocks)
{
    uint32_t i = 0;
    while (i < parking->count &&
           (parking->runs[i].start != blocks.start || parking->runs[i].end != blocks.end))
        i++;
    return i;
}

/* Hosts retry all their writes at each event. One that does not fit is asked for again like that.
 */
static bool park(cbt_volume *volume, struct run blocks)
{
    struct parking *parking = &live(volume)->parking;
    if (parking->count == PARKED_MAX || index_of(parking, blocks) < parking->count)
        return false;
    parking->runs[parking->count++] = blocks;
    bool first = !parking->listed;
    enlist(volume);
    return first && has_room_for_worker(volume, true);
}

int parking_admit(cbt_volume *volume, struct run blocks)
{
    struct live_store *store = live_store(volume->store);
    if (volume_is_prepared(volume, blocks))
        return 0;
    int rc = atomic_exchange(&live(volume)->prepare_error, 0);
    if (rc)
        return fail(rc, "the store cannot be written (%s), so a write cannot be tracked",
                    cbt_error_name(rc));
    mutex_lock_soon(&store->parking_lock);
    bool call = park(volume, blocks);
    pthread_mutex_unlock(&store->parking_lock);
    if (call)
        events_want_worker(volume->store->events);
    return CBT_E_AGAIN;
}

static int by_start(const void *a, const void *b)
{
    const struct run *left = a;
    const struct run *right = b;
    return (left->start > right->start) - (left->start < right->start);
}

struct batch {
    cbt_volume *volume;
    uint32_t count;
    struct run runs[PARKED_MAX];
    struct cow_pace pace;
};

/* Inside the gate. The volume may have shrunk since they were parked. */
static int prepare_batch(struct batch *batch)
{
    cbt_volume *volume = batch->volume;
    uint64_t end = units_for(volume_size(volume), volume->block_shift);
    struct run runs[PARKED_MAX];
    size_t merged = 0;
    qsort(batch->runs, batch->count, sizeof *runs, by_start);
    for (size_t i = 0; i < batch->count && batch->runs[i].start < end; i++) {
        struct run run = {batch->runs[i].start, MIN(batch->runs[i].end, end)};
        if (merged && run.start <= runs[merged - 1].end)
            run_include(&runs[merged - 1], run);
        else
            runs[merged++] = run;
    }
    TRY(tracker_cover(volume_tracker(volume), runs, merged));
    for (size_t i = 0; i < merged; i++)
        TRY(tracker_make_tiles(volume_tracker(volume), runs[i], false));
    return merged ? volume_preserve(volume, runs, merged, true, &batch->pace) : 0;
}

static cbt_volume **find_work(struct live_store *store, bool spare)
{
    cbt_volume **link = &store->waiting;
    while (*link && !has_room_for_worker(*link, spare))
        link = &live(*link)->parking.next;
    return link;
}

/* Returns whether another worker would find something too. */
static bool take(struct live_store *store, bool spare, struct batch *batch)
{
    cbt_volume **link = find_work(store, spare);
    batch->volume = *link;
    if (!*link)
        return false;
    struct parking *parking = &live(*link)->parking;
    delist(link);
    uint32_t most = batch_size(batch->volume);
    batch->count = MIN(parking->count - parking->taken, most);
    memcpy(batch->runs, parking->runs + parking->taken, batch->count * sizeof *batch->runs);
    parking->taken += batch->count;
    parking->workers++;
    if (parking->taken < parking->count)
        enlist(batch->volume);
    return *find_work(store, spare) != NULL;
}

/* What the batch had no time for is parked again when it is retried. */
static void hand_back(const struct batch *batch)
{
    struct parking *parking = &live(batch->volume)->parking;
    for (uint32_t i = 0; i < batch->count; i++) {
        uint32_t at = index_of(parking, batch->runs[i]);
        memmove(parking->runs + at, parking->runs + at + 1,
                (--parking->count - at) * sizeof *parking->runs);
    }
    parking->taken -= batch->count;
    parking->workers--;
    uint64_t each = batch->pace.ns / MAX(batch->pace.done, 1);
    parking->batch = (uint32_t)MIN(BATCH_NS / 2 / MAX(each, 1), PARKED_MAX);
    parking->batch_until = batch->pace.done ? monotonic_ns() + SPEED_TRUSTED_NS : 0;
}

bool parking_work(cbt_store *handle, bool spare)
{
    struct live_store *store = live_store(handle);
    struct batch batch;
    pthread_mutex_lock(&store->parking_lock);
    bool more = take(store, spare, &batch);
    pthread_mutex_unlock(&store->parking_lock);
    if (!batch.volume)
        return false;
    if (more)
        events_want_worker(handle->events);

    batch.pace = (struct cow_pace){.limit_ns = 2 * BATCH_NS};
    struct gate_pass pass;
    /* At a closed gate the retry is refused again, and then hears of the opening. */
    if (gate_enter(volume_gate(batch.volume), &pass)) {
        if (!volume_refusal(batch.volume))
            live(batch.volume)->prepare_error = prepare_batch(&batch);
        gate_cancel(volume_gate(batch.volume), pass);
    }

    pthread_mutex_lock(&store->parking_lock);
    hand_back(&batch);
    more = store->waiting != NULL;
    pthread_cond_broadcast(&store->worker_left);
    pthread_mutex_unlock(&store->parking_lock);
    events_writable(handle->events);
    if (more)
        events_want_worker(handle->events);
    return true;
}

int parking_shut(cbt_volume *volume)
{
    struct live_store *store = live_store(volume->store);
    struct parking *parking = &live(volume)->parking;
    pthread_mutex_lock(&store->parking_lock);
    parking->shut = true;
    while (parking->workers)
        pthread_cond_wait(&store->worker_left, &store->parking_lock);
    volume_refuse(volume, REFUSE_CLOSED, REFUSE_CLOSED);
    bool open = gate_count(volume_gate(volume)).open != 0;
    volume_refuse(volume, REFUSE_CLOSED, open ? 0 : REFUSE_CLOSED);
    cbt_volume **link = &store->waiting;
    while (*link && *link != volume)
        link = &live(*link)->parking.next;
    bool parked = *link != NULL;
    if (parked)
        delist(link);
    parking->count = 0;
    parking->shut = false;
    pthread_mutex_unlock(&store->parking_lock);
    if (parked)
        events_writable(volume->store->events);
    return open ? fail(CBT_E_BUSY, "a write is still open") : 0;
}
