/* The host's own values. */
#include "base/error.h"
#include "catalog/volume.h"

#include <stdlib.h>

struct attribute {
    char key[NAME_SIZE];
    size_t length;
    uint8_t value[];
};

/* Volume numbers are never used again, so a stale one finds nothing. */
static uint32_t find_owner(cbt_store *store, struct txn *txn, const char *name)
{
    cbt_volume *volume = NULL;
    catalog_lock(store);
    uint32_t owner = name && txn_check(txn, store_need_volume(store, name, &volume)) && volume
                         ? volume->number
                         : STORE_OWNER;
    catalog_unlock(store);
    return owner;
}

int cbt_attribute_set(cbt_store *store, const char *volume, const char *key, const void *value,
                      size_t length)
{
    TRY(store_check(store));
    TRY(name_check(key, "attribute key"));
    if (length > CBT_ATTRIBUTE_MAX)
        return fail(CBT_E_LIMIT, "attribute '%s' is longer than %u bytes", key, CBT_ATTRIBUTE_MAX);
    struct txn txn;
    txn_begin(store->meta, &txn);
    struct key name = key_named(find_owner(store, &txn, volume), RECORD_ATTRIBUTE, key);
    if (value)
        txn_put(&txn, &name, &(struct encoder){.data = (uint8_t *)value, .length = length});
    else
        txn_delete(&txn, &name);
    return txn_finish(&txn);
}

int cbt_attribute_get(cbt_store *store, const char *volume, const char *key, void *value,
                      size_t capacity, size_t *length)
{
    TRY(store_check(store));
    TRY(name_check(key, "attribute key"));
    if (!length || (!value && capacity))
        return fail_null();
    struct record record;
    struct txn txn;
    txn_begin_read(store->meta, &txn);
    struct key name = key_named(find_owner(store, &txn, volume), RECORD_ATTRIBUTE, key);
    if (txn_get(&txn, &name, &record)) {
        *length = record.value.left;
        if (*length > capacity)
            txn_check(&txn,
                      fail(CBT_E_RANGE, "attribute '%s' has %zu bytes, and there is room for %zu",
                           key, *length, capacity));
        else if (*length)
            get_bytes(&record.value, value, *length);
    } else if (txn_ok(&txn)) {
        txn_check(&txn, fail(CBT_E_NOT_FOUND, "there is no attribute '%s'", key));
    }
    return txn_end(&txn);
}

static void copy_attribute(struct txn *txn, struct record *record, void *list)
{
    struct attribute *attribute = malloc(sizeof *attribute + record->value.left);
    if (!attribute || pointer_append(list, attribute)) {
        free(attribute);
        txn_check(txn, fail_memory());
        return;
    }
    attribute->length = record->value.left;
    get_key_name(&record->key, attribute->key);
    get_bytes(&record->value, attribute->value, attribute->length);
    txn_decoded(txn, record, true, "attribute");
}

int cbt_attribute_list(cbt_store *store, const char *volume, cbt_attribute_fn visit, void *user)
{
    TRY(store_check(store));
    if (!visit)
        return fail_null();
    struct array list = {0};
    struct txn txn;
    txn_begin_read(store->meta, &txn);
    struct key prefix = key_of(find_owner(store, &txn, volume), RECORD_ATTRIBUTE);
    txn_scan(&txn, &prefix, copy_attribute, &list);
    int rc = txn_end(&txn);
    for (size_t i = 0; i < list.count; i++) {
        struct attribute *attribute = pointer_at(&list, i);
        if (!rc)
            rc = visit(user, attribute->key, attribute->value, attribute->length);
        free(attribute);
    }
    array_free(&list);
    return rc;
}
