/* What the core itself asks of diffs. */
#ifndef CBT_QUERY_CHANGED_H
#define CBT_QUERY_CHANGED_H

#include <libcbt/types.h>

/* The first range from `offset` that may be non-zero at a checkpoint; length 0 if there is none. */
int changed_find_data(cbt_volume *volume, const char *id, uint64_t offset, cbt_extent *found);

#endif
