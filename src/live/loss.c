/*
 * A loss allocates nothing of its own, as it must work when nothing else does. It flags its victims
 * as `doomed`, which the metadata's write lock guards.
 */
#include "live/loss.h"

#include "base/error.h"
#include "catalog/history.h"
#include "catalog/unfinished.h"
#include "cow/upkeep.h"

static bool is_target(const struct loss *loss, const cbt_volume *volume)
{
    if (loss->only_in_use && !(volume_record(volume)->flags & VOLUME_IN_USE))
        return false;
    return loss->volume ? volume == loss->volume : volume->mode == CBT_MODE_COPY_ON_WRITE;
}

/* An unfinished rollback has made its target's data durable, transient or not. */
static bool is_spared(const struct loss *loss, const cbt_volume *volume,
                      const struct checkpoint *checkpoint)
{
    return !checkpoint_has_data(checkpoint) || checkpoint->doomed ||
           (loss->only_transient && (!(checkpoint->flags & CBT_CHECKPOINT_TRANSIENT) ||
                                     checkpoint->commit_id == volume_rollback_target(volume)));
}

static void doom_siblings(cbt_store *store, const struct loss *loss,
                          const struct checkpoint *checkpoint)
{
    for (size_t i = 0; checkpoint->realm && i < store_volume_count(store); i++) {
        const cbt_volume *volume = store_volume_at(store, i);
        struct checkpoint *sibling = checkpoints_find(volume_checkpoints(volume), checkpoint->id);
        if (sibling && sibling->commit_id == checkpoint->commit_id &&
            sibling->commit_id != volume_rollback_target(volume) &&
            !is_spared(loss, volume, sibling))
            sibling->doomed = true;
    }
}

static void doom(cbt_store *store, const struct loss *loss)
{
    for (size_t v = 0; v < store_volume_count(store); v++) {
        const cbt_volume *volume = store_volume_at(store, v);
        for (size_t i = 0;
             is_target(loss, volume) && i < checkpoints_count(volume_checkpoints(volume)); i++) {
            struct checkpoint *checkpoint = checkpoints_at(volume_checkpoints(volume), i);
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
    for (size_t v = 0; v < store_volume_count(store); v++) {
        cbt_volume *volume = store_volume_at(store, v);
        for (size_t i = 0; i < checkpoints_count(volume_checkpoints(volume)); i++)
            act(volume, checkpoints_at(volume_checkpoints(volume), i), verdict);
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
    atomic_fetch_add(&live_store(volume->store)->checkpoints_lost, 1);
    events_post(volume->store->events, &event);
}

static void strip(cbt_volume *volume, struct checkpoint *checkpoint, const struct verdict *verdict)
{
    if (!checkpoint->doomed)
        return;
    checkpoint->doomed = false;
    checkpoint->unrecorded = !verdict->recorded;
    checkpoint_clear_data(checkpoint);
    barriers_revoke(volume_barriers(volume), checkpoint->commit_id, checkpoint->commit_id);
    loss_report(volume, checkpoint, verdict->reason);
}

/* Also reaches barriers that are no checkpoint's: the host's, and those still being created. */
static void revoke_rest(cbt_store *store, const struct loss *loss)
{
    for (size_t i = 0; !loss->only_transient && i < store_volume_count(store); i++)
        if (is_target(loss, store_volume_at(store, i)))
            barriers_revoke(volume_barriers(store_volume_at(store, i)), 0, loss->through);
    atomic_fetch_add(&live_store(store)->losses, 1);
}

int loss_apply(cbt_store *store, const struct loss *loss)
{
    const struct loss everywhere = {.through = loss->through};
    struct saved_error cause;
    struct txn txn;
    error_save(&cause, loss->reason);
    txn_begin(store->meta, &txn);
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
        rc = state_lose_data(store_track(store)->state, loss->through);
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
    return pool_doubt(store_cow(store)->pool) > atomic_load(&live_store(store)->doubt_honoured);
}

int loss_honour_doubt(cbt_store *store)
{
    if (!loss_is_in_doubt(store))
        return 0;
    int reason;
    struct loss loss = {.through = pool_explain_doubt(store_cow(store)->pool, &reason)};
    loss.reason = reason;
    TRY(loss_apply(store, &loss));
    raise_to(&live_store(store)->doubt_honoured, loss.through);
    /* The failed sync may have left a gap in the journal, which recovery would take for damage. */
    journal_fold(store_cow(store)->journal);
    return 0;
}

uint64_t loss_epoch(cbt_store *store)
{
    return pool_epoch(store_cow(store)->pool) + atomic_load(&live_store(store)->losses);
}

/* Under `relief`, no volume is removed. One that is added meanwhile only shifts the others. */
static cbt_volume *volume_or_end(cbt_store *store, size_t index)
{
    catalog_lock(store);
    cbt_volume *volume = index < store_volume_count(store) ? store_volume_at(store, index) : NULL;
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
            cow_collect(volume_cow(volume), &more);
        uint64_t oldest = barriers_lowest(volume_barriers(volume));
        /* A half-written volume cannot be made whole again without its checkpoint. */
        bool fair_game = !(volume_refusal(volume) & REFUSE_UNFINISHED) &&
                         cow_may_pin(volume_cow(volume), oldest);
        if (oldest && oldest < loss.through && (volume == writer || fair_game))
            loss = (struct loss){.volume = volume, .through = oldest, .reason = CBT_E_NO_SPACE};
    }
    if (loss_epoch(store) != epoch || !loss.volume || !barriers_any_live(volume_barriers(writer)))
        return 0;
    error_restore(&overflow);
    return may_sacrifice ? loss_apply(store, &loss) : CBT_E_NO_SPACE;
}

int loss_make_room(cbt_volume *volume, uint64_t epoch, bool may_sacrifice)
{
    pthread_mutex_lock(&live_store(volume->store)->relief);
    int rc = relieve(volume, epoch, may_sacrifice);
    pthread_mutex_unlock(&live_store(volume->store)->relief);
    return rc;
}

int loss_secure_copies(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    if (volume->mode != CBT_MODE_COPY_ON_WRITE || !barriers_any_live(volume_barriers(volume)))
        return 0;
    pool_sync_all(store_cow(store)->pool);
    TRY(loss_honour_doubt(store));
    return journal_fold(store_cow(store)->journal);
}

cbt_volume *loss_visit_next(cbt_store *store, cbt_volume *current, bool stop)
{
    size_t index = 0;
    pthread_mutex_lock(&live_store(store)->relief);
    catalog_lock(store);
    if (current) {
        store_find_volume(store, current->name, &index);
        live(current)->visitors--;
        index++;
    }
    cbt_volume *next =
        !stop && index < store_volume_count(store) ? store_volume_at(store, index) : NULL;
    if (next)
        live(next)->visitors++;
    catalog_unlock(store);
    pthread_mutex_unlock(&live_store(store)->relief);
    return next;
}

bool loss_keep_away(cbt_volume *volume)
{
    pthread_mutex_lock(&live_store(volume->store)->relief);
    return !live(volume)->visitors;
}

void loss_let_in(cbt_store *store)
{
    pthread_mutex_unlock(&live_store(store)->relief);
}
