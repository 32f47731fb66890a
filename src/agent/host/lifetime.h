/* Opening and closing a host. */
#ifndef CBT_AGENT_LIFETIME_H
#define CBT_AGENT_LIFETIME_H

#include "agent/host/host.h"

#include <libcbt/agent.h>

/* Opens the store and attaches its areas. Volumes open when they are first acquired. */
int host_open(const char *path, host_log_fn log, struct host **opened);

/* The same for a store that the program has open. Volumes come as it lends them: see loans.h. */
int host_borrow(cbt_store *store, const cbt_agent_options *options, struct host **opened);

/* Closes what the host has opened. Nothing may be acquired. */
int host_close(struct host *host);

#endif
