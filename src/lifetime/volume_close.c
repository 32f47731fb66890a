/* Closing and removing volumes. */
#include "base/error.h"
#include "control/lock.h"
#include "cow/upkeep.h"
#include "device/device.h"
#include "lifetime/parts.h"
#include "lifetime/volumes.h"
#include "live/disk.h"
#include "live/loss.h"
#include "live/parking.h"

static int check_unused(cbt_volume *volume)
{
    if (volume_is_pinned(volume))
        return fail(CBT_E_BUSY, "a view, a transfer or an asynchronous create is still open");
    return barriers_any_held(volume_barriers(volume))
               ? fail(CBT_E_BUSY, "a barrier is still acquired")
               : 0;
}

static int detach(cbt_volume *volume, cbt_device *device)
{
    uint8_t stamp[CBT_STAMP_SIZE];
    struct saved_error failure;
    int rc = cbt_device_flush(device);
    error_save(&failure, rc ? rc : device_stamp(device, stamp));
    tracker_forget_light(volume_tracker(volume));
    TRY(volume_stop_tracking(volume, failure.code ? NULL : stamp));
    return error_restore(&failure);
}

int cbt_volume_close(cbt_volume *volume)
{
    if (!volume)
        return 0;
    TRY(volume_check(volume));
    cbt_store *store = volume->store;
    cbt_device *device = NULL;
    /* Also before control, as taking that could finish an asynchronous create. */
    TRY(volume_result(volume, check_unused(volume)));
    control_enter(volume);
    turn_pause(volume);
    int rc = check_unused(volume);
    if (!rc)
        rc = parking_shut(volume);
    if (!rc && volume_device(volume)) {
        device = volume_device(volume);
        disk_detach(volume);
        whole_store(store)->crew.devices--;
        rc = detach(volume, device);
        /* CBT_E_BUSY promises that nothing has changed, whatever a device meant by it. */
        rc = rc == CBT_E_BUSY ? CBT_E_IO : rc;
    }
    struct saved_error failure;
    error_save(&failure, control_leave(store, volume_result(volume, turn_resume(volume, rc))));
    /* Outside control: the device's close may release a hold, or close its template. */
    device_unclaim(device);
    return error_restore(&failure);
}

static int check_removable(cbt_volume *volume)
{
    if (volume_is_open(volume))
        return fail(CBT_E_BUSY, "close it first");
    for (size_t i = 0; i < checkpoints_count(volume_checkpoints(volume)); i++) {
        const struct checkpoint *checkpoint = checkpoints_at(volume_checkpoints(volume), i);
        const struct hold *hold = checkpoint_first_hold(checkpoint, 0);
        if (hold)
            return fail(CBT_E_HELD, "checkpoint '%s' has hold '%s'", checkpoint->id, hold->name);
    }
    return 0;
}

static int erase(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    struct key record = key_numbered(STORE_OWNER, RECORD_VOLUME, volume->number);
    struct key owned = key_of_owner(volume->number);
    struct txn txn;
    txn_begin(store->meta, &txn);
    /* Recovery would find a loss on a realm's other volumes only through this one. */
    loss_commit_pending(store, &txn);
    TRY(txn_end(&txn));
    txn_begin(store->meta, &txn);
    txn_delete(&txn, &record);
    txn_delete_prefix(&txn, &owned);
    if (!txn_commit(&txn))
        store_drop_volume(store, volume);
    return txn_end(&txn);
}

static int remove_volume(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    TRY(check_removable(volume));
    TRY(journal_fold(store_cow(store)->journal));
    /* Not required: removing may be the way to make room for it. */
    intent_log_fold(store_track(store)->log);
    int rc = loss_keep_away(volume) ? erase(volume) : fail(CBT_E_BUSY, "it is being verified");
    loss_let_in(store);
    TRY(rc);
    intent_log_forget(store_track(store)->log, volume->number);
    /* If this fails, the slots come back at the next open. */
    barriers_revoke(volume_barriers(volume), 0, commit_ids_current(store_ids(store)));
    for (bool more = true; more;)
        cow_collect(volume_cow(volume), &more);
    volume_free(volume);
    return 0;
}

int cbt_volume_remove(cbt_store *store, const char *name)
{
    TRY(store_check(store));
    TRY(name_check(name, "volume name"));
    control_enter_named(store, name);
    cbt_volume *volume = store_find_volume(store, name, NULL);
    int rc = control_leave(store, volume ? remove_volume(volume) : 0);
    return rc ? fail_within(rc, "volume '%s'", name) : 0;
}
