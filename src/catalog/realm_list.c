/* Listing what is in a realm. */
#include "base/error.h"
#include "catalog/realm.h"
#include "catalog/volume.h"

#include <stdlib.h>

/* The entry owns its strings. */
static int add_entry(struct array *entries, const struct realm *realm, const cbt_volume *volume)
{
    TRY(array_reserve(entries, sizeof(cbt_realm_entry), 1));
    cbt_realm_entry entry = {sizeof entry, 0, realm_path(realm),
                             volume ? strdup(volume->name) : NULL};
    array_append(entries, sizeof entry, &entry);
    return !entry.path || (volume && !entry.volume) ? fail_memory() : 0;
}

static int gather_entries(const cbt_store *store, const struct realm *realm, struct array *entries)
{
    TRY(add_entry(entries, realm, NULL));
    for (size_t i = 0; i < store->catalog.volumes.count; i++)
        if (realm_is_linked(realm, store_volume_at(store, i)))
            TRY(add_entry(entries, realm, store_volume_at(store, i)));
    for (size_t i = 0; realm_child(realm, i); i++)
        TRY(gather_entries(store, realm_child(realm, i), entries));
    return 0;
}

static int gather_checkpoints(const cbt_store *store, const struct realm *realm,
                              struct array *infos)
{
    for (size_t v = 0; v < store->catalog.volumes.count; v++) {
        const struct checkpoints *catalog = volume_checkpoints(store_volume_at(store, v));
        for (size_t i = 0; i < checkpoints_count(catalog); i++) {
            cbt_checkpoint_info info;
            if (checkpoints_at(catalog, i)->realm != realm_number(realm))
                continue;
            checkpoint_describe(checkpoints_at(catalog, i), &info);
            TRY(array_append(infos, sizeof info, &info));
        }
    }
    return 0;
}

static int gather(cbt_store *store, const char *path,
                  int (*how)(const cbt_store *, const struct realm *, struct array *),
                  struct array *list)
{
    struct realm *realm;
    TRY(store_check(store));
    catalog_lock(store);
    int rc = realm_find(store, path, &realm);
    if (!rc)
        rc = how(store, realm, list);
    catalog_unlock(store);
    return realm_result(path, rc);
}

int cbt_realm_list(cbt_store *store, const char *path, cbt_realm_fn visit, void *user)
{
    struct array entries = {0};
    int rc = visit ? gather(store, path, gather_entries, &entries) : fail_null();
    const cbt_realm_entry *entry = entries.items;
    for (size_t i = 0; i < entries.count; i++, entry++) {
        if (!rc)
            rc = visit(user, entry);
        free((char *)entry->path);
        free((char *)entry->volume);
    }
    array_free(&entries);
    return rc;
}

static int by_commit_id(const void *a, const void *b)
{
    uint64_t left = ((const cbt_checkpoint_info *)a)->commit_id;
    uint64_t right = ((const cbt_checkpoint_info *)b)->commit_id;
    if (left != right)
        return left > right ? 1 : -1;
    /* So that a checkpoint is always listed with the same one of its GUIDs. */
    return memcmp(&((const cbt_checkpoint_info *)a)->guid, &((const cbt_checkpoint_info *)b)->guid,
                  sizeof(cbt_guid));
}

/* Makes one entry of each checkpoint's members. */
static void join_members(struct array *list)
{
    cbt_checkpoint_info *infos = list->items;
    size_t kept = 1;
    qsort(infos, list->count, sizeof *infos, by_commit_id);
    for (size_t i = 1; i < list->count; i++) {
        if (infos[i].commit_id != infos[kept - 1].commit_id) {
            infos[kept++] = infos[i];
        } else {
            infos[kept - 1].volume_size += infos[i].volume_size;
            infos[kept - 1].flags |= infos[i].flags;
        }
    }
    list->count = kept;
}

int cbt_realm_checkpoint_list(cbt_store *store, const char *path, cbt_checkpoint_fn visit,
                              void *user)
{
    struct array infos = {0};
    int rc = visit ? gather(store, path, gather_checkpoints, &infos) : fail_null();
    if (infos.count)
        join_members(&infos);
    VISIT_ALL(rc, infos, cbt_checkpoint_info, visit, user);
    return rc;
}
