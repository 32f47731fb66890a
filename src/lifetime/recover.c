/*
 * Every step here can be repeated. What the last run left (its live maps, intent and journal) is
 * given up only by the one commit that starts the new run.
 */
#include "lifetime/recover.h"

#include "base/error.h"
#include "base/guid.h"
#include "catalog/realm.h"
#include "cow/upkeep.h"
#include "lifetime/parts.h"
#include "lifetime/volumes.h"
#include "live/loss.h"
#include "track/intent_record.h"
#include "track/layer.h"

#include <errno.h>
#include <sys/stat.h>

struct recovery {
    cbt_store *store;
    struct state_record state;
    struct arena_identity identity; /* of the last run */
    uint64_t transaction;           /* the metadata's, as it was found */
    uint64_t newest;                /* commit id of any checkpoint */
    struct radix volumes;           /* by number */
    struct arena_remains arena;
    struct journal_remains journal;
    struct intent_remains intent;
    struct txn txn;
};

static uint64_t run_tag(const cbt_guid *nonce)
{
    return load_u64(nonce->bytes);
}

/* The live maps have seen commits that the metadata lacks: someone put back an older copy. */
static bool metadata_is_stale(const struct recovery *job)
{
    return job->arena.found && job->arena.transaction > job->transaction;
}

static bool maps_are_exact(const struct recovery *job)
{
    return job->arena.found && job->arena.complete && !metadata_is_stale(job);
}

static int load(struct recovery *job)
{
    cbt_store *store = job->store;
    struct stat status;
    if (fstat(whole_store(store)->directory, &status))
        return fail_errno(errno, "cannot examine its directory");
    job->state = state_get(store_track(store)->state);
    job->transaction = meta_get_stats(store->meta).transaction;

    txn_begin_read(store->meta, &job->txn);
    store_record_get(&job->txn, store_record(store));
    realms_load(store, &job->txn);
    volumes_load(store, &job->txn);
    TRY(txn_end(&job->txn));
    if (!guid_equal(&store_record(store)->guid, &job->state.store))
        return fail(CBT_E_CORRUPT,
                    "the files '" STATE_FILE "' and '" META_FILE "' are from different stores");
    job->identity = (struct arena_identity){store_record(store)->guid, status.st_dev, status.st_ino,
                                            store_record(store)->run, store_record(store)->nonce};
    for (size_t i = 0; i < store_volume_count(store); i++) {
        cbt_volume *volume = store_volume_at(store, i);
        job->newest = MAX(job->newest, checkpoints_newest(volume_checkpoints(volume)));
        TRY(radix_set(&job->volumes, volume->number, volume));
    }
    return 0;
}

static int open_pool(struct recovery *job)
{
    cbt_store *store = job->store;
    bool intact;
    TRY(pool_check(whole_store(store)->directory, &store_record(store)->guid, &intact));
    /* A closed store's journal is empty, and each of its chunks is checked when it is read. */
    if (!intact && store_record(store)->open)
        TRY(loss_apply(store, &(struct loss){.through = job->newest,
                                             .reason = fail(CBT_E_CORRUPT, "the file '" POOL_FILE
                                                                           "' was damaged")}));
    if (!intact)
        TRY(pool_format(whole_store(store)->directory, &store_record(store)->guid));
    return pool_open(whole_store(store)->directory, &store_record(store)->guid, store->meta,
                     store->events, whole_store(store)->threaded, &store_cow(store)->pool);
}

/* A pool that cannot be read costs the checkpoints their data, and never keeps the disks closed. */
static int read_journal(struct recovery *job)
{
    cbt_store *store = job->store;
    int rc =
        journal_recover(store_cow(store)->pool, store->meta, run_tag(&store_record(store)->nonce),
                        job->arena.journal, &job->journal);
    if (!rc || rc == CBT_E_NO_MEMORY)
        return rc;
    job->journal.entries.count = 0;
    return loss_apply(store, &(struct loss){.through = job->newest, .reason = rc});
}

static int save_tile(void *user, const struct tile_label *label, const struct tile *tile)
{
    struct recovery *job = user;
    cbt_volume *volume = radix_get(&job->volumes, label->volume);
    if (volume && volume_needs_history(volume)) {
        txn_yield(&job->txn);
        layer_add_tile(&job->txn, label->volume, label->layer, label->key, tile);
    }
    return job->txn.rc;
}

static int save_live_maps(struct recovery *job)
{
    cbt_store *store = job->store;
    txn_begin(store->meta, &job->txn);
    txn_check(&job->txn, arena_recover(&whole_store(store)->runtime, &job->identity, save_tile, job,
                                       &job->arena));
    whole_store(store)->recovery =
        maps_are_exact(job) ? CBT_RECOVERY_EXACT : CBT_RECOVERY_POWER_LOSS;
    return txn_finish(&job->txn);
}

/* With every live map saved, the log has nothing to add. */
static int save_intent(struct recovery *job)
{
    cbt_store *store = job->store;
    int rc = maps_are_exact(job)
                 ? 0
                 : intent_log_read(whole_store(store)->directory, store->meta,
                                   &store_record(store)->guid, run_tag(&store_record(store)->nonce),
                                   &job->intent);
    if (rc == CBT_E_NO_MEMORY)
        return rc;
    if (rc) {
        TRY(state_doubt_intent(store_track(store)->state));
        job->state.intent_lost = true;
    }
    struct intent_entry *entry = job->intent.entries.items;
    for (size_t i = 0; i < job->intent.entries.count; i++, entry++)
        if (!radix_get(&job->volumes, entry->volume))
            entry->volume = 0;
    txn_begin(store->meta, &job->txn);
    intent_log_retire(&job->txn, &job->intent);
    for (size_t i = 0; maps_are_exact(job) && i < store_volume_count(store); i++)
        intent_record_erase(&job->txn, store_volume_at(store, i)->number);
    return txn_finish(&job->txn);
}

