/* Adding and opening volumes. */
#include "base/error.h"
#include "base/guid.h"
#include "control/lock.h"
#include "control/resize.h"
#include "device/device.h"
#include "device/stamp.h"
#include "lifetime/parts.h"
#include "lifetime/volumes.h"
#include "live/disk.h"
#include "live/loss.h"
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

/* What a device says of itself. It is asked without the control lock, as it may have stalled. */
struct probe {
    cbt_device *device;
    uint64_t size;
    uint8_t stamp[CBT_STAMP_SIZE];
};

static int ask(struct probe *probe)
{
    TRY(cbt_device_get_size(probe->device, &probe->size));
    return device_stamp(probe->device, probe->stamp);
}

static int describe_new(const char *name, const struct probe *probe,
                        const cbt_volume_options *options, struct volume_record *record)
{
    uint32_t block_size = options->block_size ? options->block_size : BLOCK_SIZE_DEFAULT;
    uint32_t chunk_size = options->chunk_size ? options->chunk_size : block_size;
    uint32_t natural =
        device_is_versioned(probe->device) ? CBT_MODE_VERSIONED : CBT_MODE_COPY_ON_WRITE;
    if (chunk_size < block_size)
        return fail(CBT_E_INVALID, "the chunk size, %u, is below the block size, %u", chunk_size,
                    block_size);
    *record = (struct volume_record){.block_shift = (uint8_t)log2_of(block_size),
                                     .chunk_shift = (uint8_t)log2_of(chunk_size),
                                     .mode = (uint8_t)(options->mode ? options->mode : natural),
                                     .flags = options->flags & CBT_VOLUME_EMPTY ? VOLUME_EMPTY : 0};
    name_copy(record->name, name);
    record->size = record->other_size = probe->size;
    TRY(guid_generate(&record->guid));
    return guid_generate(&record->generation);
}

