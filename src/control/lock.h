/*
 * Entering a control call: takes the control lock at a moment when the volumes that the call is
 * about are in nobody's turn. Writes never do this, as a call may be waiting for them.
 */
#ifndef CBT_CONTROL_LOCK_H
#define CBT_CONTROL_LOCK_H

#include "control/turns.h"

void control_enter(cbt_volume *volume);
void control_enter_members(const struct member *members, size_t count);

/* These two are about no volume if there is no such one. `id` may be NULL. */
void control_enter_named(cbt_store *store, const char *name);
void control_enter_realm(cbt_store *store, const char *path, const char *id);

/* With the lock held: false if the volume is in nobody's turn; else it may be, or be gone, now. */
bool control_await(cbt_volume *volume);

/* Returns `rc`. */
int control_leave(cbt_store *store, int rc);

#endif
