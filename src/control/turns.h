/*
 * The control lock is never held while waiting for a device or for open writes. A call that must
 * wait so takes its volumes' turns, and lets go of the lock meanwhile. No other control call or
 * background work touches a volume whose turn is taken. The calls need the lock, or take it.
 */
#ifndef CBT_CONTROL_TURNS_H
#define CBT_CONTROL_TURNS_H

#include "control/parts.h"

void turns_init(cbt_store *store);
void turns_lock(cbt_store *store);
void turns_unlock(cbt_store *store);

/* For background work, which is called again once the lock is free if the answer is no. */
bool turns_try_lock(cbt_store *store);

/* `creation` may be NULL. */
void turn_take(cbt_volume *volume, struct creation *creation);
void turn_end(cbt_volume *volume);

/* Takes the turn and unlocks; locks, ends the turn, and returns `rc`. */
void turn_pause(cbt_volume *volume);
int turn_resume(cbt_volume *volume, int rc);

/* Lets background work have the volumes that a call on a realm has wanted. */
void turns_end_realm_wait(cbt_store *store);

/* Until some turn has ended. Any volume that is not open may be gone by then. */
void turns_wait(cbt_store *store);

/*
 * For background work, which is called again if the answer is no. It does not take a turn ahead of
 * the calls and creations that wait for one.
 */
bool turn_is_free(cbt_volume *volume, bool to_take);

#endif
