/* A transfer rewrites a volume in many steps, which needs its claim: a rollback, receive or import.
 */
#ifndef CBT_CONTROL_TRANSFER_H
#define CBT_CONTROL_TRANSFER_H

#include "catalog/unfinished.h"

/*
 * Flushes the device, then commits the state; CBT_UNFINISHED_NONE clears it. While it is set,
 * public live I/O, resizes and creates are refused, and during an import so are queries. On return
 * no public write is open.
 */
int transfer_set_state(cbt_volume *volume, const struct transfer_state *state);

/* Under control: transfer_set_state() for several volumes, in one transaction. */
int unfinished_set(const struct member *members, size_t count, const struct transfer_state *state);

/* For an import: sets whether an empty-low diff is what was marked and written. */
int transfer_declare_empty(cbt_volume *volume, bool empty);

#endif
