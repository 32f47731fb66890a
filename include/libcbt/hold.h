/* Holds and bookmarks: what keeps a checkpoint usable. */
#ifndef LIBCBT_HOLD_H
#define LIBCBT_HOLD_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

#define CBT_HOLD_DATA 0x1U /* its data cannot be deleted or released either */

/*
 * Protects a checkpoint or bookmark from deletion; if `guid` is not NULL, only if it has that GUID.
 * Repeating a name can add CBT_HOLD_DATA and never removes it. A hold does not outrank the live
 * disk: failing difference storage still takes the data.
 * Errors: CBT_E_NOT_FOUND, CBT_E_MISMATCH, CBT_E_NO_DATA.
 * Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_hold_create(cbt_volume *volume, const char *id, const cbt_guid *guid,
                            const char *name, uint32_t flags);

/*
 * Releases a hold, a reserved one too. An unknown id or name succeeds.
 * Errors: CBT_E_MISMATCH. Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_hold_release(cbt_volume *volume, const char *id, const cbt_guid *guid,
                             const char *name);

typedef struct cbt_hold_info {
    uint32_t struct_size;
    uint32_t flags;
    int64_t created_ns;
    cbt_guid guid; /* the checkpoint's */
    char id[CBT_NAME_MAX + 1];
    char name[CBT_NAME_MAX + 1];
} cbt_hold_info;

typedef int (*cbt_hold_fn)(void *user, const cbt_hold_info *info);

/* Visits the volume's holds, oldest checkpoint first. Waits: never for I/O. */
CBT_API int cbt_hold_list(cbt_volume *volume, cbt_hold_fn visit, void *user);

#define CBT_BOOKMARK_MOVE 0x1U /* if `name` is a bookmark elsewhere, move it atomically */

/*
 * Creates `name` as a no-data twin, with the same GUID and commit id, of the checkpoint or bookmark
 * `id`; if `guid` is not NULL, only if that has this GUID. It is listed, diffed and deleted as a
 * checkpoint, but leaves no history, and its name is free again once it is deleted.
 * Errors: CBT_E_NOT_FOUND, CBT_E_MISMATCH, CBT_E_EXISTS, CBT_E_DELETED, CBT_E_HELD, CBT_E_LIMIT,
 * CBT_E_INVALID (a light checkpoint). Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_bookmark_create(cbt_volume *volume, const char *id, const cbt_guid *guid,
                                const char *name, uint32_t flags);

CBT_END_DECLS

#endif
