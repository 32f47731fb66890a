#include "catalog/store.h"

#include "base/error.h"
#include "catalog/volume.h"

int store_check(const cbt_store *store)
{
    if (!store)
        return fail(CBT_E_INVALID, "the store is NULL");
    if (!*store->alive)
        return fail(CBT_E_FORKED, "store '%s' was opened before fork(); open it in the child",
                    store->path);
    return 0;
}

void catalog_lock(cbt_store *store)
{
    pthread_mutex_lock(&store->catalog.lock);
}

void catalog_unlock(cbt_store *store)
{
    pthread_mutex_unlock(&store->catalog.lock);
}

void store_record_put(struct txn *txn, const struct store_record *record)
{
    uint8_t bytes[64];
    struct encoder out = ENCODER(bytes);
    struct key key = key_of(STORE_OWNER, RECORD_STORE);
    put_bytes(&out, &record->guid, sizeof record->guid);
    put_bytes(&out, &record->nonce, sizeof record->nonce);
    put_u64(&out, record->run);
    put_u32(&out, record->next_volume);
    put_u8(&out, record->open);
    txn_put(txn, &key, &out);
}

void store_record_get(struct txn *txn, struct store_record *record)
{
    struct key key = key_of(STORE_OWNER, RECORD_STORE);
    struct record found;
    if (!txn_get(txn, &key, &found)) {
        if (txn_ok(txn))
            txn_check(txn, fail(CBT_E_CORRUPT, "the metadata has no store record"));
        return;
    }
    get_bytes(&found.value, &record->guid, sizeof record->guid);
    get_bytes(&found.value, &record->nonce, sizeof record->nonce);
    record->run = get_u64(&found.value);
    record->next_volume = get_u32(&found.value);
    record->open = get_u8(&found.value);
    txn_decoded(txn, &found, record->next_volume != 0, "store");
}

static bool name_is_before(const void *volume, const void *name)
{
    return strcmp(((const cbt_volume *)volume)->name, name) < 0;
}

cbt_volume *store_find_volume(const cbt_store *store, const char *name, size_t *index)
{
    size_t low = pointer_rank(&store->catalog.volumes, name_is_before, name);
    if (index)
        *index = low;
    cbt_volume *volume = low < store->catalog.volumes.count ? store_volume_at(store, low) : NULL;
    return volume && strcmp(volume->name, name) == 0 ? volume : NULL;
}

int store_need_volume(const cbt_store *store, const char *name, cbt_volume **volume)
{
    TRY(name_check(name, "volume name"));
    *volume = store_find_volume(store, name, NULL);
    return *volume ? 0 : fail(CBT_E_NOT_FOUND, "store '%s' has no volume '%s'", store->path, name);
}

int store_reserve_volume(cbt_store *store)
{
    catalog_lock(store);
    int rc = array_reserve(&store->catalog.volumes, sizeof(void *), 1);
    catalog_unlock(store);
    return rc;
}

void store_add_volume(cbt_store *store, cbt_volume *volume)
{
    catalog_lock(store);
    array_insert(&store->catalog.volumes, sizeof(void *),
                 pointer_rank(&store->catalog.volumes, name_is_before, volume->name), &volume);
    catalog_unlock(store);
}

void store_drop_volume(cbt_store *store, cbt_volume *volume)
{
    catalog_lock(store);
    array_remove(&store->catalog.volumes, sizeof(void *),
                 pointer_rank(&store->catalog.volumes, name_is_before, volume->name));
    catalog_unlock(store);
}

void store_free_volumes(cbt_store *store)
{
    array_free(&store->catalog.volumes);
}
