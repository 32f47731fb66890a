/* The tree of realms. It is part of the store's catalog; see store.h for its locks. */
#ifndef CBT_CATALOG_REALM_H
#define CBT_CATALOG_REALM_H

#include "catalog/store.h"

void realms_load(cbt_store *store, struct txn *txn);
void realms_free(cbt_store *store);
void realm_load_links(cbt_volume *volume, struct txn *txn);

struct realm *realm_numbered(const cbt_store *store, uint32_t number);
uint32_t realm_number(const struct realm *realm);

int realm_check_path(const char *path);
int realm_find(const cbt_store *store, const char *path, struct realm **realm);

/* In name order; NULL past the last. */
const struct realm *realm_child(const struct realm *realm, size_t index);

/* Whether the volume is in this very realm. */
bool realm_is_linked(const struct realm *realm, const cbt_volume *volume);

/* Whether the volume is in the realm, or in one below it. */
bool realm_covers(const struct realm *realm, const cbt_volume *volume);

/* Lists the members of the checkpoint that was created on this realm as `id`, if one was. */
int realm_members(const cbt_store *store, const struct realm *realm, const char *id,
                  struct array *members);

/* Under control. Each commits. */
int realm_create(cbt_store *store, const char *path);
int realm_remove(cbt_store *store, const char *path);
int realm_move(cbt_store *store, const char *path, const char *new_path);
int realm_relink(cbt_store *store, const char *path, const char *name, bool keep_others, bool link);

/* Puts the path before the message of a failure, and returns `rc`. */
int realm_result(const char *path, int rc);

/* A realm's path from malloc(), or NULL. */
char *realm_path(const struct realm *realm);

#endif
