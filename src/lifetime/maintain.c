#include "lifetime/maintain.h"

#include "base/error.h"
#include "base/os.h"
#include "catalog/history.h"
#include "catalog/unfinished.h"
#include "control/async.h"
#include "control/lock.h"
#include "cow/upkeep.h"
#include "device/device.h"
#include "lifetime/parts.h"
#include "live/disk.h"
#include "live/loss.h"
#include "live/prepare.h"
#include "track/layer.h"

#include <stdlib.h>

#define PRUNE_INTERVAL (60 * NS_PER_S)
#define WATCH_INTERVAL NS_PER_S
#define RETRY_MS 2000
#define BUSY_MS 10

/* Each of these does one bounded piece, under control, and sets *more if it is not done. */

static int settle(cbt_volume *volume, bool *more)
{
    if (whole(volume)->settle_due && tracker_is_started(volume_tracker(volume)))
        TRY(tracker_settle(volume_tracker(volume), more));
    whole(volume)->settle_due = *more;
    return 0;
}

static int compact(cbt_volume *volume, bool *more)
{
    const struct checkpoints *catalog = volume_checkpoints(volume);
    if (volume_unfinished(volume) == CBT_UNFINISHED_IMPORT)
        return 0;
    if (volume_set_compact_due(volume, false))
        whole(volume)->compact_cursor = 1;
    if (!whole(volume)->compact_cursor)
        return 0;
    /* Marks that are folded later bring back small layers. That is better than making no room. */
    struct intent_log *log = store_track(volume->store)->log;
    if (whole(volume)->compact_cursor == 1 && intent_log_get_stats(log).has_marks)
        intent_log_fold_synced(log);
    uint64_t *ids = calloc(checkpoints_count(catalog) + 1, sizeof *ids);
    if (!ids)
        return fail_memory();
    struct layer_bounds bounds = {ids, 0, volume_record(volume)->flags & VOLUME_EMPTY};
    for (size_t i = 0; i < checkpoints_count(catalog); i++)
        if (checkpoints_at(catalog, i)->type != CBT_CHECKPOINT_LIGHT)
            ids[bounds.count++] = checkpoints_at(catalog, i)->commit_id;

    uint64_t cursor = whole(volume)->compact_cursor;
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    *more = layers_compact(&txn, volume->number, &bounds, &cursor);
    free(ids);
    TRY(txn_finish(&txn));
    whole(volume)->compact_cursor = *more ? cursor : 0;
    return 0;
}

static int collect_copies(cbt_volume *volume, bool *more)
{
    return cow_collect(volume_cow(volume), more);
}

static int collect_versions(cbt_volume *volume, bool *more)
{
    uint64_t epoch = barriers_epoch(volume_barriers(volume));
    cbt_context context;
    if (volume->mode != CBT_MODE_VERSIONED || !volume_device(volume) ||
        whole(volume)->device_epoch == epoch)
        return 0;
    /* The device's pass may have gone by versions before a barrier went; then it gets another. */
    whole(volume)->device_pass = whole(volume)->device_pass ? whole(volume)->device_pass : epoch;
    TRY(volume_copy_context(volume, &context));
    int rc = device_collect(volume_device(volume), &context, more);
    free((void *)context.barriers);
    if (!rc && !*more) {
        whole(volume)->device_epoch = whole(volume)->device_pass;
        whole(volume)->device_pass = 0;
        *more = whole(volume)->device_epoch != epoch;
    }
    return rc;
}

static int prune(cbt_volume *volume, bool *more)
{
    if (whole(volume)->prune_due)
        TRY(history_prune(volume, wall_ns() - (int64_t)volume->store->retention_ns, false, more));
    whole(volume)->prune_due = *more;
    return 0;
}

static int (*const chores[])(cbt_volume *, bool *) = {settle, collect_copies, collect_versions,
                                                      compact, prune};

static void schedule(cbt_store *store, bool everything)
{
    uint64_t now = monotonic_ns();
    bool age = everything || now >= whole_store(store)->age_at;
    bool watch = store_track(store)->widened && now >= whole_store(store)->watch_at;
    bool prune_now = everything || now >= whole_store(store)->prune_at;
    enum ageing ageing = everything ? AGE_FULLY : age ? AGE_TICK : AGE_WATCH;
    for (size_t i = 0; (age || watch || prune_now) && i < store_volume_count(store); i++) {
        cbt_volume *volume = store_volume_at(store, i);
        if ((age || watch) && tracker_is_started(volume_tracker(volume)))
            whole(volume)->settle_due |= tracker_age(volume_tracker(volume), ageing);
        whole(volume)->prune_due |= prune_now;
    }
    whole_store(store)->tidy_due |= age;
    if (watch)
        whole_store(store)->watch_at = now + WATCH_INTERVAL;
    if (age)
        meta_expect(store->meta, arena_bytes(store_track(store)->arena));
    if (age)
        whole_store(store)->age_at = now + whole_store(store)->settle_ns;
    if (prune_now)
        whole_store(store)->prune_at = now + MIN(PRUNE_INTERVAL, store->retention_ns);
}

/*
 * Goes round the chores of all volumes until one has more to do, fails or commits, and starts after
 * that one the next time, so that none can starve the others.
 */
