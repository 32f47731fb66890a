/* Parses a command line. getopt() has global state, and a server parses on many threads. */
#ifndef CBT_AGENT_ARGUMENTS_H
#define CBT_AGENT_ARGUMENTS_H

#include "agent/run/job.h"

/*
 * Fills the arguments of the job's command, which argv[0] names. A failure is wrong usage.
 * Values in `argv` are replaced by their plainest spelling, which the job holds: a server may have
 * another time zone, or be of release 1.0.
 */
int arguments_parse(struct job *job, int argc, char **argv);

#endif
