#include "core/maintain.h"

#include "base/error.h"
#include "base/os.h"
#include "core/async.h"
#include "core/history.h"
#include "core/loss.h"
#include "core/prepare.h"
#include "device/device.h"
#include "track/layer.h"

#include <stdlib.h>

#define PRUNE_INTERVAL (60 * NS_PER_S)
#define WATCH_INTERVAL NS_PER_S
#define RETRY_MS 2000
#define BUSY_MS 10

/* Each of these does one bounded piece, under control, and sets *more if it is not done. */

static int settle(cbt_volume *volume, bool *more)
{
    if (volume->settle_due && tracker_is_started(&volume->tracker))
        TRY(tracker_settle(&volume->tracker, more));
    volume->settle_due = *more;
    return 0;
}

static int compact(cbt_volume *volume, bool *more)
{
    const struct catalog *catalog = &volume->catalog;
    if (volume->unfinished == CBT_UNFINISHED_IMPORT)
        return 0;
    /* Marks that were folded later would bring back layers that are joined or dropped now. */
    struct intent_log *log = volume->store->track.log;
    if (volume->compact_due && intent_log_get_stats(log).has_marks)
        TRY(intent_log_fold_synced(log));
    if (atomic_exchange(&volume->compact_due, false))
        volume->compact_cursor = 1;
    if (!volume->compact_cursor)
        return 0;
    uint64_t *ids = calloc(catalog_count(catalog) + 1, sizeof *ids);
    if (!ids)
        return fail_memory();
    struct layer_bounds bounds = {ids, 0, volume->record.flags & VOLUME_EMPTY};
    for (size_t i = 0; i < catalog_count(catalog); i++)
        if (catalog_at(catalog, i)->type != CBT_CHECKPOINT_LIGHT)
            ids[bounds.count++] = catalog_at(catalog, i)->commit_id;

    uint64_t cursor = volume->compact_cursor;
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    *more = layers_compact(&txn, volume->number, &bounds, &cursor);
    free(ids);
    TRY(txn_finish(&txn));
    volume->compact_cursor = *more ? cursor : 0;
    return 0;
}

static int collect_copies(cbt_volume *volume, bool *more)
{
    return cow_collect(&volume->cow, more);
}

static int collect_versions(cbt_volume *volume, bool *more)
{
    uint64_t epoch = barriers_epoch(&volume->barriers);
    cbt_context context;
    if (volume->mode != CBT_MODE_VERSIONED || !volume->device || volume->device_epoch == epoch)
        return 0;
    /* The device's pass may have gone by versions before a barrier went; then it gets another. */
    volume->device_pass = volume->device_pass ? volume->device_pass : epoch;
    TRY(volume_copy_context(volume, &context));
    int rc = device_collect(volume->device, &context, more);
    free((void *)context.barriers);
    if (!rc && !*more) {
        volume->device_epoch = volume->device_pass;
        volume->device_pass = 0;
        *more = volume->device_epoch != epoch;
    }
    return rc;
}

static int prune(cbt_volume *volume, bool *more)
{
    if (volume->prune_due)
        TRY(history_prune(volume, wall_ns() - (int64_t)volume->store->retention_ns, more));
    volume->prune_due = *more;
    return 0;
}

static int (*const chores[])(cbt_volume *, bool *) = {settle, collect_copies, collect_versions,
                                                      compact, prune};

static void schedule(cbt_store *store, bool everything)
{
    uint64_t now = monotonic_ns();
    bool age = everything || now >= store->age_at;
    bool watch = store->track.widened && now >= store->watch_at;
    bool prune_now = everything || now >= store->prune_at;
    enum ageing ageing = everything ? AGE_FULLY : age ? AGE_TICK : AGE_WATCH;
    for (size_t i = 0; (age || watch || prune_now) && i < store->volumes.count; i++) {
        cbt_volume *volume = store_volume_at(store, i);
        if ((age || watch) && tracker_is_started(&volume->tracker))
            volume->settle_due |= tracker_age(&volume->tracker, ageing);
        volume->prune_due |= prune_now;
    }
    store->tidy_due |= age;
    if (watch)
        store->watch_at = now + WATCH_INTERVAL;
    if (age)
        meta_expect(store->track.meta, arena_bytes(store->track.arena));
    if (age)
        store->age_at = now + store->settle_ns;
    if (prune_now)
        store->prune_at = now + MIN(PRUNE_INTERVAL, store->retention_ns);
}

