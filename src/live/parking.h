/* Preparing CBT_NOWAIT writes on other threads. */
#ifndef CBT_LIVE_PARKING_H
#define CBT_LIVE_PARKING_H

#include "live/parts.h"

/* Inside the gate: 0 if the blocks are prepared, or else parks them and returns CBT_E_AGAIN. */
int parking_admit(cbt_volume *volume, struct run blocks);

/*
 * Prepares some writes of one volume, and sends CBT_EVENT_WRITABLE; false if it found none. Only a
 * `spare` worker joins others at a volume, whose device may have stalled them.
 */
bool parking_work(cbt_store *store, bool spare);

/* Waits for the volume's workers. Then it closes the volume to writes, unless one is open. */
int parking_shut(cbt_volume *volume);

#endif