static int drop_doubtful_data(struct recovery *job)
{
    cbt_store *store = job->store;
    struct loss loss = {.through = job->state.data_lost_through};
    if (loss.through) {
        loss.reason = fail(CBT_E_IO, "the difference storage failed in an earlier run");
        TRY(loss_apply(store, &loss));
    }
    if (!store_record(store)->open)
        return 0;
    loss = (struct loss){.through = job->newest, .only_in_use = !metadata_is_stale(job)};
    if (!job->arena.found) {
        loss.only_transient = true;
        loss.reason = fail(CBT_E_IO, "transient data does not survive a power loss");
    } else if (metadata_is_stale(job) || job->journal.has_gap) {
        loss.reason = fail(CBT_E_CORRUPT, "the store's files lack writes that were made to them");
    }
    return loss.reason ? loss_apply(store, &loss) : 0;
}

/* Adds to the open diff whatever the volume's lost marks could have been. */
static void widen(struct recovery *job, cbt_volume *volume)
{
    uint64_t layer = commit_ids_current(store_ids(job->store));
    bool in_use = volume_record(volume)->flags & VOLUME_IN_USE;
    if (maps_are_exact(job) || !volume_needs_history(volume))
        return;
    if (metadata_is_stale(job) || (in_use && job->state.intent_lost))
        layer_add_flags(&job->txn, volume->number, layer, LAYER_EVERYTHING);
    else if (in_use)
        intent_record_recover(&job->txn, volume->number,
                              checkpoints_newest(volume_checkpoints(volume)), layer);
}

static void retire_last_run(struct recovery *job)
{
    cbt_store *store = job->store;
    for (size_t i = 0; i < store_volume_count(store); i++) {
        cbt_volume *volume = store_volume_at(store, i);
        if (volume_record(volume)->flags & VOLUME_IN_USE) {
            struct volume_record record = *volume_record(volume);
            record.flags &= ~VOLUME_IN_USE;
            volume_adopt_record(volume, &record);
            volume_record_put(&job->txn, volume->number, &record);
        }
        intent_record_erase(&job->txn, volume->number);
    }
    const struct journal_entry *entry = job->journal.entries.items;
    for (size_t i = 0; i < job->journal.entries.count; i++, entry++)
        if (radix_get(&job->volumes, entry->volume))
            copy_put(&job->txn, entry->volume, &entry->copy);
}

static int start_run(struct recovery *job)
{
    cbt_store *store = job->store;
    struct arena_identity identity = job->identity;
    identity.run++;
    TRY(guid_generate(&identity.nonce));
    TRY(arena_create(&whole_store(store)->runtime, &identity, store->events,
                     &store_track(store)->arena));

    txn_begin(store->meta, &job->txn);
    commit_ids_open(store_ids(store), &job->txn);
    /* This may yield, so it comes before anything is given up. */
    for (size_t i = 0; i < store_volume_count(store); i++)
        widen(job, store_volume_at(store, i));
    retire_last_run(job);
    txn_check(&job->txn, journal_start(store_cow(store)->pool, store_track(store)->arena, &job->txn,
                                       run_tag(&identity.nonce), &store_cow(store)->journal));
    txn_check(&job->txn,
              intent_log_start(whole_store(store)->directory, &job->txn, store_track(store)->state,
                               &store_record(store)->guid, run_tag(&identity.nonce), store->events,
                               &store_track(store)->log));
    store_record(store)->run = identity.run;
    store_record(store)->nonce = identity.nonce;
    store_record(store)->open = true;
    store_record_put(&job->txn, store_record(store));
    loss_commit_pending(store, &job->txn);
    TRY(txn_end(&job->txn));
    arena_remove(&whole_store(store)->runtime, &job->identity);
    if (job->state.intent_lost)
        state_recovered(store_track(store)->state);
    return 0;
}

static int load_copies(struct recovery *job)
{
    cbt_store *store = job->store;
    txn_begin_read(store->meta, &job->txn);
    for (size_t i = 0; i < store_volume_count(store); i++)
        cow_load_shelf(volume_cow(store_volume_at(store, i)), &job->txn);
    TRY(txn_end(&job->txn));
    segment_file_trim(&store_cow(store)->segments);
    for (size_t i = 0; i < store_volume_count(store); i++)
        TRY(cow_load_copies(volume_cow(store_volume_at(store, i))));
    pool_trim_unclaimed(store_cow(store)->pool);
    return 0;
}

static int recover(struct recovery *job)
{
    TRY(load(job));
    TRY(state_unseal(store_track(job->store)->state));
    TRY(open_pool(job));
    if (store_record(job->store)->open) {
        TRY(save_live_maps(job));
        TRY(save_intent(job));
        TRY(read_journal(job));
    }
    TRY(drop_doubtful_data(job));
    TRY(start_run(job));
    return load_copies(job);
}

static void keep(void *volume)
{
    (void)volume;
}

int store_recover(cbt_store *store)
{
    struct recovery job = {.store = store};
    int rc = recover(&job);
    radix_clear(&job.volumes, keep);
    array_free(&job.journal.entries);
    array_free(&job.intent.entries);
    return rc;
}
