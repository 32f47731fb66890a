/*
 * Root works on a store as the user who owns it. As itself it would not trust that user's live
 * maps, so a kill would count as a power loss, and it would leave files that the user cannot open.
 */
#ifndef CBT_TOOLS_OWNER_H
#define CBT_TOOLS_OWNER_H

#include "agent/host/host.h"

/* Changes the effective user and the groups of the whole process, if it is root's. */
int owner_become(const char *store);

/* Does that, allows the process all the descriptors that it may have, and opens the store. */
int owner_open(const char *store, host_log_fn log, struct host **host);

/* A host_log_fn for cbtctl. */
void owner_log(void *unused, const char *message);

/* Takes back the real user and group. */
int owner_leave(void);

#endif
