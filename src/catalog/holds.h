/* Changing a checkpoint's holds, under control. Each commits. */
#ifndef CBT_CATALOG_HOLDS_H
#define CBT_CATALOG_HOLDS_H

#include "catalog/checkpoints.h"

int hold_add(cbt_volume *volume, struct checkpoint *checkpoint, const char *name, uint32_t flags);
int hold_remove(cbt_volume *volume, struct checkpoint *checkpoint, const char *name,
                uint32_t flags);

#endif
