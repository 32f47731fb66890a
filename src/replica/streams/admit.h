/* Whether a stream may be applied to a volume without losing anything, and from where. */
#ifndef CBT_REPLICA_ADMIT_H
#define CBT_REPLICA_ADMIT_H

#include "replica/streams/target.h"

/* Beside CBT_FORCE: an unwritten replica may go back to an older base. This value is sent. */
#define ADMIT_REWIND 0x100U

struct admission {
    cbt_checkpoint_info origin; /* the base, or what a full stream leaves; or an empty id */
    bool restore;               /* the disk must first go back to it */
};

/* These only read. */
int admit(const struct target *target, const struct stream_head *head, uint32_t flags,
          struct admission *admission);

/* Whether the disk is at a checkpoint that was received after this one. */
int admit_is_past(const struct target *target, const cbt_checkpoint_info *info, bool *past);

/* Whether the disk has data and no checkpoint, so that a full stream would destroy it unasked. */
int admit_is_unguarded(cbt_volume *volume, bool *unguarded);

/* Lets the host refuse that. */
int admit_confirm(cbt_overwrite_fn overwriting, void *user, const char *volume);

#endif
