/* Volumes in memory and as records. */
#include "core/volume.h"

#include "base/error.h"
#include "base/os.h"
#include "core/realm.h"
#include "core/unfinished.h"
#include "device/device.h"
#include "track/tile_record.h"

#include <inttypes.h>
#include <stdlib.h>

void volume_record_put(struct txn *txn, uint32_t number, const struct volume_record *record)
{
    uint8_t bytes[128 + NAME_SIZE];
    struct encoder out = ENCODER(bytes);
    struct key key = key_numbered(STORE_OWNER, RECORD_VOLUME, number);
    put_name(&out, record->name);
    put_bytes(&out, &record->guid, sizeof record->guid);
    put_bytes(&out, &record->generation, sizeof record->generation);
    put_u8(&out, record->block_shift);
    put_u8(&out, record->chunk_shift);
    put_u8(&out, record->mode);
    put_u32(&out, record->flags);
    put_u64(&out, record->size);
    put_u64(&out, record->other_size);
    put_bytes(&out, record->stamp, sizeof record->stamp);
    txn_put(txn, &key, &out);
}

static bool size_fits(unsigned block_shift, uint64_t size)
{
    return size <= INT64_MAX && units_for(size, block_shift) <= CBT_BLOCKS_MAX;
}

int volume_check_size(unsigned block_shift, uint64_t size)
{
    if (size_fits(block_shift, size))
        return 0;
    return fail(CBT_E_LIMIT,
                "%" PRIu64 " bytes is past the limit of 2^38 blocks of %" PRIu64 " bytes, or 2^63",
                size, BIT(block_shift));
}

static bool decode_record(struct decoder *in, struct volume_record *record)
{
    get_name(in, record->name);
    get_bytes(in, &record->guid, sizeof record->guid);
    get_bytes(in, &record->generation, sizeof record->generation);
    record->block_shift = get_u8(in);
    record->chunk_shift = get_u8(in);
    record->mode = get_u8(in);
    record->flags = get_u32(in);
    record->size = get_u64(in);
    record->other_size = get_u64(in);
    get_bytes(in, record->stamp, sizeof record->stamp);
    return *record->name && record->block_shift >= log2_of(CBT_BLOCK_SIZE_MIN) &&
           record->block_shift <= record->chunk_shift &&
           record->chunk_shift <= log2_of(CBT_BLOCK_SIZE_MAX) &&
           record->mode >= CBT_MODE_COPY_ON_WRITE && record->mode <= CBT_MODE_FROZEN &&
           !(record->flags & ~(VOLUME_EMPTY | VOLUME_IN_USE)) &&
           size_fits(record->block_shift, record->size);
}

int volume_commit_record(cbt_volume *volume, struct txn *txn, const struct volume_record *record)
{
    volume_record_put(txn, volume->number, record);
    TRY(txn_commit(txn));
    catalog_lock(volume->store);
    volume->record = *record;
    catalog_unlock(volume->store);
    return 0;
}

int volume_new(cbt_store *store, uint32_t number, const struct volume_record *record,
               cbt_volume **volume)
{
    cbt_volume *made = calloc(1, sizeof *made);
    if (!made || tracker_init(&made->tracker, &store->track, number, record->block_shift)) {
        free(made);
        return fail_memory();
    }
    made->alive = store->alive;
    atomic_init(&made->refusal, REFUSE_CLOSED);
    made->block_shift = record->block_shift;
    made->mode = record->mode;
    made->size = record->size;
    made->store = store;
    made->number = number;
    made->record = *record;
    made->compact_due = true;
    name_copy(made->name, record->name);
    barriers_init(&made->barriers, record->mode == CBT_MODE_VERSIONED, tracker_gate(&made->tracker),
                  store->track.events);
    cow_init(&made->cow, &store->cow, &made->barriers, number, record->block_shift,
             record->chunk_shift);
    *volume = made;
    return 0;
}

void volume_free(cbt_volume *volume)
{
    cow_destroy(&volume->cow);
    barriers_destroy(&volume->barriers);
    tracker_destroy(&volume->tracker);
    catalog_free(&volume->catalog);
    array_free(&volume->realms);
    free(volume);
}

