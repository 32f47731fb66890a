#include "catalog/holds.h"

#include "base/error.h"
#include "base/os.h"
#include "catalog/volume.h"

/* The count if there is none. */
static size_t hold_index(const struct checkpoint *checkpoint, const char *name)
{
    const struct hold *holds = checkpoint->holds.items;
    size_t index = 0;
    while (index < checkpoint->holds.count && strcmp(holds[index].name, name) != 0)
        index++;
    return index;
}

int hold_add(cbt_volume *volume, struct checkpoint *checkpoint, const char *name, uint32_t flags)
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
    txn_begin(volume->store->meta, &txn);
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

int hold_remove(cbt_volume *volume, struct checkpoint *checkpoint, const char *name, uint32_t flags)
{
    (void)flags;
    size_t index = hold_index(checkpoint, name);
    if (index == checkpoint->holds.count)
        return 0;
    struct key key = hold_key(volume->number, checkpoint, name);
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    txn_delete(&txn, &key);
    if (!txn_commit(&txn)) {
        catalog_lock(volume->store);
        array_remove(&checkpoint->holds, sizeof(struct hold), index);
        catalog_unlock(volume->store);
    }
    return txn_end(&txn);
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
    for (size_t i = 0; !rc && i < checkpoints_count(volume_checkpoints(volume)); i++)
        rc = gather_holds(checkpoints_at(volume_checkpoints(volume), i), &infos);
    catalog_unlock(volume->store);
    VISIT_ALL(rc, infos, cbt_hold_info, visit, user);
    return rc;
}