/*
 * Goes round the chores of all volumes until one has more to do, fails or commits, and starts after
 * that one the next time, so that none can starve the others.
 */
static int do_volume_chores(cbt_store *store, bool *more)
{
    size_t total = store->volumes.count * COUNT_OF(chores);
    uint64_t commits = meta_get_stats(store->track.meta).commits;
    for (size_t i = 0; i < total && !*more; i++) {
        size_t turn = store->next_visit++ % total;
        cbt_volume *volume = store_volume_at(store, turn / COUNT_OF(chores));
        TRY(volume_result(volume, chores[turn % COUNT_OF(chores)](volume, more)));
        *more |= meta_get_stats(store->track.meta).commits != commits;
    }
    return 0;
}

static int do_chores(cbt_store *store, bool *more)
{
    *more = false;
    int rc = loss_honour_doubt(store);
    /* If this fails, it is tried again when the ring is full. */
    if (!rc && journal_is_half_full(store->cow.journal))
        journal_fold(store->cow.journal);
    if (!rc)
        rc = do_volume_chores(store, more);
    if (!rc) {
        rc = intent_log_tidy(store->track.log, store->tidy_due);
        store->tidy_due = false;
    }
    if (rc || !*more)
        *more = pool_trim(store->cow.pool);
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
    uint64_t next = MIN(store->age_at, store->prune_at);
    if (store->track.widened)
        next = MIN(next, store->watch_at);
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
    TRY(intent_log_fold(store->track.log));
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
        pthread_mutex_lock(&store->control);
        rc = control_leave(store, finish_everything(store, &due));
        /* Afterwards, or settling would undo it and the write be refused for ever. */
        prepare_queued(store);
    } else if (!store->threaded && !pthread_mutex_trylock(&store->control)) {
        rc = control_leave(store, step(store, &due));
    } else if (store->threaded) {
        due = deadline_after(store->settle_ns / NS_PER_MS);
    }
    uint64_t now = monotonic_ns();
    if (wait_ms)
        *wait_ms = due ? (uint32_t)MIN((due - MIN(due, now)) / NS_PER_MS + 1, INT32_MAX) : 0;
    return rc;
}

static void *run_chores(void *argument)
{
    cbt_store *store = argument;
    for (uint64_t seen = 0, due; !store->stopping;) {
        pthread_mutex_lock(&store->control);
        int rc = control_leave(store, step(store, &due));
        if (rc) {
            cbt_event event;
            event_describe(&event, CBT_EVENT_ERROR, rc, NULL, NULL);
            events_post(store->track.events, &event);
        }
        /* Even with more to do it pauses, or a control call could wait for all of it. */
        events_wait_for_work(store->track.events, &seen, due ? due : monotonic_ns() + 100000);
    }
    return NULL;
}

/* A thread of its own, so that these writes do not wait behind a flush or a collection. */
static void *run_preparations(void *argument)
{
    cbt_store *store = argument;
    for (uint64_t seen = 0; !store->stopping;) {
        prepare_queued(store);
        events_wait_for_work(store->track.events, &seen, NO_DEADLINE);
    }
    return NULL;
}

int maintain_start(cbt_store *store)
{
    void *(*const jobs[])(void *) = {run_chores, run_preparations};
    store->age_at = monotonic_ns() + store->settle_ns;
    for (; store->threaded && store->thread_count < COUNT_OF(jobs); store->thread_count++) {
        int rc =
            thread_start(&store->threads[store->thread_count], jobs[store->thread_count], store);
        if (rc) {
            maintain_stop(store);
            return rc;
        }
    }
    return 0;
}

void maintain_stop(cbt_store *store)
{
    store->stopping = true;
    events_want_work(store->track.events);
    while (store->thread_count)
        pthread_join(store->threads[--store->thread_count], NULL);
}
