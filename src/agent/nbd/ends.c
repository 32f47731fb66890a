#include "agent/nbd/ends.h"

#include "base/error.h"
#include "base/guid.h"

static int get_end(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){.struct_size = sizeof *info};
    return cbt_checkpoint_get_info(volume, id, info);
}

bool end_is_readable(const cbt_checkpoint_info *end)
{
    return end->type == CBT_CHECKPOINT_LIGHT || (end->flags & CBT_CHECKPOINT_HAS_DATA);
}

int end_check(cbt_volume *volume, const cbt_checkpoint_info *end)
{
    cbt_checkpoint_info now;
    TRY(get_end(volume, end->id, &now));
    if (now.commit_id != end->commit_id)
        return fail(CBT_E_MISMATCH, "'%s' has been replaced since the export was opened", end->id);
    return 0;
}

int ends_find_low(cbt_volume *volume, const cbt_checkpoint_info *high, const char *id,
                  cbt_checkpoint_info *low)
{
    cbt_diff_options options = {.struct_size = sizeof options, .end = high->volume_size ? 1 : 0};
    cbt_diff_result result = {.struct_size = sizeof result};
    TRY(get_end(volume, id, low));
    return cbt_changed_bytes(volume, id, high->id, &options, &result);
}

static int check_published(const cbt_guid *published, const cbt_checkpoint_info *end)
{
    if (!guid_is_none(published) && !guid_equal(published, &end->guid))
        return fail(CBT_E_MISMATCH, "'%s' is no longer the checkpoint that was published", end->id);
    return 0;
}

int ends_find(cbt_volume *volume, const struct published *entry, struct ends *ends)
{
    const struct export_name *target = &entry->target;
    ends->low = (cbt_checkpoint_info){0};
    TRY(get_end(volume, target->high, &ends->high));
    if (*target->low)
        TRY(ends_find_low(volume, &ends->high, target->low, &ends->low));
    else if (!end_is_readable(&ends->high))
        return fail(CBT_E_NO_DATA, "checkpoint '%s' has no data", target->high);
    TRY(check_published(&entry->high_guid, &ends->high));
    return check_published(&entry->low_guid, &ends->low);
}
