#include "lifetime/volumes.h"

#include "base/error.h"
#include "catalog/realm.h"
#include "catalog/unfinished.h"
#include "lifetime/parts.h"
#include "live/disk.h"
#include "live/loss.h"

#include <stdlib.h>

int volume_new(cbt_store *store, uint32_t number, const struct volume_record *record,
               cbt_volume **volume)
{
    struct whole_volume *room = calloc(1, sizeof *room);
    cbt_volume *made = (cbt_volume *)room;
    if (made)
        volume_init(made, store, number, record);
    if (!made || disk_init(made)) {
        free(made);
        return fail_memory();
    }
    *volume = made;
    return 0;
}

void volume_free(cbt_volume *volume)
{
    disk_destroy(volume);
    volume_destroy(volume);
    free(volume);
}

static void load_volume(struct txn *txn, struct record *found, void *user)
{
    cbt_store *store = user;
    struct volume_record record;
    cbt_volume *volume;
    uint64_t number = get_be64(&found->key);
    bool valid = volume_record_decode(&found->value, &record) && number &&
                 number < store_record(store)->next_volume &&
                 !store_find_volume(store, record.name, NULL);
    if (!txn_decoded(txn, found, valid, "volume") || !txn_check(txn, store_reserve_volume(store)) ||
        !txn_check(txn, volume_new(store, (uint32_t)number, &record, &volume)))
        return;
    store_add_volume(store, volume);
    checkpoints_load(volume_checkpoints(volume), txn, volume->number);
    realm_load_links(volume, txn);
    unfinished_load(volume, txn);
    disk_load(volume, txn);
    volume_result(volume, txn->rc);
}

void volumes_load(cbt_store *store, struct txn *txn)
{
    struct key prefix = key_of(STORE_OWNER, RECORD_VOLUME);
    txn_scan(txn, &prefix, load_volume, store);
}

int volume_stop_tracking(cbt_volume *volume, const uint8_t *stamp)
{
    if (!tracker_is_started(volume_tracker(volume)))
        return 0;
    TRY(loss_secure_copies(volume));
    struct volume_record record = *volume_record(volume);
    record.flags &= ~VOLUME_IN_USE;
    if (stamp)
        memcpy(record.stamp, stamp, sizeof record.stamp);
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    tracker_save_all(volume_tracker(volume), &txn);
    volume_commit_record(volume, &txn, &record);
    TRY(txn_end(&txn));
    tracker_stop(volume_tracker(volume));
    return 0;
}
