/*
 * Opens, and so locks, a server's disks as it starts. That is done in the background, since a disk
 * can take long to fail; a client that comes sooner opens its own.
 */
#ifndef CBT_AGENT_OPENER_H
#define CBT_AGENT_OPENER_H

#include "agent/host/host.h"

struct opener;

/* Waits a moment for them. A disk that fails is logged, and tried again at each use. */
int opener_start(struct host *host, struct opener **started);

/* Waits for the disks that are being opened, and leaves the rest. NULL is ignored. */
void opener_stop(struct opener *opener);

#endif
