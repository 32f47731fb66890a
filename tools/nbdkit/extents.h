/* Block status. */
#ifndef CBT_NBDKIT_EXTENTS_H
#define CBT_NBDKIT_EXTENTS_H

#include "export.h"

/* Describes at least the first byte of the range; with `one`, need not go on after that. */
int export_extents(struct export *export, uint64_t length, uint64_t offset, bool one,
                   struct nbdkit_extents *extents);

#endif
