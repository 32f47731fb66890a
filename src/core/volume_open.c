/* Adding, opening, closing and removing volumes. */
#include "base/error.h"
#include "base/guid.h"
#include "core/loss.h"
#include "core/prepare.h"
#include "core/volume.h"
#include "device/device.h"
#include "device/stamp.h"
#include "track/layer.h"

#include <inttypes.h>
#include <stdio.h>

#define BLOCK_SIZE_DEFAULT 4096U
#define OPEN_FLAGS                                                                                 \
    (CBT_VOLUME_EXCLUSIVE | CBT_VOLUME_EXISTING | CBT_VOLUME_EMPTY | CBT_VOLUME_TRUST_DISK |       \
     CBT_VOLUME_RESET | CBT_VOLUME_GROWN)

static int check_unit(uint32_t size, const char *what)
{
    if (!size ||
        (is_power_of_two(size) && size >= CBT_BLOCK_SIZE_MIN && size <= CBT_BLOCK_SIZE_MAX))
        return 0;
    return fail(is_power_of_two(size) ? CBT_E_LIMIT : CBT_E_INVALID,
                "the %s must be a power of two from 512 bytes to 64 MiB, not %u", what, size);
}

static bool has_both(uint32_t flags, uint32_t pair)
{
    return (flags & pair) == pair;
}

static int check_options(const cbt_volume_options *options)
{
    TRY(flags_check(options->flags, OPEN_FLAGS, "cbt_volume_options"));
    TRY(flags_check(options->reserved, 0, "cbt_volume_options.reserved"));
    if (has_both(options->flags, CBT_VOLUME_EXCLUSIVE | CBT_VOLUME_EXISTING) ||
        has_both(options->flags, CBT_VOLUME_TRUST_DISK | CBT_VOLUME_RESET))
        return fail(CBT_E_INVALID, "the flags 0x%x contradict each other", options->flags);
    if (options->mode > CBT_MODE_FROZEN)
        return fail(CBT_E_INVALID, "there is no mode %u", options->mode);
    TRY(check_unit(options->block_size, "block size"));
    return check_unit(options->chunk_size, "chunk size");
}

static int check_same(uint32_t given, uint32_t stored, const char *what)
{
    if (given && given != stored)
        return fail(CBT_E_MISMATCH, "its %s is %u for life, not %u", what, stored, given);
    return 0;
}

static int describe_new(const char *name, cbt_device *device, const cbt_volume_options *options,
                        struct volume_record *record)
{
    uint32_t block_size = options->block_size ? options->block_size : BLOCK_SIZE_DEFAULT;
    uint32_t chunk_size = options->chunk_size ? options->chunk_size : block_size;
    uint32_t natural = device_is_versioned(device) ? CBT_MODE_VERSIONED : CBT_MODE_COPY_ON_WRITE;
    if (chunk_size < block_size)
        return fail(CBT_E_INVALID, "the chunk size, %u, is below the block size, %u", chunk_size,
                    block_size);
    *record = (struct volume_record){.block_shift = (uint8_t)log2_of(block_size),
                                     .chunk_shift = (uint8_t)log2_of(chunk_size),
                                     .mode = (uint8_t)(options->mode ? options->mode : natural),
                                     .flags = options->flags & CBT_VOLUME_EMPTY ? VOLUME_EMPTY : 0};
    name_copy(record->name, name);
    TRY(cbt_device_get_size(device, &record->size));
    record->other_size = record->size;
    TRY(guid_generate(&record->guid));
    return guid_generate(&record->generation);
}

/* Takes a disk whose size is not the recorded one for what it is. */
static int adopt_size(cbt_volume *volume, uint64_t size)
{
    cbt_store *store = volume->store;
    if (size < volume->record.size && volume->mode != CBT_MODE_VERSIONED)
        TRY(loss_apply(store, &(struct loss){.volume = volume,
                                             .through = commit_ids_current(&store->ids) - 1,
                                             .reason = fail(CBT_E_STAMP, "the disk has shrunk")}));
    struct block_set resized = {0};
    struct txn txn;
    txn_begin(store->track.meta, &txn);
    txn_check(&txn, volume_resized_blocks(volume, volume->record.size, size, &resized));
    layer_add_set(&txn, volume->number, commit_ids_current(&store->ids), &resized);
    block_set_clear(&resized);
    return txn_finish(&txn);
}

