/* The store's events. */
#ifndef CBT_AGENT_EVENTS_H
#define CBT_AGENT_EVENTS_H

#include "agent/host/host.h"

/* Logs those that are queued. */
void host_log_events(struct host *host);

#endif
