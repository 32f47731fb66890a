/* The replication step. */
#ifndef CBT_REPLICA_STEP_H
#define CBT_REPLICA_STEP_H

#include <libcbt/replica.h>

/* Checks the arguments that every job call has, and copies the options. */
int step_check(const char *job, const cbt_transport *transport, const cbt_job_options *theirs,
               cbt_job_options *options);

#endif
