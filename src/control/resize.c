#include "control/resize.h"

#include "base/error.h"
#include "base/guid.h"
#include "bitmap/set_builder.h"
#include "control/lock.h"
#include "device/device.h"
#include "live/disk.h"
#include "live/loss.h"
#include "live/prepare.h"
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
    struct volume_record record = *volume_record(volume);
    record.size = size;
    record.other_size = other_size;
    volume_commit_record(volume, txn, &record);
    return txn_end(txn);
}

/* Makes durable all that must be before the device may change: marks, and the size to expect. */
static int announce(cbt_volume *volume, uint64_t size)
{
    struct tracker *tracker = volume_tracker(volume);
    struct block_set resized = {0};
    int rc = volume_resized_blocks(volume, volume_size(volume), size, &resized);
    if (!rc)
        rc = tracker_mark_set(tracker, &resized, 0);
    block_set_clear(&resized);
    TRY(rc);

    /* Units are about to get another size, so the marks must not depend on them. */
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    tracker_save_all(tracker, &txn);
    return put_sizes(volume, &txn, volume_size(volume), size);
}

static int change_device(cbt_volume *volume, uint64_t size, const cbt_context *context)
{
    uint64_t old = volume_size(volume);
    uint64_t now = old;
    struct saved_error failure;
    int rc = cbt_device_resize(volume_device(volume), size, context);
    error_save(&failure, rc ? rc : cbt_device_flush(volume_device(volume)));
    if (rc && (cbt_device_get_size(volume_device(volume), &now) || now != size))
        return error_restore(&failure);

    /* In memory first: the device has its new size, whether or not that can be recorded. */
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    struct volume_record record = *volume_record(volume);
    record.size = size;
    record.other_size = old;
    volume_adopt_record(volume, &record);
    disk_resized(volume, size);
    rc = put_sizes(volume, &txn, size, failure.code ? old : size);
    return failure.code ? error_restore(&failure) : rc;
}

static int resize_quiesced(cbt_volume *volume, uint64_t size, bool may_sacrifice)
{
    struct tracker *tracker = volume_tracker(volume);
    cbt_context context;
    TRY(volume_check_thawed(volume));
    TRY(tracker_reserve(tracker, units_for(size, volume->block_shift)));
    if (size < volume_size(volume)) {
        struct run lost = volume_blocks(volume, volume_size(volume) - size, size);
        TRY(volume_preserve(volume, &lost, 1, may_sacrifice, NULL));
    }
    TRY(volume_copy_context(volume, &context));
    context.barrier_count = volume->mode == CBT_MODE_VERSIONED ? context.barrier_count : 0;
    int rc = announce(volume, size);
    if (!rc) {
        tracker_swap(tracker, volume_commit_id(volume));
        rc = change_device(volume, size, &context);
        tracker_saved_all(tracker, units_for(volume_size(volume), volume->block_shift));
    }
    free((void *)context.barriers);
    return rc;
}

/* In the volume's turn. */
static int resize(cbt_volume *volume, uint64_t size, bool may_sacrifice)
{
    if (size == volume_size(volume))
        return 0;
    TRY(volume_check_size(volume->block_shift, size));
    TRY(device_check_resize(volume_device(volume), size));
    /* The record has room for two sizes, so an earlier resize must have come to rest. */
    if (volume_record(volume)->size != volume_record(volume)->other_size)
        TRY(cbt_device_flush(volume_device(volume)));
    TRY(tracker_prepare(volume_tracker(volume),
                        units_for(MAX(size, volume_size(volume)), volume->block_shift)));
    int rc = volume_quiesce(volume);
    if (!rc) {
        rc = resize_quiesced(volume, size, may_sacrifice);
        gate_open(volume_gate(volume));
    }
    tracker_abandon(volume_tracker(volume));
    return rc;
}

static int volume_resize(cbt_volume *volume, uint64_t size, bool may_sacrifice)
{
    turn_pause(volume);
    return turn_resume(volume, resize(volume, size, may_sacrifice));
}

int cbt_volume_resize(cbt_volume *volume, uint64_t size)
{
    TRY(volume_check(volume));
    control_enter(volume);
    int rc = volume_check_refusal(volume, ~0U);
    if (!rc)
        rc = volume_resize(volume, size, true);
    return control_leave(volume->store, volume_result(volume, rc));
}

int transfer_resize(cbt_volume *volume, uint64_t size)
{
    control_enter(volume);
    int rc = size == volume_size(volume) ? 0 : volume_check_refusal(volume, ~REFUSE_UNFINISHED);
    return control_leave(volume->store,
                         volume_result(volume, rc ? rc : volume_resize(volume, size, false)));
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
    control_enter(volume);
    int rc = volume_check_refusal(volume, REFUSE_NO_DEVICE);
    if (!rc)
        rc = gather(volume, extents, count, past_end ? largest - 1 : volume_size(volume), &set);
    if (!rc)
        rc = tracker_mark_set(volume_tracker(volume), &set, layer_flags);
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
    uint64_t now = commit_ids_current(store_ids(store));
    TRY(guid_generate(&record->generation));
    tracker_forget_light(volume_tracker(volume));
    if (volume->mode != CBT_MODE_VERSIONED)
        TRY(loss_apply(store, &(struct loss){.volume = volume,
                                             .through = now - 1,
                                             .reason = fail(CBT_E_STAMP, "tracking was reset")}));
    struct txn txn;
    txn_begin(store->meta, &txn);
    layer_add_flags(&txn, volume->number, now, LAYER_EVERYTHING);
    volume_commit_record(volume, &txn, record);
    return txn_end(&txn);
}

int cbt_volume_reset(cbt_volume *volume)
{
    TRY(volume_check(volume));
    control_enter(volume);
    struct volume_record record = *volume_record(volume);
    return control_leave(volume->store, volume_result(volume, volume_reset(volume, &record)));
}
