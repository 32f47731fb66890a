/* A volume's live part as a whole. */
#ifndef CBT_LIVE_DISK_H
#define CBT_LIVE_DISK_H

#include "live/parts.h"

#define DRAIN_MS_DEFAULT 5000U

/* For zeroed memory. */
void live_store_init(cbt_store *store);
int disk_init(cbt_volume *volume);
void disk_destroy(cbt_volume *volume);

/* Makes the barriers of the checkpoints that were loaded, and reads the power-loss limit. */
void disk_load(cbt_volume *volume, struct txn *txn);

/* With no write open. It takes its size from its record, and the store's commit id. */
void disk_attach(cbt_volume *volume, cbt_device *device);
void disk_detach(cbt_volume *volume);
void disk_resized(cbt_volume *volume, uint64_t size);

/* In its turn: closes the gate and waits for open writes. After a failure it is open again. */
int volume_quiesce(cbt_volume *volume);

/* After its checkpoints have changed: stops persisting what nobody can ask for, and tidies up. */
void volume_review_history(cbt_volume *volume);

/* Sets whether its layers need joining, and returns whether they did. */
bool volume_set_compact_due(cbt_volume *volume, bool due);

/* A copy of the whole context. The caller frees its barriers. */
int volume_copy_context(cbt_volume *volume, cbt_context *context);

#endif
