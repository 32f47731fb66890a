#include "storage/api/handle.h"

#include <unistd.h>

int storage_check(const cbt_storage *storage)
{
    if (!storage)
        return fail(CBT_E_INVALID, "the storage is NULL");
    if (storage->owner != getpid())
        return fail(CBT_E_FORKED, "the storage '%s' belongs to the parent process",
                    storage->directory);
    return 0;
}

int storage_enter(cbt_storage *storage)
{
    TRY(storage_check(storage));
    pthread_mutex_lock(&storage->lock);
    return 0;
}

int storage_leave(cbt_storage *storage, int code)
{
    pthread_mutex_unlock(&storage->lock);
    return code;
}

static int add_name(void *names, const cbt_volume_info *info)
{
    return array_append(names, NAME_SIZE, info->name);
}

int storage_list_names(cbt_storage *storage, struct array *names)
{
    return cbt_volume_list(storage->store, add_name, names);
}
