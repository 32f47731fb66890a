/* Going back to a checkpoint. */
#ifndef CBT_CONTROL_ROLLBACK_H
#define CBT_CONTROL_ROLLBACK_H

#include <libcbt/types.h>

/* Makes the live disk equal to a checkpoint, as a rollback does, leaving the state alone. */
int transfer_restore(cbt_volume *volume, const char *id, cbt_progress_fn progress, void *user);

#endif
