/* The sender's side of comparing and repairing. */
#ifndef CBT_REPLICA_VERIFY_H
#define CBT_REPLICA_VERIFY_H

#include "replica/jobs/client.h"

/* cbt_replica_verify(), inside an open conversation and with checked options. */
int verify_run(struct client *client, cbt_volume *volume, const char *id,
               const cbt_compare_options *options, cbt_compare_result *result);

#endif
