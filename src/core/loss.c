/*
 * A loss allocates nothing of its own, as it must work when nothing else does. It flags its victims
 * as `doomed`, which the metadata's write lock guards.
 */
#include "core/loss.h"

#include "base/error.h"
#include "core/history.h"
#include "core/volume.h"

static bool is_target(const struct loss *loss, const cbt_volume *volume)
{
    if (loss->only_in_use && !(volume->record.flags & VOLUME_IN_USE))
        return false;
    return loss->volume ? volume == loss->volume : volume->mode == CBT_MODE_COPY_ON_WRITE;
}

/* An unfinished rollback has made its target's data durable, transient or not. */
static bool is_spared(const struct loss *loss, const cbt_volume *volume,
                      const struct checkpoint *checkpoint)
{
    return !checkpoint_has_data(checkpoint) || checkpoint->doomed ||
           (loss->only_transient && (!(checkpoint->flags & CBT_CHECKPOINT_TRANSIENT) ||
                                     checkpoint->commit_id == volume->rollback_target));
}

static void doom_siblings(cbt_store *store, const struct loss *loss,
                          const struct checkpoint *checkpoint)
{
    for (size_t i = 0; checkpoint->realm && i < store->volumes.count; i++) {
        const cbt_volume *volume = store_volume_at(store, i);
        struct checkpoint *sibling = catalog_find(&volume->catalog, checkpoint->id);
        if (sibling && sibling->commit_id == checkpoint->commit_id &&
            sibling->commit_id != volume->rollback_target && !is_spared(loss, volume, sibling))
            sibling->doomed = true;
    }
}

static void doom(cbt_store *store, const struct loss *loss)
{
    for (size_t v = 0; v < store->volumes.count; v++) {
        const cbt_volume *volume = store_volume_at(store, v);
        for (size_t i = 0; is_target(loss, volume) && i < catalog_count(&volume->catalog); i++) {
            struct checkpoint *checkpoint = catalog_at(&volume->catalog, i);
            if (checkpoint->commit_id > loss->through || is_spared(loss, volume, checkpoint))
                continue;
            checkpoint->doomed = true;
            doom_siblings(store, loss, checkpoint);
        }
    }
}

struct verdict {
    struct txn *txn;
    int reason;
    bool recorded;
};

static void each_checkpoint(cbt_store *store,
                            void (*act)(cbt_volume *, struct checkpoint *, const struct verdict *),
                            const struct verdict *verdict)
{
    for (size_t v = 0; v < store->volumes.count; v++) {
        cbt_volume *volume = store_volume_at(store, v);
        for (size_t i = 0; i < catalog_count(&volume->catalog); i++)
            act(volume, catalog_at(&volume->catalog, i), verdict);
    }
}

static void record(cbt_volume *volume, struct checkpoint *checkpoint, const struct verdict *verdict)
{
    checkpoint_put_dataless(verdict->txn, volume->number, checkpoint);
    history_add(verdict->txn, volume->number, CBT_HISTORY_DATA_LOST, checkpoint, verdict->reason);
}

static void record_doomed(cbt_volume *volume, struct checkpoint *checkpoint,
                          const struct verdict *verdict)
{
    if (checkpoint->doomed)
        record(volume, checkpoint, verdict);
}

static void record_unrecorded(cbt_volume *volume, struct checkpoint *checkpoint,
                              const struct verdict *verdict)
{
    if (checkpoint->unrecorded)
        record(volume, checkpoint, verdict);
}

static void note_recorded(cbt_volume *volume, struct checkpoint *checkpoint,
                          const struct verdict *verdict)
{
    (void)volume, (void)verdict;
    checkpoint->unrecorded = false;
}

static void reprieve(cbt_volume *volume, struct checkpoint *checkpoint,
                     const struct verdict *verdict)
{
    (void)volume, (void)verdict;
    checkpoint->doomed = false;
}

void loss_report(cbt_volume *volume, const struct checkpoint *checkpoint, int reason)
{
    cbt_event event;
    event_describe(&event, CBT_EVENT_DATA_LOST, reason, volume->name, checkpoint->id);
    atomic_fetch_add(&volume->store->checkpoints_lost, 1);
    events_post(volume->store->track.events, &event);
}

static void strip(cbt_volume *volume, struct checkpoint *checkpoint, const struct verdict *verdict)
{
    if (!checkpoint->doomed)
        return;
    checkpoint->doomed = false;
    checkpoint->unrecorded = !verdict->recorded;
    checkpoint_clear_data(checkpoint);
    barriers_revoke(&volume->barriers, checkpoint->commit_id, checkpoint->commit_id);
    loss_report(volume, checkpoint, verdict->reason);
}

