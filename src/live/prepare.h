/* What must happen before blocks may be overwritten. */
#ifndef CBT_LIVE_PREPARE_H
#define CBT_LIVE_PREPARE_H

#include "cow/preserve.h"
#include "live/parts.h"

/* Whether a checkpoint stands in the way of writing to a block for the first time since the cut. */
static inline bool volume_is_guarded(const cbt_volume *volume)
{
    return volume->mode != CBT_MODE_VERSIONED && barriers_any_live(volume_barriers(volume));
}

int volume_check_thawed(cbt_volume *volume);

/*
 * Inside the gate, for ascending and disjoint runs: copies what checkpoints need. With
 * `may_sacrifice`, checkpoints that cannot be served lose their data; else the call fails. `pace`
 * may be NULL.
 */
int volume_preserve(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice,
                    struct cow_pace *pace);

/* That, and intent. */
int volume_prepare(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice);

/* Whether there is nothing left to wait for. It makes no system call. */
bool volume_is_prepared(cbt_volume *volume, struct run blocks);

#endif
