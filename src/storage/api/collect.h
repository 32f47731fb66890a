/* Collection for a whole store: what no recipe owns is deleted, and the rest is compacted. */
#ifndef STORAGE_API_COLLECT_H
#define STORAGE_API_COLLECT_H

#include "storage/api/state.h"

/* Finishes the removal of a volume that the store no longer has. */
int storage_clear_remains(cbt_storage *storage, const struct recipe *recipe);

#endif
