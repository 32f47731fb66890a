/*
 * The far end of replication. cbtctl starts it, not the plugin, so that it has the caller's user,
 * environment and terminal.
 */
#ifndef CBTCTL_PEER_H
#define CBTCTL_PEER_H

#include "agent/run/options.h"

#include <sys/types.h>

/* Starts what --via, --into or --from names, if anything, and gives the job its two ends. */
int peer_start(struct job *job, pid_t *peer);

/*
 * Closes those ends and waits. A command that lingers after a failure, or for longer than
 * --timeout, is ended with all that it has started. Returns a warning for a run that succeeded, or
 * NULL.
 */
const char *peer_finish(struct job *job, pid_t peer, bool failed);

#endif
