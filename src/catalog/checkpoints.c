#include "catalog/checkpoints.h"

#include "base/error.h"
#include "base/guid.h"

#include <libcbt/hold.h>
#include <stdlib.h>

#define DATA_FLAGS (CBT_CHECKPOINT_HAS_DATA | CBT_CHECKPOINT_PARTIAL)
#define STORED_FLAGS (DATA_FLAGS | CBT_CHECKPOINT_TRANSIENT | CBT_CHECKPOINT_BOOKMARK)

int checkpoint_new(struct checkpoints *list, const char *id, struct checkpoint **checkpoint)
{
    TRY(array_reserve(&list->by_age, sizeof(void *), 1));
    TRY(array_reserve(&list->by_id, sizeof(void *), 1));
    size_t size = strlen(id) + 1;
    struct checkpoint *made = calloc(1, sizeof *made + size);
    if (!made)
        return fail_memory();
    made->serial = ++list->last_serial;
    memcpy(made->id, id, size);
    *checkpoint = made;
    return 0;
}

void checkpoint_free(struct checkpoint *checkpoint)
{
    if (checkpoint)
        array_free(&checkpoint->holds);
    free(checkpoint);
}

void checkpoint_describe(const struct checkpoint *checkpoint, cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){
        .struct_size = sizeof *info,
        .flags = checkpoint->flags | (checkpoint->realm ? CBT_CHECKPOINT_IN_REALM : 0) |
                 (checkpoint->holds.count ? CBT_CHECKPOINT_HELD : 0),
        .type = checkpoint->type,
        .commit_id = checkpoint->commit_id,
        .volume_size = checkpoint->size,
        .created_ns = checkpoint->created_ns,
        .guid = checkpoint->guid,
    };
    name_copy(info->id, checkpoint->id);
}

void checkpoint_put(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint,
                    uint32_t flags)
{
    uint8_t bytes[64 + NAME_SIZE];
    struct encoder out = ENCODER(bytes);
    struct key key = key_numbered(volume, RECORD_CHECKPOINT, checkpoint->serial);
    put_name(&out, checkpoint->id);
    put_bytes(&out, &checkpoint->guid, sizeof checkpoint->guid);
    put_u64(&out, checkpoint->commit_id);
    put_u64(&out, checkpoint->size);
    put_u64(&out, (uint64_t)checkpoint->created_ns);
    put_u8(&out, (uint8_t)checkpoint->type);
    put_u32(&out, flags);
    put_u32(&out, checkpoint->realm);
    txn_put(txn, &key, &out);
}

struct key checkpoint_released_prefix(uint32_t volume, const struct checkpoint *checkpoint)
{
    return key_numbered(volume, RECORD_RELEASED_TILE, checkpoint->serial);
}

void checkpoint_put_dataless(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint)
{
    struct key released = checkpoint_released_prefix(volume, checkpoint);
    checkpoint_put(txn, volume, checkpoint, checkpoint->flags & ~DATA_FLAGS);
    txn_delete_prefix(txn, &released);
}

void checkpoint_clear_data(struct checkpoint *checkpoint)
{
    checkpoint->flags &= ~DATA_FLAGS;
}

void checkpoint_erase(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint)
{
    struct key key = key_numbered(volume, RECORD_CHECKPOINT, checkpoint->serial);
    struct key released = checkpoint_released_prefix(volume, checkpoint);
    txn_delete(txn, &key);
    txn_delete_prefix(txn, &released);
}

const struct hold *checkpoint_first_hold(const struct checkpoint *checkpoint, uint32_t flags)
{
    const struct hold *hold = checkpoint->holds.items;
    for (size_t i = 0; i < checkpoint->holds.count; i++, hold++)
        if ((hold->flags & flags) == flags)
            return hold;
    return NULL;
}

int checkpoint_check_guid(const struct checkpoint *checkpoint, const cbt_guid *guid)
{
    char has[CBT_GUID_TEXT_SIZE];
    char wanted[CBT_GUID_TEXT_SIZE];
    if (!guid || guid_equal(guid, &checkpoint->guid))
        return 0;
    cbt_guid_format(&checkpoint->guid, has);
    cbt_guid_format(guid, wanted);
    return fail(CBT_E_MISMATCH, "checkpoint '%s' has GUID %s, not %s", checkpoint->id, has, wanted);
}

struct key hold_key(uint32_t volume, const struct checkpoint *checkpoint, const char *name)
{
    struct key key = key_numbered(volume, RECORD_HOLD, checkpoint->serial);
    key_add_name(&key, name);
    return key;
}

void hold_put(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint,
              const struct hold *hold)
{
    uint8_t bytes[12];
    struct encoder out = ENCODER(bytes);
    struct key key = hold_key(volume, checkpoint, hold->name);
    put_u32(&out, hold->flags);
    put_u64(&out, (uint64_t)hold->created_ns);
    txn_put(txn, &key, &out);
}

