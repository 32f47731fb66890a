/* What the store's attributes say about its volumes and their object stores. */
#ifndef STORAGE_API_RECIPE_H
#define STORAGE_API_RECIPE_H

#include "storage/blocks/blocks.h"

/* How to build one volume's devices. */
struct recipe {
    uint8_t kind;
    uint32_t flags;
    cbt_guid guid; /* names its objects and its hold on a template */
    cbt_guid site; /* zero if it has neither blocks nor a log */
    uint32_t number;
    uint32_t block_size;
    uint64_t log_retention_s;
    char image[ST_TEXT_SIZE];
    struct origin origin;
};

extern const struct document_type recipe_type;

static inline bool recipe_has_blocks(const struct recipe *recipe)
{
    return recipe->kind == CBT_STORAGE_DEDUP || recipe->kind == CBT_STORAGE_PLAIN;
}

static inline bool recipe_has_site(const struct recipe *recipe)
{
    return recipe_has_blocks(recipe) || recipe->flags & CBT_STORAGE_LOG;
}

/* Errors: CBT_E_NOT_FOUND, CBT_E_CORRUPT, CBT_E_VERSION. */
int recipe_load(cbt_store *store, const char *name, struct recipe *recipe);
int recipe_save(cbt_store *store, const char *name, const struct recipe *recipe);

/* A site is a store's own part of an object store. Its random GUID keeps it apart from others. */
struct site_record {
    cbt_guid guid;
    struct place place;
};

extern const struct document_type site_record_type;

int site_record_load(cbt_store *store, const cbt_guid *guid, struct site_record *record);
int site_record_save(cbt_store *store, const struct site_record *record);
int site_record_remove(cbt_store *store, const cbt_guid *guid);
/* Adds the GUID of each to a list. */
int site_record_list(cbt_store *store, struct array *guids);

#endif
