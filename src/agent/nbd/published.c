#include "agent/nbd/published.h"

#include "base/codec.h"
#include "base/error.h"
#include "base/util.h"

#include <stdio.h>

#define KEY_PREFIX "nbd:"
#define RECORD_VERSION 1
#define RECORD_SIZE (2 + 2 * sizeof(cbt_guid) + 4 * (size_t)NAME_SIZE)

enum { RECORD_TRIM = 0x1, RECORD_DIFF = 0x2 };

static int fail_unknown(const char *name)
{
    return fail(CBT_E_NOT_FOUND, "nothing is published as '%.*s'", PUBLISHED_NAME_MAX, name);
}

static const char *key_of(const char *name, char key[NAME_SIZE])
{
    snprintf(key, NAME_SIZE, KEY_PREFIX "%.*s", PUBLISHED_NAME_MAX, name);
    return key;
}

int published_set(cbt_store *store, const struct published *entry)
{
    char key[NAME_SIZE];
    uint8_t record[RECORD_SIZE];
    struct encoder out = ENCODER(record);
    put_u8(&out, RECORD_VERSION);
    put_u8(&out, (entry->trim ? RECORD_TRIM : 0) | (entry->target.diff ? RECORD_DIFF : 0));
    put_bytes(&out, &entry->low_guid, sizeof entry->low_guid);
    put_bytes(&out, &entry->high_guid, sizeof entry->high_guid);
    put_name(&out, entry->target.volume);
    put_name(&out, entry->target.low);
    put_name(&out, entry->target.high);
    put_name(&out, entry->bitmap);
    return cbt_attribute_set(store, NULL, key_of(entry->name, key), record, out.length);
}

static int decode(const char *name, struct decoder in, struct published *entry)
{
    *entry = (struct published){0};
    name_copy(entry->name, name);
    unsigned version = get_u8(&in);
    if (version > RECORD_VERSION)
        return fail(CBT_E_VERSION, "'%s' was published by a newer release", name);
    unsigned flags = get_u8(&in);
    entry->trim = flags & RECORD_TRIM;
    entry->target.diff = flags & RECORD_DIFF;
    get_bytes(&in, &entry->low_guid, sizeof entry->low_guid);
    get_bytes(&in, &entry->high_guid, sizeof entry->high_guid);
    get_name(&in, entry->target.volume);
    get_name(&in, entry->target.low);
    get_name(&in, entry->target.high);
    get_name(&in, entry->bitmap);
    return decoder_done(&in) ? 0 : fail(CBT_E_CORRUPT, "the record of '%s' is damaged", name);
}

int published_get(cbt_store *store, const char *name, struct published *entry)
{
    char key[NAME_SIZE];
    uint8_t record[RECORD_SIZE];
    size_t length = 0;
    int rc = strlen(name) > PUBLISHED_NAME_MAX ? CBT_E_NOT_FOUND
                                               : cbt_attribute_get(store, NULL, key_of(name, key),
                                                                   record, sizeof record, &length);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? fail_unknown(name) : rc;
    return decode(name, DECODER(record, length), entry);
}

int published_remove(cbt_store *store, const char *name)
{
    char key[NAME_SIZE];
    struct published entry;
    if (published_get(store, name, &entry) == CBT_E_NOT_FOUND)
        return CBT_E_NOT_FOUND;
    return cbt_attribute_set(store, NULL, key_of(name, key), NULL, 0);
}

static int collect(void *user, const char *key, const void *value, size_t length)
{
    struct published entry;
    if (strncmp(key, KEY_PREFIX, strlen(KEY_PREFIX)) != 0)
        return 0;
    TRY(decode(key + strlen(KEY_PREFIX), DECODER(value, length), &entry));
    return array_append(user, sizeof entry, &entry);
}

int published_list(cbt_store *store, published_fn visit, void *user)
{
    struct array entries = {0};
    int rc = cbt_attribute_list(store, NULL, collect, &entries);
    for (size_t i = 0; !rc && i < entries.count; i++)
        rc = visit(user, (const struct published *)entries.items + i);
    array_free(&entries);
    return rc;
}
