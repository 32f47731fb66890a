/* Making and freeing volumes, and ending their use. */
#ifndef CBT_LIFETIME_VOLUMES_H
#define CBT_LIFETIME_VOLUMES_H

#include "catalog/volume.h"

int volume_new(cbt_store *store, uint32_t number, const struct volume_record *record,
               cbt_volume **volume);
void volume_free(cbt_volume *volume);
void volumes_load(cbt_store *store, struct txn *txn);

/* Persists the marks of a volume that takes no writes, and ends its use. `stamp` may be NULL. */
int volume_stop_tracking(cbt_volume *volume, const uint8_t *stamp);

#endif
