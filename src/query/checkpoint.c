/* Reading and measuring checkpoints, and the barriers behind them. */
#include "query/checkpoint.h"

#include "base/error.h"
#include "cow/read.h"
#include "cow/survey.h"
#include "device/io.h"
#include "live/disk.h"

#include <stdlib.h>

int checkpoint_find_readable(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    TRY(volume_get_checkpoint(volume, id, info));
    if (info->type != CBT_CHECKPOINT_LIGHT && !(info->flags & CBT_CHECKPOINT_HAS_DATA))
        return fail(CBT_E_NO_DATA, "checkpoint '%s' has no data", id);
    return volume_check_refusal(volume, REFUSE_CLOSED | REFUSE_NO_DEVICE);
}

static int read_pinned(cbt_volume *volume, const cbt_checkpoint_info *info, void *buffer,
                       uint64_t length, uint64_t offset)
{
    if (volume->mode == CBT_MODE_VERSIONED)
        return device_read_at(volume_device(volume), buffer, length, offset, info->commit_id,
                              info->volume_size);
    if (volume->mode == CBT_MODE_FROZEN)
        return device_read(volume_device(volume), buffer, length, offset);
    return cow_read(volume_cow(volume), volume_device(volume), info->commit_id, buffer, length,
                    offset);
}

static int read_checked(cbt_volume *volume, const cbt_checkpoint_info *info, void *buffer,
                        uint64_t length, uint64_t offset)
{
    struct barrier *barrier;
    TRY(range_check(length, offset, info->volume_size));
    struct run blocks = length ? volume_blocks(volume, length, offset) : (struct run){0, 0};
    TRY(barriers_pin(volume_barriers(volume), info->commit_id, &barrier));
    int rc = barriers_check(volume_barriers(volume), barrier, blocks);
    if (!rc && buffer) {
        rc = read_pinned(volume, info, buffer, length, offset);
        /* Writers stop preserving as soon as the data is given up, without waiting for readers. */
        int after = barriers_check(volume_barriers(volume), barrier, blocks);
        rc = after ? after : rc;
    }
    barriers_unpin(volume_barriers(volume), barrier);
    return rc;
}

int checkpoint_read(cbt_volume *volume, const cbt_checkpoint_info *info, void *buffer,
                    uint64_t length, uint64_t offset)
{
    int rc = read_checked(volume, info, buffer, length, offset);
    return rc ? fail_within(rc, "checkpoint '%s'", info->id) : 0;
}

int cbt_checkpoint_read(cbt_volume *volume, const char *id, void *buffer, uint64_t length,
                        uint64_t offset)
{
    cbt_checkpoint_info info;
    TRY(volume_check(volume));
    if (!buffer && length)
        return fail_null();
    TRY(volume_result(volume, checkpoint_find_readable(volume, id, &info)));
    if (info.type == CBT_CHECKPOINT_LIGHT)
        return cbt_read(volume, buffer, length, offset);
    return volume_result(volume, checkpoint_read(volume, &info, buffer, length, offset));
}

static int measure(cbt_volume *volume, const char *id, cbt_usage *usage)
{
    cbt_checkpoint_info info;
    cbt_context context;
    TRY(volume_get_checkpoint(volume, id, &info));
    if (!(info.flags & CBT_CHECKPOINT_HAS_DATA))
        return 0;
    if (volume->mode != CBT_MODE_VERSIONED)
        return cow_usage(volume_cow(volume), info.commit_id, usage);
    TRY(volume_check_refusal(volume, REFUSE_NO_DEVICE));
    TRY(volume_copy_context(volume, &context));
    int rc = device_usage(volume_device(volume), &context, info.commit_id, usage);
    free((void *)context.barriers);
    return rc;
}

int cbt_checkpoint_get_usage(cbt_volume *volume, const char *id, cbt_usage *usage)
{
    cbt_usage ours = {.struct_size = sizeof ours};
    TRY(volume_check(volume));
    TRY(struct_check(usage, "cbt_usage"));
    TRY(volume_result(volume, measure(volume, id, &ours)));
    struct_write(usage, &ours, sizeof ours);
    return 0;
}

int cbt_volume_get_context(cbt_volume *volume, uint64_t *barriers, uint32_t capacity,
                           cbt_context *context)
{
    TRY(volume_check(volume));
    TRY(struct_check(context, "cbt_context"));
    if (!barriers && capacity)
        return fail_null();
    /* The id first: a cut adds its barrier before it raises the id. */
    cbt_context ours = {.commit_id = volume_commit_id(volume), .barriers = barriers};
    ours.barrier_count = barriers_copy(volume_barriers(volume), ours.commit_id, barriers, capacity);
    bool fits = ours.barrier_count <= capacity;
    if (!fits) /* so that nothing is garbage by it */
        ours = (cbt_context){.barrier_count = ours.barrier_count};
    struct_write(context, &ours, sizeof ours);
    return volume_result(volume, fits ? 0
                                      : fail(CBT_E_RANGE,
                                             "it has %u barriers, and there is room "
                                             "for %u",
                                             ours.barrier_count, capacity));
}

int cbt_barrier_acquire(cbt_volume *volume, uint64_t commit_id)
{
    TRY(volume_check(volume));
    return volume_result(volume, barriers_hold(volume_barriers(volume), commit_id));
}

int cbt_barrier_release(cbt_volume *volume, uint64_t commit_id)
{
    TRY(volume_check(volume));
    return volume_result(volume, barriers_unhold(volume_barriers(volume), commit_id));
}