/* Takes a disk whose size is not the recorded one for what it is. */
static int adopt_size(cbt_volume *volume, uint64_t size)
{
    cbt_store *store = volume->store;
    if (size < volume_record(volume)->size && volume->mode != CBT_MODE_VERSIONED)
        TRY(loss_apply(store, &(struct loss){.volume = volume,
                                             .through = commit_ids_current(store_ids(store)) - 1,
                                             .reason = fail(CBT_E_STAMP, "the disk has shrunk")}));
    struct block_set resized = {0};
    struct txn txn;
    txn_begin(store->meta, &txn);
    txn_check(&txn, volume_resized_blocks(volume, volume_record(volume)->size, size, &resized));
    layer_add_set(&txn, volume->number, commit_ids_current(store_ids(store)), &resized);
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
static int reconcile(cbt_volume *volume, const struct probe *probe, uint32_t flags,
                     struct volume_record *record)
{
    uint64_t size = probe->size;
    TRY(volume_check_size(volume->block_shift, size));
    enum stamp_verdict verdict = stamp_compare(record->stamp, probe->stamp);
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
    memcpy(record->stamp, probe->stamp, sizeof probe->stamp);
    /* A resize of our own may still be only in the page cache. */
    if (record->size != record->other_size)
        TRY(cbt_device_flush(probe->device));
    record->size = record->other_size = size;
    return 0;
}

static int commit_open(cbt_volume *volume, const struct volume_record *record, bool is_new)
{
    cbt_store *store = volume->store;
    struct txn txn;
    txn_begin(store->meta, &txn);
    if (is_new) {
        store_record(store)->next_volume++;
        store_record_put(&txn, store_record(store));
        txn_check(&txn, store_reserve_volume(store));
    }
    if (!volume_commit_record(volume, &txn, record) && is_new)
        store_add_volume(store, volume);
    return txn_end(&txn);
}

static int attach(cbt_volume *volume, struct probe *probe, uint32_t flags, bool is_new)
{
    cbt_device *device = probe->device;
    if (volume->mode == CBT_MODE_VERSIONED && !device_is_versioned(device))
        return fail(CBT_E_UNSUPPORTED, "it is versioned, and this device has no read_at");
    TRY(volume_stop_tracking(volume, NULL));
    struct volume_record record = *volume_record(volume);
    TRY(is_new ? 0 : ask(probe));
    TRY(reconcile(volume, probe, flags, &record));
    record.flags |= VOLUME_IN_USE;
    stamp_keep_identity(record.stamp);

    uint64_t commit_id = commit_ids_current(store_ids(volume->store));
    int rc = tracker_start(volume_tracker(volume), units_for(record.size, volume->block_shift),
                           commit_id, volume_needs_history(volume));
    if (!rc)
        rc = commit_open(volume, &record, is_new);
    if (rc) {
        tracker_stop(volume_tracker(volume));
        return rc;
    }
    disk_attach(volume, device);
    whole_store(volume->store)->crew.devices++;
    whole(volume)->device_epoch = whole(volume)->device_pass = 0;
    volume_review_history(volume);
    return 0;
}

static int open_existing(cbt_volume *volume, struct probe *probe, const cbt_volume_options *options)
{
    const struct volume_record *record = volume_record(volume);
    if (options->flags & CBT_VOLUME_EXCLUSIVE)
        return fail(CBT_E_EXISTS, "it already exists");
    if (volume_is_open(volume))
        return fail(CBT_E_BUSY, "it is already open");
    TRY(check_same(options->block_size, 1U << record->block_shift, "block size"));
    TRY(check_same(options->chunk_size, 1U << record->chunk_shift, "chunk size"));
    TRY(check_same(options->mode, record->mode, "mode"));
    if (!probe->device) {
        disk_attach(volume, NULL);
        return 0;
    }
    turn_pause(volume);
    return turn_resume(volume, attach(volume, probe, options->flags, false));
}

static int open_new(cbt_store *store, const char *name, struct probe *probe,
                    const cbt_volume_options *options, cbt_volume **volume)
{
    struct volume_record record;
    if (!probe->device || (options->flags & CBT_VOLUME_EXISTING))
        return fail(CBT_E_NOT_FOUND, "store '%s' has no such volume", store->path);
    if (store_volume_count(store) >= CBT_VOLUMES_MAX ||
        store_record(store)->next_volume == UINT32_MAX)
        return fail(CBT_E_LIMIT, "store '%s' already has %u volumes", store->path, CBT_VOLUMES_MAX);
    TRY(describe_new(name, probe, options, &record));
    TRY(volume_check_size(record.block_shift, record.size));
    TRY(volume_new(store, store_record(store)->next_volume, &record, volume));
    int rc = attach(*volume, probe, 0, true);
    if (rc)
        volume_free(*volume);
    return rc;
}

static int open_volume(cbt_store *store, const char *name, cbt_device *device,
                       const cbt_volume_options *options, cbt_volume **volume)
{
    struct probe probe = {.device = device};
    /* A new volume has no turn to take. */
    if (device && !(options->flags & CBT_VOLUME_EXISTING) &&
        !store_find_volume(store, name, NULL)) {
        turns_unlock(store);
        int rc = ask(&probe);
        control_enter_named(store, name);
        TRY(rc);
    }
    cbt_volume *found = store_find_volume(store, name, NULL);
    TRY(found ? open_existing(found, &probe, options)
              : open_new(store, name, &probe, options, &found));
    unsigned limits = !device ? REFUSE_NO_DEVICE : device_is_writable(device) ? 0 : REFUSE_WRITES;
    volume_refuse(found, ~REFUSE_UNFINISHED, limits);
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
        control_enter_named(store, name);
        rc = control_leave(store, open_volume(store, name, device, &ours, volume));
        if (rc)
            device_unclaim(device);
    }
    return rc ? fail_within(rc, "volume '%s'", name) : 0;
}
