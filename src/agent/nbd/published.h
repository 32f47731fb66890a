/*
 * Fixed names that an operator gives to an export and its bitmap. They are attributes of the store,
 * so they outlast the server.
 */
#ifndef CBT_AGENT_NBD_PUBLISHED_H
#define CBT_AGENT_NBD_PUBLISHED_H

#include "agent/host/export_names.h"
#include "base/args.h"

#include <libcbt/cbt.h>

#define PUBLISHED_NAME_MAX 200

struct published {
    char name[NAME_SIZE]; /* empty for the default export */
    struct export_name target;
    char bitmap[NAME_SIZE]; /* empty: the low end's id */
    bool trim;
    /* So that the name never comes to mean other checkpoints of the same ids. */
    cbt_guid low_guid, high_guid;
};

/* Replaces any of the same name. */
int published_set(cbt_store *store, const struct published *entry);

/* These fail with CBT_E_NOT_FOUND if there is none. */
int published_get(cbt_store *store, const char *name, struct published *entry);
int published_remove(cbt_store *store, const char *name);

/* In name order. It holds nothing while it visits. */
typedef int (*published_fn)(void *user, const struct published *entry);
int published_list(cbt_store *store, published_fn visit, void *user);

#endif
