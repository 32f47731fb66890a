/* What stands in the way of deleting a checkpoint or its data. Under control. */
#ifndef CBT_CONTROL_DELETE_H
#define CBT_CONTROL_DELETE_H

#include "catalog/checkpoints.h"

/* CBT_E_HELD for a hold with these flags, or CBT_E_UNFINISHED for a rollback that needs it. */
int delete_check(const cbt_volume *volume, const struct checkpoint *checkpoint,
                 uint32_t hold_flags);

#endif
