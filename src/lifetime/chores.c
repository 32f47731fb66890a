#include "lifetime/chores.h"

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
#include "track/layer.h"

#include <stdlib.h>

#define PRUNE_INTERVAL (60 * NS_PER_S)
#define WATCH_INTERVAL NS_PER_S
#define RETRY_MS 2000

/* Each of these does one bounded piece, and sets *more if it is not done. */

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
    struct saved_error folding;
    bool fold = whole(volume)->compact_cursor == 1 && intent_log_get_stats(log).has_marks;
    error_save(&folding, fold ? intent_log_fold_synced(log) : 0);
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
    return error_restore(&folding);
}

static int collect_copies(cbt_volume *volume, bool *more)
{
    return cow_collect(volume_cow(volume), more);
}

static int prune(cbt_volume *volume, bool *more)
{
    if (whole(volume)->prune_due)
        TRY(history_prune(volume, wall_ns() - (int64_t)volume->store->retention_ns, false, more));
    whole(volume)->prune_due = *more;
    return 0;
}

static int (*const chores[])(cbt_volume *, bool *) = {settle, collect_copies, compact, prune};

static void schedule(cbt_store *store, bool everything)
{
    uint64_t now = monotonic_ns();
    bool age = everything || now >= whole_store(store)->age_at;
    bool watch = store_track(store)->widened && now >= whole_store(store)->watch_at;
    bool prune_now = everything || now >= whole_store(store)->prune_at;
    enum ageing ageing = everything ? AGE_FULLY : age ? AGE_TICK : AGE_WATCH;
    for (size_t i = 0; (age || watch || prune_now) && i < store_volume_count(store); i++) {
        cbt_volume *volume = store_volume_at(store, i);
        if ((age || watch) && turn_is_free(volume, false) &&
            tracker_is_started(volume_tracker(volume)))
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
        if (turn_is_free(volume, false))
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

static bool has_versions_due(cbt_volume *volume)
{
    return volume->mode == CBT_MODE_VERSIONED && volume_device(volume) &&
           whole(volume)->device_epoch != barriers_epoch(volume_barriers(volume));
}

static int collect_versions(cbt_volume *volume)
{
    uint64_t epoch = barriers_epoch(volume_barriers(volume));
    cbt_context context;
    bool more = false;
    /* The device's pass may have gone by versions before a barrier went; then it gets another. */
    whole(volume)->device_pass = whole(volume)->device_pass ? whole(volume)->device_pass : epoch;
    int rc = volume_copy_context(volume, &context);
    if (!rc) {
        turn_pause(volume);
        rc = turn_resume(volume, device_collect(volume_device(volume), &context, &more));
        free((void *)context.barriers);
    }
    whole(volume)->device_retry_at = rc ? deadline_after(RETRY_MS) : 0;
    if (!rc && !more) {
        whole(volume)->device_epoch = whole(volume)->device_pass;
        whole(volume)->device_pass = 0;
    }
    return volume_result(volume, rc);
}

/* The next volume whose device should collect now. It lowers *due to a retry that is later. */
static cbt_volume *find_versions_due(cbt_store *store, uint64_t *due)
{
    uint64_t now = monotonic_ns();
    for (size_t i = 0; i < store_volume_count(store); i++, whole_store(store)->next_device++) {
        cbt_volume *volume =
            store_volume_at(store, whole_store(store)->next_device % store_volume_count(store));
        if (volume->mode != CBT_MODE_VERSIONED || !turn_is_free(volume, true) ||
            !has_versions_due(volume))
            continue;
        if (whole(volume)->device_retry_at <= now)
            return volume;
        *due = MIN(*due, whole(volume)->device_retry_at);
    }
    return NULL;
}

int chores_step(cbt_store *store, uint64_t *due, bool *device_work)
{
    struct whole_store *times = whole_store(store);
    bool more = false;
    *due = async_advance(store, device_work);
    *device_work |= find_versions_due(store, due) != NULL;
    arena_reserve_ahead(store_track(store)->arena);
    schedule(store, false);
    int rc = do_chores(store, &more);
    uint64_t next = MIN(times->age_at, times->prune_at);
    if (store_track(store)->widened)
        next = MIN(next, times->watch_at);
    next = rc ? deadline_after(RETRY_MS) : more ? 0 : next;
    *due = MIN(*due, next);
    return rc;
}

int chores_device_step(cbt_store *store)
{
    uint64_t due = NO_DEADLINE;
    cbt_volume *volume = async_finish(store) ? NULL : find_versions_due(store, &due);
    if (!volume)
        return 0;
    whole_store(store)->next_device++;
    /* Once for the other devices, which must not wait for this one, and once for its next piece. */
    events_want_work(store->events);
    int rc = collect_versions(volume);
    if (has_versions_due(volume))
        events_want_work(store->events);
    return rc;
}

/* Those that wait for open writes go back to their start. */
static void finish_creations(cbt_store *store)
{
    for (bool again = true; again;) {
        bool unfinished;
        async_advance(store, &unfinished);
        again = async_finish(store);
        for (size_t i = 0; !unfinished && i < store_volume_count(store); i++) {
            uint64_t commits = meta_get_stats(store->meta).commits;
            while (i < store_volume_count(store) && control_await(store_volume_at(store, i)))
                again |= meta_get_stats(store->meta).commits != commits;
        }
    }
}

int chores_finish(cbt_store *store)
{
    finish_creations(store);
    for (size_t i = 0; i < store_volume_count(store);) {
        cbt_volume *volume = store_volume_at(store, i);
        if (control_await(volume))
            continue;
        if (has_versions_due(volume))
            TRY(collect_versions(volume));
        else
            i++;
    }
    schedule(store, true);
    for (bool more = true; more;)
        TRY(do_chores(store, &more));
    return intent_log_fold(store_track(store)->log);
}
