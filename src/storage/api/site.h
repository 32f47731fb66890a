/* Opening a store's sites, and counting their users. */
#ifndef STORAGE_API_SITE_H
#define STORAGE_API_SITE_H

#include "storage/api/state.h"

/* Without the lock: connects to the pool that a volume needs, as one that is down takes long. */
int site_dial(cbt_storage *storage, const char *volume, struct dial *dial);
int site_acquire(cbt_storage *storage, const cbt_guid *guid, struct site **site);
/* The store's site at that place, which is created if there is none. */
int site_acquire_at(cbt_storage *storage, const struct place *place, struct site **site);
/* NULL is ignored. */
int site_release(cbt_storage *storage, struct site *site);

#endif