static void load_barrier(cbt_volume *volume, struct txn *txn, const struct checkpoint *checkpoint)
{
    txn_check(txn, barriers_add(&volume->barriers, checkpoint->commit_id,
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
    txn_check(txn, barriers_release_blocks(&volume->barriers, checkpoint->commit_id, &released));
    block_set_clear(&released);
}

static void load_checkpoints(cbt_volume *volume, struct txn *txn)
{
    uint64_t last_barrier = 0;
    catalog_load(&volume->catalog, txn, volume->number);
    for (size_t i = 0; txn_ok(txn) && i < catalog_count(&volume->catalog); i++) {
        const struct checkpoint *checkpoint = catalog_at(&volume->catalog, i);
        bool has_data = checkpoint_has_data(checkpoint);
        if (!size_fits(volume->block_shift, checkpoint->size) ||
            (has_data && checkpoint->commit_id == last_barrier) ||
            (checkpoint->realm && !realm_numbered(volume->store, checkpoint->realm))) {
            txn_check(txn, fail(CBT_E_CORRUPT, "checkpoint '%s' cannot be as its record says",
                                checkpoint->id));
        } else if (has_data) {
            last_barrier = checkpoint->commit_id;
            load_barrier(volume, txn, checkpoint);
        }
    }
}

static void load_volume(struct txn *txn, struct record *found, void *user)
{
    cbt_store *store = user;
    struct volume_record record;
    cbt_volume *volume;
    size_t index = 0;
    uint64_t number = get_be64(&found->key);
    bool valid = decode_record(&found->value, &record) && number &&
                 number < store->record.next_volume &&
                 !store_find_volume(store, record.name, &index);
    if (!txn_decoded(txn, found, valid, "volume") ||
        !txn_check(txn, array_reserve(&store->volumes, sizeof(void *), 1)) ||
        !txn_check(txn, volume_new(store, (uint32_t)number, &record, &volume)))
        return;
    array_insert(&store->volumes, sizeof(void *), index, &volume);
    load_checkpoints(volume, txn);
    realm_load_links(volume, txn);
    unfinished_load(volume, txn);
    struct key limit = key_of(volume->number, RECORD_POWER_LOSS_LIMIT);
    intent_set_limit(&volume->tracker.intent, txn_get_u64(txn, &limit, "power-loss limit"));
    volume_result(volume, txn->rc);
}

void volumes_load(cbt_store *store, struct txn *txn)
{
    struct key prefix = key_of(STORE_OWNER, RECORD_VOLUME);
    txn_scan(txn, &prefix, load_volume, store);
}

cbt_store *volume_store(const cbt_volume *volume)
{
    return volume->store;
}

const char *volume_name(const cbt_volume *volume)
{
    return volume->name;
}

int volume_result(const cbt_volume *volume, int rc)
{
    return rc ? fail_within(rc, "volume '%s'", volume->name) : 0;
}

int volume_check_refusal(const cbt_volume *volume, unsigned reasons)
{
    reasons &= volume->refusal;
    if (reasons & REFUSE_CLOSED)
        return fail(CBT_E_INVALID, "it is closed");
    if (reasons & REFUSE_NO_DEVICE)
        return fail(CBT_E_NO_DEVICE, "it was opened without its device");
    if (reasons & REFUSE_UNFINISHED)
        return fail(CBT_E_UNFINISHED,
                    "a rollback, receive or import has left it half written; "
                    "run that again, abandon a receive, or accept the disk as it is");
    return reasons ? fail(CBT_E_READ_ONLY, "its device is read-only") : 0;
}

int volume_check(const cbt_volume *volume)
{
    if (!volume)
        return fail(CBT_E_INVALID, "the volume is NULL");
    TRY(store_check(volume->store));
    return volume_result(volume, volume_check_refusal(volume, REFUSE_CLOSED));
}

bool volume_needs_history(const cbt_volume *volume)
{
    return (volume->record.flags & VOLUME_EMPTY) || volume->unfinished == CBT_UNFINISHED_IMPORT ||
           catalog_count(&volume->catalog) > volume->catalog.light_count;
}

void volume_review_history(cbt_volume *volume)
{
    /* With the metadata broken, a checkpoint whose create failed may exist after all. */
    if (!volume_needs_history(volume) && !meta_get_stats(volume->store->track.meta).broken)
        tracker_set_durable(&volume->tracker, false, false);
    if (!volume->catalog.light_count)
        tracker_forget_light(&volume->tracker);
    volume->compact_due = true;
    events_want_work(volume->store->track.events);
}

int volume_get_checkpoint(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    struct checkpoint *checkpoint;
    catalog_lock(volume->store);
    int rc = catalog_need(&volume->catalog, id, &checkpoint);
    if (!rc)
        checkpoint_describe(checkpoint, info);
    catalog_unlock(volume->store);
    return rc;
}

void volume_pin(cbt_volume *volume)
{
    catalog_lock(volume->store);
    volume->pins++;
    catalog_unlock(volume->store);
}

void volume_unpin(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    catalog_lock(store);
    volume->pins--;
    catalog_unlock(store);
}

int volume_quiesce(cbt_volume *volume)
{
    struct gate *gate = tracker_gate(&volume->tracker);
    gate_close(gate, false);
    if (gate_drain(gate, deadline_after(DRAIN_MS_DEFAULT)))
        return 0;
    gate_open(gate);
    return fail(CBT_E_TIMEOUT, "writes were still open after %u ms", DRAIN_MS_DEFAULT);
}

/* Under the catalog lock. */
static void describe(cbt_volume *volume, cbt_volume_info *info)
{
    const struct volume_record *record = &volume->record;
    struct intent_stats intent = intent_get_stats(&volume->tracker.intent, volume->size);
    *info = (cbt_volume_info){
        .struct_size = sizeof *info,
        .flags = (record->flags & VOLUME_EMPTY ? CBT_VOLUME_EMPTY : 0) |
                 (volume_is_open(volume) ? CBT_VOLUME_OPEN : 0) |
                 (intent.widened ? CBT_VOLUME_WIDENED : 0),
        .block_size = 1U << record->block_shift,
        .chunk_size = 1U << record->chunk_shift,
        .mode = record->mode,
        .unfinished = volume->unfinished,
        .size = volume->size,
        .guid = record->guid,
        .generation = record->generation,
        .checkpoints = catalog_count(&volume->catalog),
        .commit_id = volume->commit_id,
        .lowest_barrier = barriers_lowest(&volume->barriers),
        .last_pause_ns = volume->last_pause_ns,
        .intent_bytes = intent.bytes,
        .power_loss_limit = intent.limit,
        .power_loss_allowance = intent.allowance,
        .intent_waits = intent.waits,
        .intent_wait_ns = intent.wait_ns,
    };
    if (volume->device && device_flush_has_failed(volume->device))
        info->flags |= CBT_VOLUME_FLUSH_FAILED;
    gate_count(tracker_gate(&volume->tracker), &info->writes, &info->open_writes);
    cow_count(&volume->cow, &info->copied_bytes, &info->pool_bytes);
    name_copy(info->name, volume->name);
}

int cbt_volume_get_info(cbt_volume *volume, cbt_volume_info *info)
{
    cbt_volume_info ours;
    TRY(volume_check(volume));
    TRY(struct_check(info, "cbt_volume_info"));
    catalog_lock(volume->store);
    describe(volume, &ours);
    catalog_unlock(volume->store);
    struct_write(info, &ours, sizeof ours);
    return 0;
}

int cbt_volume_list(cbt_store *store, cbt_volume_fn visit, void *user)
{
    struct array infos = {0};
    int rc = 0;
    TRY(store_check(store));
    if (!visit)
        return fail_null();
    catalog_lock(store);
    for (size_t i = 0; !rc && i < store->volumes.count; i++) {
        cbt_volume_info info;
        describe(store_volume_at(store, i), &info);
        rc = array_append(&infos, sizeof info, &info);
    }
    catalog_unlock(store);
    VISIT_ALL(rc, infos, cbt_volume_info, visit, user);
    return rc;
}

int cbt_suggest_block_size(uint64_t size, uint64_t memory, uint32_t *block_size)
{
    if (!block_size)
        return fail_null();
    for (unsigned shift = 12; shift <= log2_of(CBT_BLOCK_SIZE_MAX); shift++) {
        /* Two live maps exist during a cut. */
        uint64_t tiles = 2 * units_for(units_for(size, shift), TILE_SHIFT);
        if (size_fits(shift, size) && tiles * sizeof(struct tile) <= memory) {
            *block_size = 1U << shift;
            return 0;
        }
    }
    return fail(CBT_E_LIMIT,
                "no block size tracks %" PRIu64 " bytes in %" PRIu64 " bytes of memory", size,
                memory);
}
