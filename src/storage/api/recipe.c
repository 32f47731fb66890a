#include "storage/api/recipe.h"

#include <stdio.h>

#define RECIPE_KEY "libcbt-storage"
#define SITE_KEY "libcbt-storage.site."

static void wire_recipe(struct wire *wire, void *value)
{
    struct recipe *recipe = value;
    wire_u8(wire, &recipe->kind);
    wire_u32(wire, &recipe->flags);
    wire_guid(wire, &recipe->guid);
    wire_guid(wire, &recipe->site);
    wire_u32(wire, &recipe->number);
    wire_u32(wire, &recipe->block_size);
    wire_u64(wire, &recipe->log_retention_s);
    wire_text(wire, recipe->image, sizeof recipe->image);
    wire_origin(wire, &recipe->origin);
    wire_require(wire, recipe->kind >= CBT_STORAGE_DEDUP && recipe->kind <= CBT_STORAGE_DEVICE);
    wire_require(wire, !recipe_has_blocks(recipe) ||
                           st_power_of_two_in(recipe->block_size, BLOCK_SIZE_MIN, BLOCK_SIZE_MAX));
}

const struct document_type recipe_type = {"CBTRECIP", "storage record of volume", wire_recipe};

static void wire_site_record(struct wire *wire, void *value)
{
    struct site_record *record = value;
    wire_guid(wire, &record->guid);
    wire_place(wire, &record->place);
}

const struct document_type site_record_type = {"CBTSITE1", "attribute", wire_site_record};

static int load(cbt_store *store, const char *volume, const char *key,
                const struct document_type *type, void *value)
{
    size_t length = 0;
    void *bytes = malloc(CBT_ATTRIBUTE_MAX);
    int rc = bytes ? cbt_attribute_get(store, volume, key, bytes, CBT_ATTRIBUTE_MAX, &length)
                   : fail_memory();
    if (!rc)
        rc = document_decode(type, value, bytes, length, volume ? volume : key);
    free(bytes);
    return rc;
}

static int save(cbt_store *store, const char *volume, const char *key,
                const struct document_type *type, const void *value)
{
    void *bytes = malloc(DOCUMENT_MAX);
    int rc = bytes ? cbt_attribute_set(store, volume, key, bytes,
                                       document_encode(type, value, bytes, DOCUMENT_MAX))
                   : fail_memory();
    free(bytes);
    return rc;
}

int recipe_load(cbt_store *store, const char *name, struct recipe *recipe)
{
    memset(recipe, 0, sizeof *recipe);
    if (!name)
        return fail(CBT_E_INVALID, "the volume's name is NULL");
    int rc = load(store, name, RECIPE_KEY, &recipe_type, recipe);
    if (rc == CBT_E_NOT_FOUND)
        return fail(rc, "the store has no volume '%s' that libcbt-storage made", name);
    return rc;
}

int recipe_save(cbt_store *store, const char *name, const struct recipe *recipe)
{
    return save(store, name, RECIPE_KEY, &recipe_type, recipe);
}

static const char *site_key(char key[NAME_SIZE], const cbt_guid *guid)
{
    char text[CBT_GUID_TEXT_SIZE];
    cbt_guid_format(guid, text);
    snprintf(key, NAME_SIZE, SITE_KEY "%s", text);
    return key;
}

int site_record_load(cbt_store *store, const cbt_guid *guid, struct site_record *record)
{
    char key[NAME_SIZE];
    int rc = load(store, NULL, site_key(key, guid), &site_record_type, record);
    return rc == CBT_E_NOT_FOUND ? fail(CBT_E_CORRUPT, "the store has lost '%s'", key) : rc;
}

int site_record_save(cbt_store *store, const struct site_record *record)
{
    char key[NAME_SIZE];
    return save(store, NULL, site_key(key, &record->guid), &site_record_type, record);
}

int site_record_remove(cbt_store *store, const cbt_guid *guid)
{
    char key[NAME_SIZE];
    return cbt_attribute_set(store, NULL, site_key(key, guid), NULL, 0);
}

static int add_if_site(void *guids, const char *key, const void *value, size_t length)
{
    cbt_guid guid;
    (void)value;
    (void)length;
    if (strncmp(key, SITE_KEY, strlen(SITE_KEY)) != 0)
        return 0;
    TRY(cbt_guid_parse(key + strlen(SITE_KEY), &guid));
    return array_append(guids, sizeof guid, &guid);
}

int site_record_list(cbt_store *store, struct array *guids)
{
    return cbt_attribute_list(store, NULL, add_if_site, guids);
}
