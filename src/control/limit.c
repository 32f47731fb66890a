/* A volume's power-loss limit. */
#include "base/error.h"
#include "control/lock.h"
#include "live/parts.h"

#include <inttypes.h>

static int set_limit(cbt_volume *volume, uint64_t limit)
{
    struct tracker *tracker = volume_tracker(volume);
    uint64_t least = intent_least_limit(&tracker->intent, volume_size(volume));
    if (limit && limit < least)
        return fail(CBT_E_LIMIT,
                    "a power-loss limit of %" PRIu64 " bytes is too small to work; the least is "
                    "%" PRIu64 " MiB (%" PRIu64 " bytes)",
                    limit, least / MIB, least);
    /* It holds before it is stored, so that no crash leaves a limit that was not kept. */
    uint64_t old = intent_get_stats(&tracker->intent, volume_size(volume)).limit;
    int rc = tracker_set_limit(tracker, limit);
    struct key key = key_of(volume->number, RECORD_POWER_LOSS_LIMIT);
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    txn_check(&txn, rc);
    txn_put_u64(&txn, &key, limit);
    if (txn_finish(&txn))
        intent_set_limit(&tracker->intent, old);
    return txn.rc;
}

int cbt_volume_set_power_loss_limit(cbt_store *store, const char *name, uint64_t limit)
{
    cbt_volume *volume;
    TRY(store_check(store));
    control_enter_named(store, name);
    int rc = store_need_volume(store, name, &volume);
    return control_leave(store, rc ? rc : volume_result(volume, set_limit(volume, limit)));
}