static int fail_stamp(enum stamp_verdict verdict, uint64_t recorded, uint64_t size, bool resized)
{
    char what[160] = "the disk was modified while the volume was closed";
    if (verdict == STAMP_OTHER_DISK)
        snprintf(what, sizeof what,
                 "the device is another disk than the one it tracked (it has %" PRIu64
                 " bytes, and that had %" PRIu64 ")",
                 size, recorded);
    else if (resized)
        snprintf(what, sizeof what,
                 "the disk was resized from %" PRIu64 " to %" PRIu64
                 " bytes while the volume was closed",
                 recorded, size);
    if (!verdict && size > recorded)
        return fail(
            CBT_E_STAMP,
            "%s; if it has only grown, open it with CBT_VOLUME_GROWN and resize the volume, "
            "or trust the disk (CBT_VOLUME_TRUST_DISK), and otherwise reset tracking "
            "(CBT_VOLUME_RESET)",
            what);
    return fail(CBT_E_STAMP,
                "%s; %strust the disk (CBT_VOLUME_TRUST_DISK) if its contents are as they were, or "
                "else reset tracking (CBT_VOLUME_RESET)",
                what, verdict == STAMP_OTHER_DISK ? "give it the right disk, " : "");
}

/* Compares the disk with what was left, and brings `record` up to date. */
static int reconcile(cbt_volume *volume, cbt_device *device, uint32_t flags,
                     struct volume_record *record)
{
    uint8_t stamp[CBT_STAMP_SIZE];
    uint64_t size;
    TRY(cbt_device_get_size(device, &size));
    TRY(volume_check_size(volume->block_shift, size));
    TRY(device_stamp(device, stamp));
    enum stamp_verdict verdict = stamp_compare(record->stamp, stamp);
    bool resized = size != record->size && size != record->other_size;
    if (resized && !verdict && size > record->size && (flags & CBT_VOLUME_GROWN)) {
        size = record->size;
        resized = false;
    }
    if ((resized || verdict) && !(flags & (CBT_VOLUME_TRUST_DISK | CBT_VOLUME_RESET)))
        return fail_stamp(verdict, record->size, size, resized);
    if ((resized || verdict) && (flags & CBT_VOLUME_RESET))
        TRY(volume_reset(volume, record));
    else if (resized)
        TRY(adopt_size(volume, size));
    memcpy(record->stamp, stamp, sizeof stamp);
    /* A resize of our own may still be only in the page cache. */
    if (record->size != record->other_size)
        TRY(cbt_device_flush(device));
    record->size = record->other_size = size;
    return 0;
}

static int commit_open(cbt_volume *volume, const struct volume_record *record, bool is_new)
{
    cbt_store *store = volume->store;
    struct txn txn;
    txn_begin(store->track.meta, &txn);
    if (is_new) {
        store->record.next_volume++;
        store_record_put(&txn, &store->record);
        catalog_lock(store);
        txn_check(&txn, array_reserve(&store->volumes, sizeof(void *), 1));
        catalog_unlock(store);
    }
    if (!volume_commit_record(volume, &txn, record) && is_new) {
        size_t index;
        catalog_lock(store);
        store_find_volume(store, volume->name, &index);
        array_insert(&store->volumes, sizeof(void *), index, &volume);
        catalog_unlock(store);
    }
    return txn_end(&txn);
}

