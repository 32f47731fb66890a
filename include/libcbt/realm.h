/* Realms: a tree of volumes that are checkpointed together. */
#ifndef LIBCBT_REALM_H
#define LIBCBT_REALM_H

#include <libcbt/checkpoint.h>
#include <libcbt/types.h>

CBT_BEGIN_DECLS

/*
 * A path is "/" or names joined by slashes, as in "/tenant/vm1". No slash ends it, and "." and ".."
 * are names like any other. Every call here can return CBT_E_NOT_FOUND and CBT_E_LIMIT. Those that
 * change the tree are control calls, commit once, and are durable.
 */

/* Creates the realm and any missing parents. */
CBT_API int cbt_realm_create(cbt_store *store, const char *path);

/*
 * Removes a realm; an unknown one succeeds.
 * Errors: CBT_E_BUSY if it has volumes, realms or live checkpoints, CBT_E_INVALID for the root.
 */
CBT_API int cbt_realm_remove(cbt_store *store, const char *path);

/*
 * Gives a realm a new path, whose parent must exist. Its checkpoints move with it.
 * Errors: CBT_E_EXISTS, CBT_E_INVALID (the root, or into itself).
 */
CBT_API int cbt_realm_move(cbt_store *store, const char *path, const char *new_path);

#define CBT_LINK_MOVE 0x1U /* and unlink it from every other realm */

/* Puts a volume, open or not, in a realm. It keeps its checkpoints and gains none. */
CBT_API int cbt_realm_link(cbt_store *store, const char *path, const char *volume, uint32_t flags);

/* Takes a volume out of a realm. One that is then in none goes to the root. */
CBT_API int cbt_realm_unlink(cbt_store *store, const char *path, const char *volume);

typedef struct cbt_realm_entry {
    uint32_t struct_size;
    uint32_t reserved;
    const char *path;
    const char *volume; /* NULL for the realm itself */
} cbt_realm_entry;

typedef int (*cbt_realm_fn)(void *user, const cbt_realm_entry *entry);

/*
 * Visits the realm, then its volumes, then likewise each realm below it, in name order. A linked
 * volume appears once for each link. Waits: never for I/O.
 */
CBT_API int cbt_realm_list(cbt_store *store, const char *path, cbt_realm_fn visit, void *user);

/*
 * Creates one checkpoint, with one commit id, on every volume below the realm, all or nothing. It
 * has another GUID on each, any of which stands for it in the calls below. Otherwise it is as
 * cbt_checkpoint_create(). Its event does not name the realm: use the tag.
 * Errors: also CBT_E_EXISTS if one of them has that id from elsewhere, CBT_E_NO_DEVICE if one is
 * not open, CBT_E_INVALID if there are none.
 */
CBT_API int cbt_realm_checkpoint_create(cbt_store *store, const char *path, const char *id,
                                        const cbt_checkpoint_options *options);

/*
 * These act on the volumes that the checkpoint covered, wherever they are now. Errors, waits and
 * durability are those of the calls in checkpoint.h. The deletes are all or nothing, and work on
 * closed volumes. A rollback needs them open, and all stay unfinished until all are done.
 */
CBT_API int cbt_realm_checkpoint_delete(cbt_store *store, const char *path, const char *id,
                                        const cbt_guid *guid);
CBT_API int cbt_realm_checkpoint_delete_data(cbt_store *store, const char *path, const char *id);
CBT_API int cbt_realm_checkpoint_rollback(cbt_store *store, const char *path, const char *id,
                                          const cbt_rollback_options *options);

/* Visits the checkpoints created on this realm, oldest first. Waits: never for I/O. */
CBT_API int cbt_realm_checkpoint_list(cbt_store *store, const char *path, cbt_checkpoint_fn visit,
                                      void *user);

CBT_END_DECLS

#endif
