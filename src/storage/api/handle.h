/* What every call on a storage starts with. */
#ifndef STORAGE_API_HANDLE_H
#define STORAGE_API_HANDLE_H

#include "storage/api/state.h"

/* The lock is held only if this succeeds. */
int storage_enter(cbt_storage *storage);
int storage_leave(cbt_storage *storage, int code);
int storage_check(const cbt_storage *storage);
/* Adds the name of each of the store's volumes to a list, in NAME_SIZE bytes. */
int storage_list_names(cbt_storage *storage, struct array *names);

#endif
