#include "catalog/volume.h"

#include "base/error.h"

#include <inttypes.h>

void volume_init(cbt_volume *volume, cbt_store *store, uint32_t number,
                 const struct volume_record *record)
{
    *volume = (cbt_volume){store->alive,
                           store,
                           number,
                           record->mode,
                           record->block_shift,
                           .listing = {REFUSE_CLOSED, .record = *record}};
    name_copy(volume->name, record->name);
}

void volume_destroy(cbt_volume *volume)
{
    checkpoints_free(volume_checkpoints(volume));
    array_free(&volume->listing.realms);
}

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

bool volume_size_fits(unsigned block_shift, uint64_t size)
{
    return size <= INT64_MAX && units_for(size, block_shift) <= CBT_BLOCKS_MAX;
}

int volume_check_size(unsigned block_shift, uint64_t size)
{
    if (volume_size_fits(block_shift, size))
        return 0;
    return fail(CBT_E_LIMIT,
                "%" PRIu64 " bytes is past the limit of 2^38 blocks of %" PRIu64 " bytes, or 2^63",
                size, BIT(block_shift));
}

bool volume_record_decode(struct decoder *in, struct volume_record *record)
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
           volume_size_fits(record->block_shift, record->size);
}

void volume_adopt_record(cbt_volume *volume, const struct volume_record *record)
{
    catalog_lock(volume->store);
    volume->listing.record = *record;
    catalog_unlock(volume->store);
}

int volume_commit_record(cbt_volume *volume, struct txn *txn, const struct volume_record *record)
{
    volume_record_put(txn, volume->number, record);
    TRY(txn_commit(txn));
    volume_adopt_record(volume, record);
    return 0;
}

void volume_refuse(cbt_volume *volume, unsigned mask, unsigned reasons)
{
    volume->listing.refusal |= mask & reasons;
    volume->listing.refusal &= ~mask | reasons;
}

int volume_result(const cbt_volume *volume, int rc)
{
    return rc ? fail_within(rc, "volume '%s'", volume->name) : 0;
}

int volume_check_refusal(const cbt_volume *volume, unsigned reasons)
{
    reasons &= volume_refusal(volume);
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
    return (volume_record(volume)->flags & VOLUME_EMPTY) ||
           volume->listing.unfinished == CBT_UNFINISHED_IMPORT ||
           checkpoints_count(volume_checkpoints(volume)) > volume_checkpoints(volume)->light_count;
}

int volume_get_checkpoint(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    struct checkpoint *checkpoint;
    catalog_lock(volume->store);
    int rc = checkpoints_need(volume_checkpoints(volume), id, &checkpoint);
    if (!rc)
        checkpoint_describe(checkpoint, info);
    catalog_unlock(volume->store);
    return rc;
}

void volume_pin(cbt_volume *volume)
{
    catalog_lock(volume->store);
    volume->listing.pins++;
    catalog_unlock(volume->store);
}

void volume_unpin(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    catalog_lock(store);
    volume->listing.pins--;
    catalog_unlock(store);
}

bool volume_is_pinned(cbt_volume *volume)
{
    catalog_lock(volume->store);
    bool pinned = volume->listing.pins != 0;
    catalog_unlock(volume->store);
    return pinned;
}

int transfer_claim(cbt_volume *volume)
{
    TRY(volume_check(volume));
    catalog_lock(volume->store);
    bool taken = volume->listing.claimed;
    volume->listing.claimed = true;
    volume->listing.pins += !taken;
    catalog_unlock(volume->store);
    return volume_result(volume,
                         taken ? fail(CBT_E_BUSY, "a rollback, receive or import is running") : 0);
}

void transfer_unclaim(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    catalog_lock(store);
    volume->listing.claimed = false;
    volume->listing.pins--;
    catalog_unlock(store);
}

int cbt_checkpoint_get_info(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    cbt_checkpoint_info ours;
    TRY(volume_check(volume));
    TRY(struct_check(info, "cbt_checkpoint_info"));
    TRY(volume_result(volume, volume_get_checkpoint(volume, id, &ours)));
    struct_write(info, &ours, sizeof ours);
    return 0;
}

int cbt_checkpoint_list(cbt_volume *volume, cbt_checkpoint_fn visit, void *user)
{
    struct array infos = {0};
    TRY(volume_check(volume));
    int rc = visit ? 0 : fail_null();
    catalog_lock(volume->store);
    for (size_t i = 0; !rc && i < checkpoints_count(volume_checkpoints(volume)); i++) {
        cbt_checkpoint_info info;
        checkpoint_describe(checkpoints_at(volume_checkpoints(volume), i), &info);
        rc = array_append(&infos, sizeof info, &info);
    }
    catalog_unlock(volume->store);
    VISIT_ALL(rc, infos, cbt_checkpoint_info, visit, user);
    return rc;
}
