#include "catalog/history.h"

#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "catalog/volume.h"

struct tombstone {
    cbt_guid guid;
    int64_t time_ns;
    uint64_t sequence; /* of the entry that it goes with */
};

static void put_tombstone(struct txn *txn, const struct key *key, const struct tombstone *tombstone)
{
    uint8_t bytes[32];
    struct encoder out = ENCODER(bytes);
    put_bytes(&out, &tombstone->guid, sizeof tombstone->guid);
    put_u64(&out, (uint64_t)tombstone->time_ns);
    put_u64(&out, tombstone->sequence);
    txn_put(txn, key, &out);
}

static bool get_tombstone(struct txn *txn, const struct key *key, struct tombstone *tombstone)
{
    struct record record;
    if (!txn_get(txn, key, &record))
        return false;
    get_bytes(&record.value, &tombstone->guid, sizeof tombstone->guid);
    tombstone->time_ns = (int64_t)get_u64(&record.value);
    tombstone->sequence = get_u64(&record.value);
    return txn_decoded(txn, &record, true, "tombstone");
}

void history_add(struct txn *txn, uint32_t volume, uint32_t action,
                 const struct checkpoint *checkpoint, int reason)
{
    struct key key = key_of(volume, RECORD_HISTORY_NEXT);
    uint64_t sequence = txn_get_u64(txn, &key, "history") + 1;
    int64_t now = wall_ns();
    txn_put_u64(txn, &key, sequence);

    uint8_t bytes[64 + NAME_SIZE];
    struct encoder out = ENCODER(bytes);
    put_u8(&out, (uint8_t)action);
    put_u8(&out, (uint8_t)checkpoint->type);
    put_u32(&out, (uint32_t)reason);
    put_u64(&out, checkpoint->commit_id);
    put_u64(&out, (uint64_t)now);
    put_bytes(&out, &checkpoint->guid, sizeof checkpoint->guid);
    put_name(&out, checkpoint->id);
    key = key_numbered(volume, RECORD_HISTORY, sequence);
    txn_put(txn, &key, &out);

    key = key_named(volume, RECORD_TOMBSTONE, checkpoint->id);
    if (action == CBT_HISTORY_CREATE)
        txn_delete(txn, &key);
    else if (action == CBT_HISTORY_DELETE)
        put_tombstone(txn, &key, &(struct tombstone){checkpoint->guid, now, sequence});
}

static bool decode_entry(struct txn *txn, struct record *record, cbt_history_entry *entry)
{
    *entry = (cbt_history_entry){.struct_size = sizeof *entry, .sequence = get_be64(&record->key)};
    entry->action = get_u8(&record->value);
    entry->type = get_u8(&record->value);
    entry->reason = (int32_t)get_u32(&record->value);
    entry->commit_id = get_u64(&record->value);
    entry->time_ns = (int64_t)get_u64(&record->value);
    get_bytes(&record->value, &entry->guid, sizeof entry->guid);
    get_name(&record->value, entry->id);
    return txn_decoded(txn, record, *entry->id != 0, "history");
}

int history_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid)
{
    struct key key = key_named(volume->number, RECORD_TOMBSTONE, id);
    struct tombstone tombstone;
    struct txn txn;
    txn_begin_read(volume->store->meta, &txn);
    if (get_tombstone(&txn, &key, &tombstone) &&
        tombstone.time_ns >= wall_ns() - (int64_t)volume->store->retention_ns &&
        !(guid && guid_equal(guid, &tombstone.guid)))
        txn_check(&txn, fail(CBT_E_DELETED,
                             "checkpoint '%s' was deleted, and its id cannot be used again until "
                             "the history is pruned",
                             id));
    return txn_end(&txn);
}

int history_prune(cbt_volume *volume, int64_t before_ns, bool thorough, bool *more)
{
    struct key prefix = key_of(volume->number, RECORD_HISTORY);
    struct key next = prefix;
    struct record record;
    cbt_history_entry entry;
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    while (!(*more = txn_is_large(&txn)) && txn_seek(&txn, &next, prefix.length, &record) &&
           decode_entry(&txn, &record, &entry)) {
        next = key_numbered(volume->number, RECORD_HISTORY, entry.sequence + 1);
        if (entry.time_ns >= before_ns) {
            if (entry.sequence < UINT64_MAX && (thorough || entry.time_ns > wall_ns()))
                continue;
            break;
        }
        struct tombstone tombstone;
        struct key key = key_named(volume->number, RECORD_TOMBSTONE, entry.id);
        if (get_tombstone(&txn, &key, &tombstone) && tombstone.sequence == entry.sequence)
            txn_delete(&txn, &key);
        key = key_numbered(volume->number, RECORD_HISTORY, entry.sequence);
        txn_delete(&txn, &key);
    }
    return txn_finish(&txn);
}

/* With no list, it only decodes. */
static void list_entry(struct txn *txn, struct record *record, void *entries)
{
    cbt_history_entry entry;
    if (decode_entry(txn, record, &entry) && entries)
        txn_check(txn, array_append(entries, sizeof entry, &entry));
}

void history_verify(struct txn *txn, uint32_t volume)
{
    struct key prefix = key_of(volume, RECORD_HISTORY);
    txn_scan(txn, &prefix, list_entry, NULL);
}

int cbt_history_list(cbt_volume *volume, cbt_history_fn visit, void *user)
{
    TRY(volume_check(volume));
    if (!visit)
        return fail_null();
    struct key prefix = key_of(volume->number, RECORD_HISTORY);
    struct array entries = {0};
    struct txn txn;
    txn_begin_read(volume->store->meta, &txn);
    txn_scan(&txn, &prefix, list_entry, &entries);
    int rc = volume_result(volume, txn_end(&txn));
    VISIT_ALL(rc, entries, cbt_history_entry, visit, user);
    return rc;
}
