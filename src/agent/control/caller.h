/* cbtctl's end of the control socket. */
#ifndef CBT_AGENT_CALLER_H
#define CBT_AGENT_CALLER_H

#include "agent/run/job.h"

/*
 * Has the store's owner run the job. CBT_E_AGAIN means that nobody listens, and that nothing was
 * done.
 */
int control_call(const struct job *job, int argc, char **argv, int *status);

#endif
