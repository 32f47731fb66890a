/* Loading a store, and making up for a run that did not close it. */
#ifndef CBT_LIFETIME_RECOVER_H
#define CBT_LIFETIME_RECOVER_H

#include <libcbt/types.h>

/* Needs the state file and the metadata, and opens everything else. */
int store_recover(cbt_store *store);

#endif
