#include "control/hold.h"

#include "base/error.h"
#include "catalog/holds.h"
#include "control/creation.h"
#include "control/delete.h"
#include "control/lock.h"
#include "live/disk.h"

static int add_bookmark(cbt_volume *volume, struct checkpoint *source, const char *name,
                        uint32_t flags)
{
    struct checkpoint *old = checkpoints_find(volume_checkpoints(volume), name);
    bool is_bookmark = old && (old->flags & CBT_CHECKPOINT_BOOKMARK);
    if (source->type == CBT_CHECKPOINT_LIGHT)
        return fail(CBT_E_INVALID, "checkpoint '%s' is light, and cannot be bookmarked",
                    source->id);
    if (is_bookmark && old->commit_id == source->commit_id)
        return 0;
    TRY(is_bookmark && (flags & CBT_BOOKMARK_MOVE) ? delete_check(volume, old, 0)
                                                   : creation_check_id(volume, name, NULL));
    struct checkpoint *bookmark;
    catalog_lock(volume->store);
    int rc = checkpoint_new(volume_checkpoints(volume), name, &bookmark);
    catalog_unlock(volume->store);
    TRY(rc);
    bookmark->commit_id = source->commit_id;
    bookmark->size = source->size;
    bookmark->created_ns = source->created_ns;
    bookmark->guid = source->guid;
    bookmark->type = CBT_CHECKPOINT_NO_DATA;
    bookmark->flags = CBT_CHECKPOINT_BOOKMARK;

    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    if (old)
        checkpoint_erase(&txn, volume->number, old);
    checkpoint_put(&txn, volume->number, bookmark, bookmark->flags);
    if (txn_commit(&txn)) {
        checkpoint_free(bookmark);
        return txn_end(&txn);
    }
    catalog_lock(volume->store);
    if (old)
        checkpoints_remove(volume_checkpoints(volume), old);
    checkpoints_insert(volume_checkpoints(volume), bookmark);
    catalog_unlock(volume->store);
    txn_end(&txn);
    volume_review_history(volume);
    return 0;
}

static int act_on(cbt_volume *volume, const char *id, const cbt_guid *guid,
                  int (*act)(cbt_volume *, struct checkpoint *, const char *, uint32_t),
                  const char *name, uint32_t flags)
{
    struct checkpoint *checkpoint;
    TRY(volume_check(volume));
    control_enter(volume);
    int rc = checkpoints_need(volume_checkpoints(volume), id, &checkpoint);
    if (!rc)
        rc = checkpoint_check_guid(checkpoint, guid);
    if (!rc)
        rc = act(volume, checkpoint, name, flags);
    return control_leave(volume->store, volume_result(volume, rc));
}

int hold_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                uint32_t flags)
{
    TRY(name_check(name, "hold name"));
    TRY(flags_check(flags, CBT_HOLD_DATA, "cbt_hold_create"));
    return act_on(volume, id, guid, hold_add, name, flags);
}

int cbt_hold_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                    uint32_t flags)
{
    TRY(name_check_unreserved(name, "hold name"));
    return hold_create(volume, id, guid, name, flags);
}

int cbt_hold_release(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name)
{
    TRY(name_check(name, "hold name"));
    int rc = act_on(volume, id, guid, hold_remove, name, 0);
    return rc == CBT_E_NOT_FOUND ? 0 : rc;
}

int bookmark_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                    uint32_t flags)
{
    TRY(name_check(name, "bookmark name"));
    TRY(flags_check(flags, CBT_BOOKMARK_MOVE, "cbt_bookmark_create"));
    return act_on(volume, id, guid, add_bookmark, name, flags);
}

int cbt_bookmark_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                        uint32_t flags)
{
    TRY(name_check_unreserved(name, "bookmark name"));
    return bookmark_create(volume, id, guid, name, flags);
}
