/*
 * Recovery of a spool. It first judges every segment after the start, changing nothing, and only
 * then repairs. A segment survives if it continues exactly where the last survivor ends.
 */
#ifndef STORAGE_SPOOL_RECOVER_H
#define STORAGE_SPOOL_RECOVER_H

#include "storage/spool/spool.h"

/*
 * Finds what survives after `start`, makes it durable, and erases a torn tail. Damage to anything
 * that had been synced is CBT_E_CORRUPT, and then nothing is changed. `*next` is where appends go
 * on; if that is not `start`, the caller must replay up to it and durably make it the new start.
 */
int spool_recover(const struct spool_config *config, struct position start, struct position *next);

#endif
