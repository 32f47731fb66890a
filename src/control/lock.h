/* One control call at a time. Writes never take this lock, as its holder may be waiting for them.
 */
#ifndef CBT_CONTROL_LOCK_H
#define CBT_CONTROL_LOCK_H

#include <libcbt/types.h>
#include <stdbool.h>

/* First moves any asynchronous create out of the way. */
void control_enter(cbt_store *store);

/* For background work, which leaves such a create as it is. False if it would have to wait. */
bool control_enter_background(cbt_store *store, bool wait);

/* Returns `rc`. */
int control_leave(cbt_store *store, int rc);

#endif
