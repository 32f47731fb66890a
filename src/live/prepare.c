#include "live/prepare.h"

#include "base/error.h"
#include "live/loss.h"

int volume_check_thawed(cbt_volume *volume)
{
    if (volume->mode == CBT_MODE_FROZEN && volume_is_guarded(volume))
        return fail(CBT_E_FROZEN,
                    "it is frozen while a checkpoint has data; delete that data first");
    return 0;
}

int volume_preserve(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice,
                    struct cow_pace *pace)
{
    cbt_store *store = volume->store;
    struct cow_source source = {volume_device(volume), volume_size(volume),
                                volume_commit_id(volume), pace};
    while (volume->mode == CBT_MODE_COPY_ON_WRITE && volume_is_guarded(volume)) {
        uint64_t epoch = loss_epoch(store);
        int rc = cow_preserve(volume_cow(volume), &source, runs, count);
        if (loss_is_in_doubt(store))
            TRY(loss_honour_doubt(store));
        else if (!rc)
            break;
        else if (rc == CBT_E_NO_SPACE)
            TRY(loss_make_room(volume, epoch, may_sacrifice));
        else if (!may_sacrifice)
            return rc;
        else
            TRY(loss_apply(
                store,
                &(struct loss){.volume = volume, .through = source.commit_id - 1, .reason = rc}));
    }
    return 0;
}

int volume_prepare(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice)
{
    TRY(tracker_cover(volume_tracker(volume), runs, count));
    if (!volume_is_guarded(volume) ||
        (count == 1 && tracker_has_marked(volume_tracker(volume), *runs)))
        return 0;
    return volume_preserve(volume, runs, count, may_sacrifice, NULL);
}

bool volume_is_prepared(cbt_volume *volume, struct run blocks)
{
    if (!tracker_is_covered(volume_tracker(volume), blocks))
        return false;
    if (volume_is_guarded(volume) && !tracker_has_marked(volume_tracker(volume), blocks) &&
        (!cow_is_preserved(volume_cow(volume), volume_commit_id(volume), blocks) ||
         loss_is_in_doubt(volume->store)))
        return false;
    return !tracker_make_tiles(volume_tracker(volume), blocks, true);
}
