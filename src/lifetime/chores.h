/* Background work, a bounded piece at a time. All of it is under control. */
#ifndef CBT_LIFETIME_CHORES_H
#define CBT_LIFETIME_CHORES_H

#include <libcbt/types.h>
#include <stdbool.h>

/* What waits for no device. Sets *due to when to come back, and says if the next has work. */
int chores_step(cbt_store *store, uint64_t *due, bool *device_work);

/* What does: finishing an asynchronous create, or a versioned device's collection. */
int chores_device_step(cbt_store *store);

/* Everything, due or not. */
int chores_finish(cbt_store *store);

#endif
