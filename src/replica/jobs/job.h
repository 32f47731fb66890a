/* What a job names: "<prefix><job>", and checkpoints "<job>-<UTC time>-<8 hex digits>". */
#ifndef CBT_REPLICA_JOB_H
#define CBT_REPLICA_JOB_H

#include "replica/streams/inventory.h"

int job_check(const char *job);
const char *job_name(char name[NAME_SIZE], const char *prefix, const char *job);
int job_new_id(const char *job, char id[NAME_SIZE]);
bool job_owns(const char *job, const cbt_checkpoint_info *info);

/* Checks the arguments that every job call has, and copies the options. */
int job_check_call(const char *job, const cbt_transport *transport, const cbt_job_options *theirs,
                   cbt_job_options *options);

#endif
