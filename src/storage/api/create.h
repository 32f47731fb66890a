/*
 * Creating and removing volumes. The recipe is the last thing made and the first thing removed, so
 * whatever a crash leaves is owned by no recipe, and collection clears it.
 */
#ifndef STORAGE_API_CREATE_H
#define STORAGE_API_CREATE_H

#include "storage/api/state.h"

int storage_undo_create(cbt_storage *storage);

#endif