static void load_hold(struct txn *txn, struct record *record, void *user)
{
    struct checkpoint *checkpoint = user;
    struct hold hold;
    get_key_name(&record->key, hold.name);
    hold.flags = get_u32(&record->value);
    hold.created_ns = (int64_t)get_u64(&record->value);
    if (txn_decoded(txn, record, !(hold.flags & ~CBT_HOLD_DATA), "hold"))
        txn_check(txn, array_append(&checkpoint->holds, sizeof hold, &hold));
}

static bool is_consistent(const struct checkpoint *checkpoint)
{
    return checkpoint->commit_id && checkpoint->commit_id <= UINT64_MAX / 2 &&
           checkpoint->type <= CBT_CHECKPOINT_LIGHT && !(checkpoint->flags & ~STORED_FLAGS) &&
           (!checkpoint_has_data(checkpoint) || checkpoint->type == CBT_CHECKPOINT_NORMAL);
}

static void load_checkpoint(struct txn *txn, struct record *record, void *user)
{
    struct checkpoints *list = user;
    struct checkpoint *checkpoint;
    char id[NAME_SIZE];
    get_name(&record->value, id);
    if (!txn_ok(txn) || !txn_check(txn, checkpoint_new(list, id, &checkpoint)))
        return;
    list->last_serial = checkpoint->serial = get_be64(&record->key);
    get_bytes(&record->value, &checkpoint->guid, sizeof checkpoint->guid);
    checkpoint->commit_id = get_u64(&record->value);
    checkpoint->size = get_u64(&record->value);
    checkpoint->created_ns = (int64_t)get_u64(&record->value);
    checkpoint->type = get_u8(&record->value);
    checkpoint->flags = get_u32(&record->value);
    checkpoint->realm = get_u32(&record->value);
    if (txn_decoded(txn, record, *id && is_consistent(checkpoint) && !checkpoints_find(list, id),
                    "checkpoint"))
        checkpoints_insert(list, checkpoint);
    else
        checkpoint_free(checkpoint);
}

void checkpoints_load(struct checkpoints *list, struct txn *txn, uint32_t volume)
{
    struct key prefix = key_of(volume, RECORD_CHECKPOINT);
    txn_scan(txn, &prefix, load_checkpoint, list);
    for (size_t i = 0; i < checkpoints_count(list); i++) {
        prefix = key_numbered(volume, RECORD_HOLD, checkpoints_at(list, i)->serial);
        txn_scan(txn, &prefix, load_hold, checkpoints_at(list, i));
    }
}

void checkpoints_free(struct checkpoints *list)
{
    for (size_t i = 0; i < checkpoints_count(list); i++)
        checkpoint_free(checkpoints_at(list, i));
    array_free(&list->by_age);
    array_free(&list->by_id);
}

static bool id_is_before(const void *item, const void *id)
{
    return strcmp(((const struct checkpoint *)item)->id, id) < 0;
}

static bool is_older(const void *item, const void *other)
{
    const struct checkpoint *a = item;
    const struct checkpoint *b = other;
    return a->commit_id != b->commit_id ? a->commit_id < b->commit_id : a->serial < b->serial;
}

void checkpoints_insert(struct checkpoints *list, struct checkpoint *checkpoint)
{
    array_insert(&list->by_age, sizeof(void *), pointer_rank(&list->by_age, is_older, checkpoint),
                 &checkpoint);
    array_insert(&list->by_id, sizeof(void *),
                 pointer_rank(&list->by_id, id_is_before, checkpoint->id), &checkpoint);
    list->light_count += checkpoint->type == CBT_CHECKPOINT_LIGHT;
}

void checkpoints_remove(struct checkpoints *list, struct checkpoint *checkpoint)
{
    array_remove(&list->by_age, sizeof(void *), pointer_rank(&list->by_age, is_older, checkpoint));
    array_remove(&list->by_id, sizeof(void *),
                 pointer_rank(&list->by_id, id_is_before, checkpoint->id));
    list->light_count -= checkpoint->type == CBT_CHECKPOINT_LIGHT;
    checkpoint_free(checkpoint);
}

struct checkpoint *checkpoints_find(const struct checkpoints *list, const char *id)
{
    size_t index = pointer_rank(&list->by_id, id_is_before, id);
    struct checkpoint *found = index < list->by_id.count ? pointer_at(&list->by_id, index) : NULL;
    return found && strcmp(found->id, id) == 0 ? found : NULL;
}

int checkpoints_need(const struct checkpoints *list, const char *id, struct checkpoint **checkpoint)
{
    TRY(name_check(id, "checkpoint id"));
    *checkpoint = checkpoints_find(list, id);
    return *checkpoint ? 0 : fail(CBT_E_NOT_FOUND, "there is no checkpoint '%s'", id);
}

uint64_t checkpoints_newest(const struct checkpoints *list)
{
    return checkpoints_count(list) ? checkpoints_at(list, checkpoints_count(list) - 1)->commit_id
                                   : 0;
}
