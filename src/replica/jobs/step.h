/* The replication step. */
#ifndef CBT_REPLICA_STEP_H
#define CBT_REPLICA_STEP_H

#include <libcbt/replica.h>

/*
 * A forced step that belongs to no job, and so writes nothing to this store. It always covers the
 * whole disk. It is one conversation, whatever fails.
 */
int step_lend(cbt_volume *volume, const cbt_checkpoint_info *high, cbt_transport *transport,
              uint32_t flags);

#endif
