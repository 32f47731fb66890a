/* What must happen before blocks may be overwritten, and doing it for writers that cannot wait. */
#ifndef CBT_LIVE_PREPARE_H
#define CBT_LIVE_PREPARE_H

#include "live/parts.h"

/* Whether a checkpoint stands in the way of writing to a block for the first time since the cut. */
static inline bool volume_is_guarded(const cbt_volume *volume)
{
    return volume->mode != CBT_MODE_VERSIONED && barriers_any_live(volume_barriers(volume));
}

int volume_check_thawed(cbt_volume *volume);

/*
 * Inside the gate, for ascending and disjoint runs: copies what checkpoints need. With
 * `may_sacrifice`, checkpoints that cannot be served lose their data; else the call fails.
 */
int volume_preserve(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice);

/* That, and intent. */
int volume_prepare(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice);

/* Inside the gate: 0 if the blocks are ready, or else queues them and returns CBT_E_AGAIN. */
int prepare_later(cbt_volume *volume, struct run blocks);

/* Works off the queue, and sends CBT_EVENT_WRITABLE. */
void prepare_queued(cbt_store *store);

/* Closes the volume to writes and drops its part of the queue, unless a write is open. */
int prepare_shut(cbt_volume *volume);

void prepare_discard(cbt_store *store);

#endif
