/*
 * The public calls that change realms. No volume leaves a realm during its turn, so a realm on
 * which a checkpoint is being created is never empty.
 */
#include "base/error.h"
#include "catalog/realm.h"
#include "control/lock.h"

int cbt_realm_create(cbt_store *store, const char *path)
{
    TRY(store_check(store));
    turns_lock(store);
    return control_leave(store, realm_result(path, realm_create(store, path)));
}

int cbt_realm_remove(cbt_store *store, const char *path)
{
    TRY(store_check(store));
    turns_lock(store);
    return control_leave(store, realm_result(path, realm_remove(store, path)));
}

int cbt_realm_move(cbt_store *store, const char *path, const char *new_path)
{
    TRY(store_check(store));
    control_enter_realm(store, path, NULL);
    return control_leave(store, realm_result(path, realm_move(store, path, new_path)));
}

int cbt_realm_link(cbt_store *store, const char *path, const char *volume, uint32_t flags)
{
    TRY(store_check(store));
    TRY(flags_check(flags, CBT_LINK_MOVE, __func__));
    control_enter_named(store, volume);
    return control_leave(store, realm_result(path, realm_relink(store, path, volume,
                                                                !(flags & CBT_LINK_MOVE), true)));
}

int cbt_realm_unlink(cbt_store *store, const char *path, const char *volume)
{
    TRY(store_check(store));
    control_enter_named(store, volume);
    return control_leave(store, realm_result(path, realm_relink(store, path, volume, true, false)));
}