static int attach(cbt_volume *volume, cbt_device *device, uint32_t flags, bool is_new)
{
    if (volume->mode == CBT_MODE_VERSIONED && !device_is_versioned(device))
        return fail(CBT_E_UNSUPPORTED, "it is versioned, and this device has no read_at");
    TRY(volume_stop_tracking(volume, NULL));
    struct volume_record record = volume->record;
    TRY(reconcile(volume, device, flags, &record));
    record.flags |= VOLUME_IN_USE;
    stamp_keep_identity(record.stamp);

    uint64_t commit_id = commit_ids_current(&volume->store->ids);
    int rc = tracker_start(&volume->tracker, units_for(record.size, volume->block_shift), commit_id,
                           volume_needs_history(volume));
    if (!rc)
        rc = commit_open(volume, &record, is_new);
    if (rc) {
        tracker_stop(&volume->tracker);
        return rc;
    }
    catalog_lock(volume->store);
    volume->device = device;
    catalog_unlock(volume->store);
    volume->size = record.size;
    volume->commit_id = commit_id;
    volume->device_epoch = volume->device_pass = 0;
    volume->prepare_error = 0;
    volume_review_history(volume);
    return 0;
}

static int open_existing(cbt_volume *volume, cbt_device *device, const cbt_volume_options *options)
{
    const struct volume_record *record = &volume->record;
    if (options->flags & CBT_VOLUME_EXCLUSIVE)
        return fail(CBT_E_EXISTS, "it already exists");
    if (volume_is_open(volume))
        return fail(CBT_E_BUSY, "it is already open");
    TRY(check_same(options->block_size, 1U << record->block_shift, "block size"));
    TRY(check_same(options->chunk_size, 1U << record->chunk_shift, "chunk size"));
    TRY(check_same(options->mode, record->mode, "mode"));
    if (device)
        return attach(volume, device, options->flags, false);
    volume->commit_id = commit_ids_current(&volume->store->ids);
    return 0;
}

static int open_new(cbt_store *store, const char *name, cbt_device *device,
                    const cbt_volume_options *options, cbt_volume **volume)
{
    struct volume_record record;
    if (!device || (options->flags & CBT_VOLUME_EXISTING))
        return fail(CBT_E_NOT_FOUND, "store '%s' has no such volume", store->path);
    if (store->volumes.count >= CBT_VOLUMES_MAX || store->record.next_volume == UINT32_MAX)
        return fail(CBT_E_LIMIT, "store '%s' already has %u volumes", store->path, CBT_VOLUMES_MAX);
    TRY(describe_new(name, device, options, &record));
    TRY(volume_check_size(record.block_shift, record.size));
    TRY(volume_new(store, store->record.next_volume, &record, volume));
    int rc = attach(*volume, device, 0, true);
    if (rc)
        volume_free(*volume);
    return rc;
}

static int open_volume(cbt_store *store, const char *name, cbt_device *device,
                       const cbt_volume_options *options, cbt_volume **volume)
{
    cbt_volume *found = store_find_volume(store, name, NULL);
    TRY(found ? open_existing(found, device, options)
              : open_new(store, name, device, options, &found));
    unsigned limits = !device ? REFUSE_NO_DEVICE : device_is_writable(device) ? 0 : REFUSE_WRITES;
    found->refusal = limits | (found->unfinished ? REFUSE_UNFINISHED : 0);
    *volume = found;
    return 0;
}

int cbt_volume_open(cbt_store *store, const char *name, cbt_device *device,
                    const cbt_volume_options *options, cbt_volume **volume)
{
    cbt_volume_options ours;
    TRY(store_check(store));
    TRY(name_check(name, "volume name"));
    if (!volume)
        return fail_null();
    TRY(struct_read(&ours, sizeof ours, options, "cbt_volume_options"));
    int rc = check_options(&ours);
    if (!rc && device)
        rc = device_claim(device, true);
    if (!rc) {
        control_enter(store);
        rc = control_leave(store, open_volume(store, name, device, &ours, volume));
        if (rc)
            device_unclaim(device);
    }
    return rc ? fail_within(rc, "volume '%s'", name) : 0;
}

int volume_secure_copies(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    if (volume->mode != CBT_MODE_COPY_ON_WRITE || !barriers_any_live(&volume->barriers))
        return 0;
    pool_sync_all(store->cow.pool);
    TRY(loss_honour_doubt(store));
    return journal_fold(store->cow.journal);
}

