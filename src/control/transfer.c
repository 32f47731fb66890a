#include "control/transfer.h"

#include "base/error.h"
#include "control/lock.h"
#include "live/disk.h"
#include "live/loss.h"

/* Stops the host's writes if that is new, and makes what was written so far durable. */
static int settle_disk(cbt_volume *volume, uint32_t kind)
{
    if (kind && !volume_unfinished(volume)) {
        TRY(volume_check_refusal(volume, REFUSE_NO_DEVICE));
        TRY(volume_quiesce(volume));
        volume_refuse(volume, REFUSE_UNFINISHED, REFUSE_UNFINISHED);
        gate_open(volume_gate(volume));
    }
    /* It must be possible to resume after a power loss, even to a transient checkpoint. */
    if (kind == CBT_UNFINISHED_ROLLBACK)
        TRY(loss_secure_copies(volume));
    /* An import marks changes before its first checkpoint exists. */
    if (kind == CBT_UNFINISHED_IMPORT && volume_device(volume))
        tracker_set_durable(volume_tracker(volume), true, false);
    return volume_device(volume) ? cbt_device_flush(volume_device(volume)) : 0;
}

int unfinished_set(const struct member *members, size_t count, const struct transfer_state *state)
{
    cbt_store *store = members->volume->store;
    int rc = 0;
    for (size_t i = 0; i < count; i++)
        turn_take(members[i].volume, NULL);
    turns_unlock(store);
    for (size_t i = 0; !rc && i < count; i++)
        rc = volume_result(members[i].volume,
                           settle_disk(members[i].volume, state ? state->kind : 0));
    turns_lock(store);
    for (size_t i = 0; i < count; i++)
        turn_end(members[i].volume);
    struct txn txn;
    txn_begin(store->meta, &txn);
    txn_check(&txn, rc);
    for (size_t i = 0; i < count; i++)
        unfinished_put(&txn, members[i].volume, state);
    txn_commit(&txn);
    catalog_lock(store);
    for (size_t i = 0; i < count; i++) {
        cbt_volume *volume = members[i].volume;
        if (txn_ok(&txn))
            unfinished_apply(volume, state);
        else if (!volume_unfinished(volume))
            volume_refuse(volume, REFUSE_UNFINISHED, 0);
        barriers_make_durable(volume_barriers(volume), volume_rollback_target(volume));
    }
    catalog_unlock(store);
    rc = txn_end(&txn);
    for (size_t i = 0; i < count; i++)
        volume_review_history(members[i].volume);
    return rc;
}

int transfer_set_state(cbt_volume *volume, const struct transfer_state *state)
{
    control_enter(volume);
    return control_leave(volume->store, unfinished_set(&(struct member){volume, NULL}, 1, state));
}

static int declare_empty(cbt_volume *volume, bool empty)
{
    struct volume_record record = *volume_record(volume);
    record.flags = empty ? record.flags | VOLUME_EMPTY : record.flags & ~VOLUME_EMPTY;
    if (empty && volume_unfinished(volume) != CBT_UNFINISHED_IMPORT)
        return fail(CBT_E_INVALID, "only an import can declare it empty");
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    volume_commit_record(volume, &txn, &record);
    return txn_end(&txn);
}

int transfer_declare_empty(cbt_volume *volume, bool empty)
{
    control_enter(volume);
    return control_leave(volume->store, volume_result(volume, declare_empty(volume, empty)));
}
