/* Opening and closing a host. */
#ifndef CBT_AGENT_LIFETIME_H
#define CBT_AGENT_LIFETIME_H

#include "agent/host/host.h"

/* Opens the store and attaches its areas. Volumes open when they are first acquired. */
int host_open(const char *path, host_log_fn log, struct host **opened);

/* Nothing may be acquired. */
int host_close(struct host *host);

#endif