static int do_volume_chores(cbt_store *store, bool *more)
{
    size_t total = store_volume_count(store) * COUNT_OF(chores);
    uint64_t commits = meta_get_stats(store->meta).commits;
    for (size_t i = 0; i < total && !*more; i++) {
        size_t turn = whole_store(store)->next_visit++ % total;
        cbt_volume *volume = store_volume_at(store, turn / COUNT_OF(chores));
        TRY(volume_result(volume, chores[turn % COUNT_OF(chores)](volume, more)));
        *more |= meta_get_stats(store->meta).commits != commits;
    }
    return 0;
}

static int do_chores(cbt_store *store, bool *more)
{
    *more = false;
    int rc = loss_honour_doubt(store);
    /* If this fails, it is tried again when the ring is full. */
    if (!rc && journal_is_half_full(store_cow(store)->journal))
        journal_fold(store_cow(store)->journal);
    if (!rc)
        rc = do_volume_chores(store, more);
    if (!rc) {
        rc = intent_log_tidy(store_track(store)->log, whole_store(store)->tidy_due);
        whole_store(store)->tidy_due = false;
    }
    if (rc || !*more)
        *more = pool_trim(store_cow(store)->pool);
    return rc;
}

/* Under control. Sets *due to when it should be called again. */
static int step(cbt_store *store, uint64_t *due)
{
    *due = async_advance(store);
    if (*due != NO_DEADLINE)
        return 0;
    bool more;
    schedule(store, false);
    int rc = do_chores(store, &more);
    uint64_t next = MIN(whole_store(store)->age_at, whole_store(store)->prune_at);
    if (store_track(store)->widened)
        next = MIN(next, whole_store(store)->watch_at);
    *due = rc ? deadline_after(RETRY_MS) : more ? 0 : next;
    return rc;
}

static int finish_everything(cbt_store *store, uint64_t *due)
{
    while (!async_advance(store))
        continue;
    async_step_aside(store);
    schedule(store, true);
    for (bool more = true; more;)
        TRY(do_chores(store, &more));
    TRY(intent_log_fold(store_track(store)->log));
    return step(store, due);
}

int cbt_store_maintain(cbt_store *store, uint32_t flags, uint32_t *wait_ms)
{
    TRY(store_check(store));
    TRY(flags_check(flags, CBT_MAINTAIN_ALL, __func__));
    if (!(flags & CBT_MAINTAIN_ALL))
        prepare_queued(store);
    uint64_t due = deadline_after(BUSY_MS);
    int rc = 0;
    /* Whoever has control may be waiting for writes that only this thread can end. */
    if (flags & CBT_MAINTAIN_ALL) {
        control_enter_background(store, true);
        rc = control_leave(store, finish_everything(store, &due));
        /* Afterwards, or settling would undo it and the write be refused for ever. */
        prepare_queued(store);
    } else if (!whole_store(store)->threaded && control_enter_background(store, false)) {
        rc = control_leave(store, step(store, &due));
    } else if (whole_store(store)->threaded) {
        due = deadline_after(whole_store(store)->settle_ns / NS_PER_MS);
    }
    uint64_t now = monotonic_ns();
    if (wait_ms)
        *wait_ms = due ? (uint32_t)MIN((due - MIN(due, now)) / NS_PER_MS + 1, INT32_MAX) : 0;
    return rc;
}

static void *run_chores(void *argument)
{
    cbt_store *store = argument;
    for (uint64_t seen = 0, due; !whole_store(store)->stopping;) {
        control_enter_background(store, true);
        int rc = control_leave(store, step(store, &due));
        if (rc) {
            cbt_event event;
            event_describe(&event, CBT_EVENT_ERROR, rc, NULL, NULL);
            events_post(store->events, &event);
        }
        /* Even with more to do it pauses, or a control call could wait for all of it. */
        events_wait_for_work(store->events, &seen, due ? due : monotonic_ns() + 100000);
    }
    return NULL;
}

/* A thread of its own, so that these writes do not wait behind a flush or a collection. */
static void *run_preparations(void *argument)
{
    cbt_store *store = argument;
    for (uint64_t seen = 0; !whole_store(store)->stopping;) {
        prepare_queued(store);
        events_wait_for_work(store->events, &seen, NO_DEADLINE);
    }
    return NULL;
}

int maintain_start(cbt_store *store)
{
    void *(*const jobs[])(void *) = {run_chores, run_preparations};
    whole_store(store)->age_at = monotonic_ns() + whole_store(store)->settle_ns;
    for (; whole_store(store)->threaded && whole_store(store)->thread_count < COUNT_OF(jobs);
         whole_store(store)->thread_count++) {
        int rc = thread_start(&whole_store(store)->threads[whole_store(store)->thread_count],
                              jobs[whole_store(store)->thread_count], store);
        if (rc) {
            maintain_stop(store);
            return rc;
        }
    }
    return 0;
}

void maintain_stop(cbt_store *store)
{
    whole_store(store)->stopping = true;
    events_want_work(store->events);
    while (whole_store(store)->thread_count)
        pthread_join(whole_store(store)->threads[--whole_store(store)->thread_count], NULL);
}
