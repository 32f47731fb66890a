/* One file must not serve as two things. */
#ifndef CBT_AGENT_OVERLAP_H
#define CBT_AGENT_OVERLAP_H

#include "agent/host/host.h"

/*
 * Refuses a file that is mounted, is part of the store, or belongs to a volume other than `volume`
 * or an area other than `area`. Either may be NULL.
 */
int overlap_check(struct host *host, const char *path, const char *volume, const char *area);

#endif
