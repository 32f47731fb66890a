/* The checkpoints at the ends of an export. */
#ifndef CBT_AGENT_NBD_ENDS_H
#define CBT_AGENT_NBD_ENDS_H

#include "agent/nbd/published.h"

struct ends {
    cbt_checkpoint_info low; /* an empty id unless the name has one */
    cbt_checkpoint_info high;
};

/* Fails unless they are the ones that were published, and there is something to serve. */
int ends_find(cbt_volume *volume, const struct published *entry, struct ends *ends);

/* Fails unless a diff runs from `id` to `high`. */
int ends_find_low(cbt_volume *volume, const cbt_checkpoint_info *high, const char *id,
                  cbt_checkpoint_info *low);

/* Fails if the id no longer means that checkpoint. Diffs are asked by id, so ask this after one. */
int end_check(cbt_volume *volume, const cbt_checkpoint_info *end);

bool end_is_readable(const cbt_checkpoint_info *end);

#endif
