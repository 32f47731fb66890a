/* Describing volumes. */
#include "base/error.h"
#include "catalog/unfinished.h"
#include "device/device.h"
#include "live/parts.h"

#include <inttypes.h>

/* Under the catalog lock. */
static void describe(cbt_volume *volume, cbt_volume_info *info)
{
    const struct volume_record *record = volume_record(volume);
    struct intent_stats intent =
        intent_get_stats(&volume_tracker(volume)->intent, volume_size(volume));
    *info = (cbt_volume_info){
        .struct_size = sizeof *info,
        .flags = (record->flags & VOLUME_EMPTY ? CBT_VOLUME_EMPTY : 0) |
                 (volume_is_open(volume) ? CBT_VOLUME_OPEN : 0) |
                 (intent.widened ? CBT_VOLUME_WIDENED : 0),
        .block_size = 1U << record->block_shift,
        .chunk_size = 1U << record->chunk_shift,
        .mode = record->mode,
        .unfinished = volume_unfinished(volume),
        .size = volume_size(volume),
        .guid = record->guid,
        .generation = record->generation,
        .checkpoints = checkpoints_count(volume_checkpoints(volume)),
        .commit_id = volume_commit_id(volume),
        .lowest_barrier = barriers_lowest(volume_barriers(volume)),
        .last_pause_ns = volume_last_pause(volume),
        .intent_bytes = intent.bytes,
        .power_loss_limit = intent.limit,
        .power_loss_allowance = intent.allowance,
        .intent_waits = intent.waits,
        .intent_wait_ns = intent.wait_ns,
    };
    if (volume_device(volume) && device_flush_has_failed(volume_device(volume)))
        info->flags |= CBT_VOLUME_FLUSH_FAILED;
    struct gate_counts counts = gate_count(volume_gate(volume));
    info->writes = counts.writes;
    info->open_writes = counts.open;
    info->flags |= gate_is_faulty(volume_gate(volume)) ? CBT_VOLUME_ENDED_TWICE : 0;
    cow_count(volume_cow(volume), &info->copied_bytes, &info->pool_bytes);
    name_copy(info->name, volume->name);
}

int cbt_volume_get_info(cbt_volume *volume, cbt_volume_info *info)
{
    cbt_volume_info ours;
    TRY(volume_check(volume));
    TRY(struct_check(info, "cbt_volume_info"));
    catalog_lock(volume->store);
    describe(volume, &ours);
    catalog_unlock(volume->store);
    struct_write(info, &ours, sizeof ours);
    return 0;
}

int cbt_volume_list(cbt_store *store, cbt_volume_fn visit, void *user)
{
    struct array infos = {0};
    int rc = 0;
    TRY(store_check(store));
    if (!visit)
        return fail_null();
    catalog_lock(store);
    for (size_t i = 0; !rc && i < store_volume_count(store); i++) {
        cbt_volume_info info;
        describe(store_volume_at(store, i), &info);
        rc = array_append(&infos, sizeof info, &info);
    }
    catalog_unlock(store);
    VISIT_ALL(rc, infos, cbt_volume_info, visit, user);
    return rc;
}

int cbt_suggest_block_size(uint64_t size, uint64_t memory, uint32_t *block_size)
{
    if (!block_size)
        return fail_null();
    for (unsigned shift = 12; shift <= log2_of(CBT_BLOCK_SIZE_MAX); shift++) {
        /* Two live maps exist during a cut. */
        uint64_t tiles = 2 * units_for(units_for(size, shift), TILE_SHIFT);
        if (volume_size_fits(shift, size) && tiles * sizeof(struct tile) <= memory) {
            *block_size = 1U << shift;
            return 0;
        }
    }
    return fail(CBT_E_LIMIT,
                "no block size tracks %" PRIu64 " bytes in %" PRIu64 " bytes of memory", size,
                memory);
}
