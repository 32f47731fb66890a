/* Background work, on the host's schedule or on the library's threads. */
#ifndef CBT_LIFETIME_MAINTAIN_H
#define CBT_LIFETIME_MAINTAIN_H

#include <libcbt/types.h>

/* Starts the threads, if the store has them. */
int maintain_start(cbt_store *store);
void maintain_stop(cbt_store *store);

#endif
