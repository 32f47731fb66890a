/* Giving up parts of a checkpoint's data. */
#include "base/error.h"
#include "bitmap/set_builder.h"
#include "control/delete.h"
#include "control/lock.h"
#include "live/parts.h"
#include "track/tile_record.h"

#define PAGE 512

static int fail_dataless(const char *id)
{
    return fail(CBT_E_NO_DATA, "checkpoint '%s' has no data", id);
}

/* Durable first: once writers stop copying a block, no later run may believe that it was kept. */
static int release(cbt_volume *volume, const cbt_checkpoint_info *info, const struct block_set *set)
{
    struct checkpoint *checkpoint;
    TRY(checkpoints_need(volume_checkpoints(volume), info->id, &checkpoint));
    TRY(checkpoint_check_guid(checkpoint, &info->guid));
    TRY(delete_check(volume, checkpoint, CBT_HOLD_DATA));
    if (block_set_next(set, 0) == TILE_KEY_END)
        return 0;

    struct key prefix = checkpoint_released_prefix(volume->number, checkpoint);
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    if (!checkpoint_has_data(checkpoint))
        txn_check(&txn, fail_dataless(info->id));
    if (!(checkpoint->flags & CBT_CHECKPOINT_PARTIAL))
        checkpoint_put(&txn, volume->number, checkpoint,
                       checkpoint->flags | CBT_CHECKPOINT_PARTIAL);
    for (uint32_t key = 0; txn_ok(&txn) && (key = block_set_next(set, key)) < TILE_KEY_END; key++) {
        struct tile tile = {0};
        block_set_add_to(set, key, &tile);
        tile_record_merge(&txn, &prefix, key, &tile);
    }
    if (!txn_commit(&txn))
        checkpoint->flags |= CBT_CHECKPOINT_PARTIAL;
    TRY(txn_end(&txn));
    return barriers_release_blocks(volume_barriers(volume), checkpoint->commit_id, set);
}

/* Adds the blocks that lie wholly in bytes [start, end); the last block may be short. */
static int add_inside(const cbt_volume *volume, const cbt_checkpoint_info *info,
                      struct set_builder *builder, uint64_t start, uint64_t end)
{
    unsigned shift = volume->block_shift;
    uint64_t last = end == info->volume_size ? units_for(end, shift) : end >> shift;
    return set_builder_add(builder, (struct run){units_for(start, shift), last});
}

static int add_unchanged(cbt_volume *volume, const cbt_checkpoint_info *info, const char *since,
                         struct set_builder *builder)
{
    cbt_diff_result page = {.struct_size = sizeof page, .more = 1};
    uint64_t unchanged = 0;
    while (page.more) {
        cbt_extent extents[PAGE];
        TRY(cbt_changed_extents(volume, since, info->id, page.next_offset, extents, PAGE, NULL,
                                &page));
        for (size_t i = 0; i < page.count; i++) {
            TRY(add_inside(volume, info, builder, unchanged, extents[i].offset));
            unchanged = extents[i].offset + extents[i].length;
        }
    }
    return add_inside(volume, info, builder, unchanged, info->volume_size);
}

/* Releases what has not changed since `since` or, without that, the range. */
static int release_some(cbt_volume *volume, const char *id, const char *since, cbt_extent range)
{
    cbt_checkpoint_info info;
    TRY(volume_check(volume));
    int rc = volume_get_checkpoint(volume, id, &info);
    if (!rc)
        rc = info.flags & CBT_CHECKPOINT_HAS_DATA
                 ? range_check(range.length, range.offset, info.volume_size)
                 : fail_dataless(id);
    TRY(volume_result(volume, rc));

    struct block_set set = {0};
    struct set_builder builder = {.set = &set};
    rc = since ? add_unchanged(volume, &info, since, &builder)
               : add_inside(volume, &info, &builder, range.offset, range.offset + range.length);
    if (!rc)
        rc = set_builder_finish(&builder);
    if (!rc) {
        control_enter(volume);
        rc = control_leave(volume->store, volume_result(volume, release(volume, &info, &set)));
    }
    block_set_clear(&set);
    return rc;
}

int cbt_checkpoint_release_data(cbt_volume *volume, const char *id, uint64_t length,
                                uint64_t offset)
{
    return release_some(volume, id, NULL, (cbt_extent){offset, length});
}

int cbt_checkpoint_limit_data(cbt_volume *volume, const char *id, const char *since)
{
    TRY(name_check(since, "checkpoint id"));
    return release_some(volume, id, since, (cbt_extent){0, 0});
}