int volume_stop_tracking(cbt_volume *volume, const uint8_t *stamp)
{
    if (!tracker_is_started(&volume->tracker))
        return 0;
    TRY(volume_secure_copies(volume));
    struct volume_record record = volume->record;
    record.flags &= ~VOLUME_IN_USE;
    if (stamp)
        memcpy(record.stamp, stamp, sizeof record.stamp);
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    tracker_save_all(&volume->tracker, &txn);
    volume_commit_record(volume, &txn, &record);
    TRY(txn_end(&txn));
    tracker_stop(&volume->tracker);
    return 0;
}

static int check_unused(cbt_volume *volume)
{
    catalog_lock(volume->store);
    unsigned pins = volume->pins;
    catalog_unlock(volume->store);
    if (pins)
        return fail(CBT_E_BUSY, "a view, a transfer or an asynchronous create is still open");
    return barriers_any_held(&volume->barriers) ? fail(CBT_E_BUSY, "a barrier is still acquired")
                                                : 0;
}

static int shut(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    int rc = 0;
    TRY(check_unused(volume));
    pthread_mutex_lock(&store->preparing);
    volume->refusal |= REFUSE_CLOSED;
    if (!gate_is_idle(tracker_gate(&volume->tracker))) {
        volume->refusal &= ~REFUSE_CLOSED;
        rc = fail(CBT_E_BUSY, "a write is still open");
    }
    if (!rc)
        prepare_forget(volume);
    pthread_mutex_unlock(&store->preparing);
    return rc;
}

static int detach(cbt_volume *volume, cbt_device *device)
{
    uint8_t stamp[CBT_STAMP_SIZE];
    struct saved_error failure;
    int rc = cbt_device_flush(device);
    error_save(&failure, rc ? rc : device_stamp(device, stamp));
    tracker_forget_light(&volume->tracker);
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
    control_enter(store);
    int rc = shut(volume);
    if (!rc && volume->device) {
        device = volume->device;
        catalog_lock(store);
        volume->device = NULL;
        catalog_unlock(store);
        rc = detach(volume, device);
        /* CBT_E_BUSY promises that nothing has changed, whatever a device meant by it. */
        rc = rc == CBT_E_BUSY ? CBT_E_IO : rc;
    }
    struct saved_error failure;
    error_save(&failure, control_leave(store, volume_result(volume, rc)));
    /* Outside control: the device's close may release a hold, or close its template. */
    device_unclaim(device);
    return error_restore(&failure);
}

static int check_removable(cbt_volume *volume)
{
    if (volume_is_open(volume))
        return fail(CBT_E_BUSY, "close it first");
    for (size_t i = 0; i < catalog_count(&volume->catalog); i++) {
        const struct checkpoint *checkpoint = catalog_at(&volume->catalog, i);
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
    txn_begin(store->track.meta, &txn);
    /* Recovery would find a loss on a realm's other volumes only through this one. */
    loss_commit_pending(store, &txn);
    TRY(txn_end(&txn));
    txn_begin(store->track.meta, &txn);
    txn_delete(&txn, &record);
    txn_delete_prefix(&txn, &owned);
    if (!txn_commit(&txn)) {
        size_t index;
        catalog_lock(store);
        store_find_volume(store, volume->name, &index);
        array_remove(&store->volumes, sizeof(void *), index);
        catalog_unlock(store);
    }
    return txn_end(&txn);
}

static int remove_volume(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    TRY(check_removable(volume));
    TRY(journal_fold(store->cow.journal));
    TRY(intent_log_fold(store->track.log));
    pthread_mutex_lock(&store->relief);
    int rc = volume->visitors ? fail(CBT_E_BUSY, "it is being verified") : erase(volume);
    pthread_mutex_unlock(&store->relief);
    TRY(rc);
    /* If this fails, the slots come back at the next open. */
    barriers_revoke(&volume->barriers, 0, commit_ids_current(&store->ids));
    for (bool more = true; more;)
        cow_collect(&volume->cow, &more);
    volume_free(volume);
    return 0;
}

int cbt_volume_remove(cbt_store *store, const char *name)
{
    TRY(store_check(store));
    TRY(name_check(name, "volume name"));
    control_enter(store);
    cbt_volume *volume = store_find_volume(store, name, NULL);
    int rc = control_leave(store, volume ? remove_volume(volume) : 0);
    return rc ? fail_within(rc, "volume '%s'", name) : 0;
}
