/* Counting the workers, so that stalled devices cannot take them all. */
#ifndef CBT_LIFETIME_CREW_H
#define CBT_LIFETIME_CREW_H

#include "lifetime/parts.h"

/* Starts a worker of the library's own, unless there are enough. */
int crew_grow(cbt_store *store, void *(*run)(void *));
void crew_stop(cbt_store *store);

/* Brackets a piece of work. Says whether this worker can be spared for a device that has others. */
bool crew_begin_work(cbt_store *store);
void crew_end_work(cbt_store *store);

#endif