/* Also reaches barriers that are no checkpoint's: the host's, and those still being created. */
static void revoke_rest(cbt_store *store, const struct loss *loss)
{
    for (size_t i = 0; !loss->only_transient && i < store->volumes.count; i++)
        if (is_target(loss, store_volume_at(store, i)))
            barriers_revoke(&store_volume_at(store, i)->barriers, 0, loss->through);
    atomic_fetch_add(&store->losses, 1);
}

int loss_apply(cbt_store *store, const struct loss *loss)
{
    const struct loss everywhere = {.through = loss->through};
    struct saved_error cause;
    struct txn txn;
    error_save(&cause, loss->reason);
    txn_begin(store->track.meta, &txn);
    struct verdict verdict = {&txn, loss->reason, false};
    catalog_lock(store);
    doom(store, loss);
    each_checkpoint(store, record_doomed, &verdict);
    catalog_unlock(store);
    int rc = txn_commit(&txn);
    verdict.recorded = !rc;
    /* The state file has room for one number, so it takes every volume's older data along. */
    if (rc && !loss->only_transient && !loss->only_in_use &&
        (!loss->volume || loss->volume->mode == CBT_MODE_COPY_ON_WRITE)) {
        rc = state_lose_data(store->track.state, loss->through);
        loss = &everywhere;
    }
    catalog_lock(store);
    if (!rc) {
        doom(store, loss);
        error_restore(&cause);
        each_checkpoint(store, strip, &verdict);
        revoke_rest(store, loss);
    } else {
        each_checkpoint(store, reprieve, &verdict);
    }
    catalog_unlock(store);
    txn_end(&txn);
    return rc ? fail_within(rc, "cannot record that checkpoint data is lost") : 0;
}

int loss_commit_pending(cbt_store *store, struct txn *txn)
{
    each_checkpoint(store, record_unrecorded, &(struct verdict){txn, CBT_E_IO, true});
    TRY(txn_commit(txn));
    each_checkpoint(store, note_recorded, NULL);
    return 0;
}

bool loss_is_in_doubt(cbt_store *store)
{
    return pool_doubt(store->cow.pool) > atomic_load(&store->doubt_honoured);
}

int loss_honour_doubt(cbt_store *store)
{
    if (!loss_is_in_doubt(store))
        return 0;
    int reason;
    struct loss loss = {.through = pool_explain_doubt(store->cow.pool, &reason)};
    loss.reason = reason;
    TRY(loss_apply(store, &loss));
    raise_to(&store->doubt_honoured, loss.through);
    /* The failed sync may have left a gap in the journal, which recovery would take for damage. */
    journal_fold(store->cow.journal);
    return 0;
}

uint64_t loss_epoch(cbt_store *store)
{
    return pool_epoch(store->cow.pool) + atomic_load(&store->losses);
}

/* Under `relief`, no volume is removed. One that is added meanwhile only shifts the others. */
static cbt_volume *volume_or_end(cbt_store *store, size_t index)
{
    catalog_lock(store);
    cbt_volume *volume = index < store->volumes.count ? store_volume_at(store, index) : NULL;
    catalog_unlock(store);
    return volume;
}

static int relieve(cbt_volume *writer, uint64_t epoch, bool may_sacrifice)
{
    cbt_store *store = writer->store;
    struct saved_error overflow;
    struct loss loss = {.through = UINT64_MAX, .reason = CBT_E_NO_SPACE};
    cbt_volume *volume;
    error_save(&overflow, CBT_E_NO_SPACE);
    for (size_t i = 0; (volume = volume_or_end(store, i)); i++) {
        for (bool more = true; more && loss_epoch(store) == epoch;)
            cow_collect(&volume->cow, &more);
        uint64_t oldest = barriers_lowest(&volume->barriers);
        /* A half-written volume cannot be made whole again without its checkpoint. */
        bool fair_game =
            !(volume->refusal & REFUSE_UNFINISHED) && cow_may_pin(&volume->cow, oldest);
        if (oldest && oldest < loss.through && (volume == writer || fair_game))
            loss = (struct loss){.volume = volume, .through = oldest, .reason = CBT_E_NO_SPACE};
    }
    if (loss_epoch(store) != epoch || !loss.volume || !barriers_any_live(&writer->barriers))
        return 0;
    error_restore(&overflow);
    return may_sacrifice ? loss_apply(store, &loss) : CBT_E_NO_SPACE;
}

int loss_make_room(cbt_volume *volume, uint64_t epoch, bool may_sacrifice)
{
    pthread_mutex_lock(&volume->store->relief);
    int rc = relieve(volume, epoch, may_sacrifice);
    pthread_mutex_unlock(&volume->store->relief);
    return rc;
}
