#include "live/disk.h"

#include "base/error.h"
#include "base/os.h"
#include "catalog/realm.h"
#include "catalog/unfinished.h"
#include "track/tile_record.h"

#include <stdlib.h>

void live_store_init(cbt_store *store)
{
    pthread_mutex_init(&live_store(store)->cutting, NULL);
    pthread_mutex_init(&live_store(store)->relief, NULL);
    pthread_mutex_init(&live_store(store)->parking_lock, NULL);
    cond_init(&live_store(store)->worker_left);
}

int disk_init(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    TRY(tracker_init(volume_tracker(volume), store_track(store), volume->number, volume->name,
                     volume->block_shift));
    live(volume)->size = volume_record(volume)->size;
    live(volume)->compact_due = true;
    barriers_init(volume_barriers(volume), volume->mode == CBT_MODE_VERSIONED, volume_gate(volume),
                  store->events);
    cow_init(volume_cow(volume), store_cow(store), volume_barriers(volume), volume->number,
             volume->block_shift, volume_record(volume)->chunk_shift);
    return 0;
}

void disk_destroy(cbt_volume *volume)
{
    cow_destroy(volume_cow(volume));
    barriers_destroy(volume_barriers(volume));
    tracker_destroy(volume_tracker(volume));
}

static void load_barrier(cbt_volume *volume, struct txn *txn, const struct checkpoint *checkpoint)
{
    txn_check(txn, barriers_add(volume_barriers(volume), checkpoint->commit_id,
                                units_for(checkpoint->size, volume->block_shift),
                                !(checkpoint->flags & CBT_CHECKPOINT_TRANSIENT)));
    if (!(checkpoint->flags & CBT_CHECKPOINT_PARTIAL))
        return;
    struct key prefix = checkpoint_released_prefix(volume->number, checkpoint);
    struct block_set released = {0};
    struct decoder value;
    for (uint32_t key = 0; (key = tile_record_next(txn, &prefix, key, &value)) < TILE_KEY_END;
         key++) {
        struct tile tile = {0};
        tile_value_add_to(txn, value, &tile);
        txn_check(txn, block_set_add_tile(&released, key, &tile));
    }
    txn_check(txn,
              barriers_release_blocks(volume_barriers(volume), checkpoint->commit_id, &released));
    block_set_clear(&released);
}

void disk_load(cbt_volume *volume, struct txn *txn)
{
    uint64_t last_barrier = 0;
    for (size_t i = 0; txn_ok(txn) && i < checkpoints_count(volume_checkpoints(volume)); i++) {
        const struct checkpoint *checkpoint = checkpoints_at(volume_checkpoints(volume), i);
        bool has_data = checkpoint_has_data(checkpoint);
        if (!volume_size_fits(volume->block_shift, checkpoint->size) ||
            (has_data && checkpoint->commit_id == last_barrier) ||
            (checkpoint->realm && !realm_numbered(volume->store, checkpoint->realm))) {
            txn_check(txn, fail(CBT_E_CORRUPT, "checkpoint '%s' cannot be as its record says",
                                checkpoint->id));
        } else if (has_data) {
            last_barrier = checkpoint->commit_id;
            load_barrier(volume, txn, checkpoint);
        }
    }
    barriers_make_durable(volume_barriers(volume), volume_rollback_target(volume));
    struct key limit = key_of(volume->number, RECORD_POWER_LOSS_LIMIT);
    intent_set_limit(&volume_tracker(volume)->intent, txn_get_u64(txn, &limit, "power-loss limit"));
}

static void set_device(cbt_volume *volume, cbt_device *device)
{
    catalog_lock(volume->store);
    live(volume)->device = device;
    catalog_unlock(volume->store);
}

void disk_attach(cbt_volume *volume, cbt_device *device)
{
    set_device(volume, device);
    disk_resized(volume, volume_record(volume)->size);
    live(volume)->commit_id = commit_ids_current(store_ids(volume->store));
    live(volume)->prepare_error = 0;
    gate_mend(volume_gate(volume));
}

void disk_detach(cbt_volume *volume)
{
    set_device(volume, NULL);
}

void disk_resized(cbt_volume *volume, uint64_t size)
{
    live(volume)->size = size;
}

int volume_quiesce(cbt_volume *volume)
{
    struct gate *gate = volume_gate(volume);
    gate_close(gate, false);
    if (gate_drain(gate, deadline_after(DRAIN_MS_DEFAULT)))
        return 0;
    gate_open(gate);
    if (gate_is_faulty(gate))
        return gate_fail_faulty();
    return fail(CBT_E_TIMEOUT, "writes were still open after %u ms", DRAIN_MS_DEFAULT);
}

bool volume_set_compact_due(cbt_volume *volume, bool due)
{
    return atomic_exchange(&live(volume)->compact_due, due);
}

void volume_review_history(cbt_volume *volume)
{
    /* With the metadata broken, a checkpoint whose create failed may exist after all. */
    if (!volume_needs_history(volume) && !meta_get_stats(volume->store->meta).broken)
        tracker_set_durable(volume_tracker(volume), false, false);
    if (!volume_checkpoints(volume)->light_count)
        tracker_forget_light(volume_tracker(volume));
    live(volume)->compact_due = true;
    events_want_work(volume->store->events);
}

int volume_copy_context(cbt_volume *volume, cbt_context *context)
{
    uint64_t commit_id = volume_commit_id(volume);
    /* Below a given commit id, barriers only ever go. */
    uint32_t capacity = barriers_copy(volume_barriers(volume), commit_id, NULL, 0);
    uint64_t *ids = calloc((size_t)capacity + 1, sizeof *ids);
    if (!ids)
        return fail_memory();
    *context = (cbt_context){sizeof *context,
                             barriers_copy(volume_barriers(volume), commit_id, ids, capacity),
                             commit_id, ids};
    return 0;
}
