/* Running a job, and saying why it failed. */
#ifndef CBT_AGENT_RUNNER_H
#define CBT_AGENT_RUNNER_H

#include "agent/run/job.h"

/* Runs it, prints any error, and returns the exit status. */
int job_run(struct job *job);

/* What to do about an error, or NULL if its message has to say that. */
const char *error_advice(const struct command *command, int code);

#endif
