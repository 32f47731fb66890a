/* Whether a stream may be applied to a volume without losing anything, and from where. */
#ifndef CBT_REPLICA_ADMIT_H
#define CBT_REPLICA_ADMIT_H

#include "replica/target.h"

/* Beside CBT_FORCE: an unwritten replica may go back to an older base. This value is sent. */
#define ADMIT_REWIND 0x100U

struct admission {
    cbt_checkpoint_info origin; /* the base, or what a full stream leaves; or an empty id */
    bool restore;               /* the disk must first go back to it */
};

/* It only reads. */
int admit(const struct target *target, const struct stream_head *head, uint32_t flags,
          struct admission *admission);

#endif
