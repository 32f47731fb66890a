/* Volumes that the program has opened itself, and lends to its agent. See <libcbt/agent.h>. */
#ifndef CBT_AGENT_LOANS_H
#define CBT_AGENT_LOANS_H

#include "agent/host/host.h"

/* Begins the loan, or changes what it allows. It ends a reservation. */
int loan_begin(struct host *host, const char *name, cbt_volume *handle, uint32_t allowed);

/* Ends every use of the volume, on loan or not. With `reserve`, no new one is admitted. */
int loan_end(struct host *host, const char *name, bool reserve);

#endif
