/* What is in a realm: linking volumes, and listing. */
#include "base/error.h"
#include "core/realm.h"
#include "core/volume.h"

#include <stdlib.h>

/* Takes the list over. */
static int set_links(cbt_volume *volume, struct array *realms, int rc)
{
    struct key prefix = key_of(volume->number, RECORD_LINK);
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    txn_check(&txn, rc);
    txn_delete_prefix(&txn, &prefix);
    for (size_t i = 0; i < realms->count; i++) {
        struct key key =
            key_numbered(volume->number, RECORD_LINK, realm_number(pointer_at(realms, i)));
        txn_put(&txn, &key, &(struct encoder){0});
    }
    if (!txn_commit(&txn)) {
        catalog_lock(volume->store);
        struct array old = volume->realms;
        volume->realms = *realms;
        *realms = old;
        catalog_unlock(volume->store);
    }
    array_free(realms);
    return txn_end(&txn);
}

static int relink(cbt_store *store, const char *path, const char *name, bool keep_others, bool link)
{
    struct realm *realm;
    cbt_volume *volume;
    TRY(realm_find(store, path, &realm));
    TRY(store_need_volume(store, name, &volume));
    if (keep_others && realm_is_linked(realm, volume) == link)
        return 0;
    struct array realms = {0};
    struct realm *root;
    int rc = link ? pointer_append(&realms, realm) : 0;
    /* No link at all stands for one to the root. */
    if (!rc && link && keep_others && !volume->realms.count && !realm_find(store, "/", &root))
        rc = pointer_append(&realms, root);
    for (size_t i = 0; !rc && keep_others && i < volume->realms.count; i++)
        if (pointer_at(&volume->realms, i) != realm)
            rc = pointer_append(&realms, pointer_at(&volume->realms, i));
    return set_links(volume, &realms, rc);
}

int cbt_realm_link(cbt_store *store, const char *path, const char *volume, uint32_t flags)
{
    TRY(store_check(store));
    TRY(flags_check(flags, CBT_LINK_MOVE, __func__));
    control_enter(store);
    return control_leave(
        store, realm_result(path, relink(store, path, volume, !(flags & CBT_LINK_MOVE), true)));
}

int cbt_realm_unlink(cbt_store *store, const char *path, const char *volume)
{
    TRY(store_check(store));
    control_enter(store);
    return control_leave(store, realm_result(path, relink(store, path, volume, true, false)));
}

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
    for (size_t i = 0; i < store->volumes.count; i++)
        if (realm_is_linked(realm, store_volume_at(store, i)))
            TRY(add_entry(entries, realm, store_volume_at(store, i)));
    for (size_t i = 0; realm_child(realm, i); i++)
        TRY(gather_entries(store, realm_child(realm, i), entries));
    return 0;
}

static int gather_checkpoints(const cbt_store *store, const struct realm *realm,
                              struct array *infos)
{
    for (size_t v = 0; v < store->volumes.count; v++) {
        const struct catalog *catalog = &store_volume_at(store, v)->catalog;
        for (size_t i = 0; i < catalog_count(catalog); i++) {
            cbt_checkpoint_info info;
            if (catalog_at(catalog, i)->realm != realm_number(realm))
                continue;
            checkpoint_describe(catalog_at(catalog, i), &info);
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
