/* Holds and bookmarks. */
#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "core/create.h"
#include "core/delete.h"

/* The count if there is none. */
static size_t hold_index(const struct checkpoint *checkpoint, const char *name)
{
    const struct hold *holds = checkpoint->holds.items;
    size_t index = 0;
    while (index < checkpoint->holds.count && strcmp(holds[index].name, name) != 0)
        index++;
    return index;
}

static int add_hold(cbt_volume *volume, struct checkpoint *checkpoint, const char *name,
                    uint32_t flags)
{
    struct hold hold = {flags, wall_ns(), {0}};
    size_t index = hold_index(checkpoint, name);
    bool exists = index < checkpoint->holds.count;
    name_copy(hold.name, name);
    if ((flags & CBT_HOLD_DATA) && !checkpoint_has_data(checkpoint))
        return fail(CBT_E_NO_DATA, "checkpoint '%s' has no data to hold", checkpoint->id);
    if (exists) {
        hold = ((struct hold *)checkpoint->holds.items)[index];
        if (!(flags & ~hold.flags))
            return 0;
        hold.flags |= flags;
    }
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    catalog_lock(volume->store);
    txn_check(&txn, array_reserve(&checkpoint->holds, sizeof hold, 1));
    catalog_unlock(volume->store);
    hold_put(&txn, volume->number, checkpoint, &hold);
    if (!txn_commit(&txn)) {
        catalog_lock(volume->store);
        ((struct hold *)checkpoint->holds.items)[index] = hold;
        checkpoint->holds.count += !exists;
        catalog_unlock(volume->store);
    }
    return txn_end(&txn);
}

static int add_bookmark(cbt_volume *volume, struct checkpoint *source, const char *name,
                        uint32_t flags)
{
    struct checkpoint *old = catalog_find(&volume->catalog, name);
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
    int rc = checkpoint_new(&volume->catalog, name, &bookmark);
    catalog_unlock(volume->store);
    TRY(rc);
    bookmark->commit_id = source->commit_id;
    bookmark->size = source->size;
    bookmark->created_ns = source->created_ns;
    bookmark->guid = source->guid;
    bookmark->type = CBT_CHECKPOINT_NO_DATA;
    bookmark->flags = CBT_CHECKPOINT_BOOKMARK;

    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    if (old)
        checkpoint_erase(&txn, volume->number, old);
    checkpoint_put(&txn, volume->number, bookmark, bookmark->flags);
    if (txn_commit(&txn)) {
        checkpoint_free(bookmark);
        return txn_end(&txn);
    }
    catalog_lock(volume->store);
    if (old)
        catalog_remove(&volume->catalog, old);
    catalog_insert(&volume->catalog, bookmark);
    catalog_unlock(volume->store);
    txn_end(&txn);
    volume_review_history(volume);
    return 0;
}

static int remove_hold(cbt_volume *volume, struct checkpoint *checkpoint, const char *name,
                       uint32_t flags)
{
    (void)flags;
    size_t index = hold_index(checkpoint, name);
    if (index == checkpoint->holds.count)
        return 0;
    struct key key = hold_key(volume->number, checkpoint, name);
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    txn_delete(&txn, &key);
    if (!txn_commit(&txn)) {
        catalog_lock(volume->store);
        array_remove(&checkpoint->holds, sizeof(struct hold), index);
        catalog_unlock(volume->store);
    }
    return txn_end(&txn);
}

static int act_on(cbt_volume *volume, const char *id, const cbt_guid *guid,
                  int (*act)(cbt_volume *, struct checkpoint *, const char *, uint32_t),
                  const char *name, uint32_t flags)
{
    struct checkpoint *checkpoint;
    TRY(volume_check(volume));
    control_enter(volume->store);
    int rc = catalog_need(&volume->catalog, id, &checkpoint);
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
    return act_on(volume, id, guid, add_hold, name, flags);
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
    int rc = act_on(volume, id, guid, remove_hold, name, 0);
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

static int gather_holds(const struct checkpoint *checkpoint, struct array *infos)
{
    const struct hold *hold = checkpoint->holds.items;
    for (size_t i = 0; i < checkpoint->holds.count; i++, hold++) {
        cbt_hold_info info = {sizeof info,      hold->flags, hold->created_ns,
                              checkpoint->guid, {0},         {0}};
        name_copy(info.id, checkpoint->id);
        name_copy(info.name, hold->name);
        TRY(array_append(infos, sizeof info, &info));
    }
    return 0;
}

int cbt_hold_list(cbt_volume *volume, cbt_hold_fn visit, void *user)
{
    struct array infos = {0};
    TRY(volume_check(volume));
    int rc = visit ? 0 : fail_null();
    catalog_lock(volume->store);
    for (size_t i = 0; !rc && i < catalog_count(&volume->catalog); i++)
        rc = gather_holds(catalog_at(&volume->catalog, i), &infos);
    catalog_unlock(volume->store);
    VISIT_ALL(rc, infos, cbt_hold_info, visit, user);
    return rc;
}
