/* Changes to a volume that are not writes: resizing, marking by hand and resetting. */
#include "base/error.h"
#include "base/guid.h"
#include "bitmap/set_builder.h"
#include "core/loss.h"
#include "core/prepare.h"
#include "core/volume.h"
#include "device/device.h"
#include "track/layer.h"

#include <stdlib.h>

int volume_resized_blocks(const cbt_volume *volume, uint64_t from, uint64_t to,
                          struct block_set *set)
{
    uint64_t low = MIN(from, to);
    return block_set_add_range(set, volume_blocks(volume, MAX(from, to) - low, low));
}

static int put_sizes(cbt_volume *volume, struct txn *txn, uint64_t size, uint64_t other_size)
{
    struct volume_record record = volume->record;
    record.size = size;
    record.other_size = other_size;
    volume_commit_record(volume, txn, &record);
    return txn_end(txn);
}

/* Makes durable all that must be before the device may change: marks, and the size to expect. */
static int announce(cbt_volume *volume, uint64_t size)
{
    struct tracker *tracker = &volume->tracker;
    struct block_set resized = {0};
    int rc = volume_resized_blocks(volume, volume->size, size, &resized);
    if (!rc)
        rc = tracker_mark_set(tracker, &resized, 0);
    block_set_clear(&resized);
    TRY(rc);

    /* Units are about to get another size, so the marks must not depend on them. */
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    tracker_save_all(tracker, &txn);
    return put_sizes(volume, &txn, volume->size, size);
}

static int change_device(cbt_volume *volume, uint64_t size, const cbt_context *context)
{
    uint64_t old = volume->size;
    uint64_t now = old;
    struct saved_error failure;
    int rc = cbt_device_resize(volume->device, size, context);
    error_save(&failure, rc ? rc : cbt_device_flush(volume->device));
    if (rc && (cbt_device_get_size(volume->device, &now) || now != size))
        return error_restore(&failure);

    /* In memory first: the device has its new size, whether or not that can be recorded. */
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    catalog_lock(volume->store);
    volume->size = volume->record.size = size;
    volume->record.other_size = old;
    catalog_unlock(volume->store);
    rc = put_sizes(volume, &txn, size, failure.code ? old : size);
    return failure.code ? error_restore(&failure) : rc;
}

static int resize_quiesced(cbt_volume *volume, uint64_t size, bool may_sacrifice)
{
    struct tracker *tracker = &volume->tracker;
    cbt_context context;
    TRY(volume_check_thawed(volume));
    TRY(tracker_reserve(tracker, units_for(size, volume->block_shift)));
    if (size < volume->size) {
        struct run lost = volume_blocks(volume, volume->size - size, size);
        TRY(volume_preserve(volume, &lost, 1, may_sacrifice));
    }
    TRY(volume_copy_context(volume, &context));
    context.barrier_count = volume->mode == CBT_MODE_VERSIONED ? context.barrier_count : 0;
    int rc = announce(volume, size);
    if (!rc) {
        tracker_swap(tracker);
        rc = change_device(volume, size, &context);
        tracker_saved_all(tracker, units_for(volume->size, volume->block_shift));
    }
    free((void *)context.barriers);
    return rc;
}

int volume_resize(cbt_volume *volume, uint64_t size, bool may_sacrifice)
{
    if (size == volume->size)
        return 0;
    TRY(volume_check_size(volume->block_shift, size));
    TRY(device_check_resize(volume->device, size));
    /* The record has room for two sizes, so an earlier resize must have come to rest. */
    if (volume->record.size != volume->record.other_size)
        TRY(cbt_device_flush(volume->device));
    TRY(tracker_prepare(&volume->tracker, units_for(MAX(size, volume->size), volume->block_shift),
                        volume->commit_id));
    int rc = volume_quiesce(volume);
    if (!rc) {
        rc = resize_quiesced(volume, size, may_sacrifice);
        gate_open(tracker_gate(&volume->tracker));
    }
    tracker_abandon(&volume->tracker);
    return rc;
}

int cbt_volume_resize(cbt_volume *volume, uint64_t size)
{
    TRY(volume_check(volume));
    control_enter(volume->store);
    int rc = volume_check_refusal(volume, ~0U);
    if (!rc)
        rc = volume_resize(volume, size, true);
    return control_leave(volume->store, volume_result(volume, rc));
}

static int gather(const cbt_volume *volume, const cbt_extent *extents, uint32_t count,
                  uint64_t size, struct block_set *set)
{
    struct set_builder builder = {.set = set};
    for (uint32_t i = 0; i < count; i++) {
        TRY(range_check(extents[i].length, extents[i].offset, size));
        if (extents[i].length)
            TRY(set_builder_add(&builder,
                                volume_blocks(volume, extents[i].length, extents[i].offset)));
    }
    return set_builder_finish(&builder);
}

static int mark(cbt_volume *volume, const cbt_extent *extents, uint32_t count, bool past_end,
                uint32_t layer_flags)
{
    TRY(volume_check(volume));
    if (!extents && count)
        return fail(CBT_E_INVALID, "the extents are NULL");
    uint64_t largest = CBT_BLOCKS_MAX << MIN(volume->block_shift, 25);
    struct block_set set = {0};
    control_enter(volume->store);
    int rc = volume_check_refusal(volume, REFUSE_NO_DEVICE);
    if (!rc)
        rc = gather(volume, extents, count, past_end ? largest - 1 : volume->size, &set);
    if (!rc)
        rc = tracker_mark_set(&volume->tracker, &set, layer_flags);
    block_set_clear(&set);
    return control_leave(volume->store, volume_result(volume, rc));
}

int cbt_changed_mark(cbt_volume *volume, const cbt_extent *extents, uint32_t count)
{
    return mark(volume, extents, count, false, 0);
}

int transfer_mark(cbt_volume *volume, const cbt_extent *extents, uint32_t count, bool inexact)
{
    return mark(volume, extents, count, true, inexact ? LAYER_INEXACT : 0);
}

int volume_reset(cbt_volume *volume, struct volume_record *record)
{
    cbt_store *store = volume->store;
    uint64_t now = commit_ids_current(&store->ids);
    TRY(guid_generate(&record->generation));
    tracker_forget_light(&volume->tracker);
    if (volume->mode != CBT_MODE_VERSIONED)
        TRY(loss_apply(store, &(struct loss){.volume = volume,
                                             .through = now - 1,
                                             .reason = fail(CBT_E_STAMP, "tracking was reset")}));
    struct txn txn;
    txn_begin(store->track.meta, &txn);
    layer_add_flags(&txn, volume->number, now, LAYER_EVERYTHING);
    volume_commit_record(volume, &txn, record);
    return txn_end(&txn);
}

int cbt_volume_reset(cbt_volume *volume)
{
    TRY(volume_check(volume));
    control_enter(volume->store);
    struct volume_record record = volume->record;
    return control_leave(volume->store, volume_result(volume, volume_reset(volume, &record)));
}
