/* The calls that create a checkpoint. A transfer's own need its claim. */
#ifndef CBT_CONTROL_CREATE_H
#define CBT_CONTROL_CREATE_H

#include "control/creation.h"

/*
 * Creates the checkpoint and its hold, and clears the state, in one transaction. A live id gives
 * CBT_E_EXISTS.
 */
int transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint);

/* Whether transfer_create() would accept this id: CBT_E_EXISTS, CBT_E_DELETED or CBT_E_LIMIT. */
int transfer_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid);

#endif
