#include "core/unfinished.h"

#include "base/error.h"

static void get_state(struct txn *txn, const cbt_volume *volume, struct transfer_state *state)
{
    struct key key = key_of(volume->number, RECORD_UNFINISHED);
    struct record record;
    state->kind = CBT_UNFINISHED_NONE;
    state->length = 0;
    if (!txn_get(txn, &key, &record))
        return;
    state->kind = get_u8(&record.value);
    state->length = MIN(record.value.left, sizeof state->data);
    get_bytes(&record.value, state->data, state->length);
    txn_decoded(txn, &record,
                state->kind && state->kind <= CBT_UNFINISHED_IMPORT &&
                    (state->kind != CBT_UNFINISHED_ROLLBACK || state->length == 8),
                "unfinished volume");
}

void unfinished_load(cbt_volume *volume, struct txn *txn)
{
    struct transfer_state state;
    get_state(txn, volume, &state);
    if (txn_ok(txn))
        unfinished_apply(volume, &state);
}

void unfinished_rollback(uint64_t commit_id, struct transfer_state *state)
{
    struct encoder out = ENCODER(state->data);
    put_u64(&out, commit_id);
    state->kind = CBT_UNFINISHED_ROLLBACK;
    state->length = out.length;
}

void unfinished_put(struct txn *txn, const cbt_volume *volume, const struct transfer_state *state)
{
    struct key key = key_of(volume->number, RECORD_UNFINISHED);
    if (!state || !state->kind) {
        txn_delete(txn, &key);
        return;
    }
    uint8_t bytes[1 + TRANSFER_STATE_MAX];
    struct encoder out = ENCODER(bytes);
    put_u8(&out, (uint8_t)state->kind);
    put_bytes(&out, state->data, state->length);
    txn_put(txn, &key, &out);
}

static void match_refusal(cbt_volume *volume)
{
    if (volume->unfinished)
        volume->refusal |= REFUSE_UNFINISHED;
    else
        volume->refusal &= ~REFUSE_UNFINISHED;
}

void unfinished_apply(cbt_volume *volume, const struct transfer_state *state)
{
    volume->unfinished = state ? state->kind : CBT_UNFINISHED_NONE;
    volume->rollback_target =
        state && state->kind == CBT_UNFINISHED_ROLLBACK ? load_u64(state->data) : 0;
    barriers_make_durable(&volume->barriers, volume->rollback_target);
    match_refusal(volume);
}

/* Stops the host's writes if that is new, and makes what was written so far durable. */
static int settle_disk(cbt_volume *volume, uint32_t kind)
{
    if (kind && !volume->unfinished) {
        TRY(volume_check_refusal(volume, REFUSE_NO_DEVICE));
        TRY(volume_quiesce(volume));
        volume->refusal |= REFUSE_UNFINISHED;
        gate_open(tracker_gate(&volume->tracker));
    }
    /* It must be possible to resume after a power loss, even to a transient checkpoint. */
    if (kind == CBT_UNFINISHED_ROLLBACK)
        TRY(volume_secure_copies(volume));
    /* An import marks changes before its first checkpoint exists. */
    if (kind == CBT_UNFINISHED_IMPORT && volume->device)
        tracker_set_durable(&volume->tracker, true, false);
    return volume->device ? cbt_device_flush(volume->device) : 0;
}

int unfinished_set(const struct member *members, size_t count, const struct transfer_state *state)
{
    cbt_store *store = members->volume->store;
    int rc = 0;
    for (size_t i = 0; !rc && i < count; i++)
        rc = volume_result(members[i].volume,
                           settle_disk(members[i].volume, state ? state->kind : 0));
    struct txn txn;
    txn_begin(store->track.meta, &txn);
    txn_check(&txn, rc);
    for (size_t i = 0; i < count; i++)
        unfinished_put(&txn, members[i].volume, state);
    txn_commit(&txn);
    catalog_lock(store);
    for (size_t i = 0; i < count; i++) {
        if (txn_ok(&txn))
            unfinished_apply(members[i].volume, state);
        else
            match_refusal(members[i].volume);
    }
    catalog_unlock(store);
    rc = txn_end(&txn);
    for (size_t i = 0; i < count; i++)
        volume_review_history(members[i].volume);
    return rc;
}

int transfer_claim(cbt_volume *volume)
{
    TRY(volume_check(volume));
    catalog_lock(volume->store);
    bool taken = volume->claimed;
    volume->claimed = true;
    volume->pins += !taken;
    catalog_unlock(volume->store);
    return volume_result(volume,
                         taken ? fail(CBT_E_BUSY, "a rollback, receive or import is running") : 0);
}

void transfer_unclaim(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    catalog_lock(store);
    volume->claimed = false;
    volume->pins--;
    catalog_unlock(store);
}

int transfer_get_state(cbt_volume *volume, struct transfer_state *state)
{
    struct txn txn;
    txn_begin_read(volume->store->track.meta, &txn);
    get_state(&txn, volume, state);
    return volume_result(volume, txn_end(&txn));
}

int transfer_set_state(cbt_volume *volume, const struct transfer_state *state)
{
    control_enter(volume->store);
    return control_leave(volume->store, unfinished_set(&(struct member){volume, NULL}, 1, state));
}

int transfer_resize(cbt_volume *volume, uint64_t size)
{
    control_enter(volume->store);
    int rc = size == volume->size ? 0 : volume_check_refusal(volume, ~REFUSE_UNFINISHED);
    return control_leave(volume->store,
                         volume_result(volume, rc ? rc : volume_resize(volume, size, false)));
}

static int declare_empty(cbt_volume *volume, bool empty)
{
    struct volume_record record = volume->record;
    record.flags = empty ? record.flags | VOLUME_EMPTY : record.flags & ~VOLUME_EMPTY;
    if (empty && volume->unfinished != CBT_UNFINISHED_IMPORT)
        return fail(CBT_E_INVALID, "only an import can declare it empty");
    struct txn txn;
    txn_begin(volume->store->track.meta, &txn);
    volume_commit_record(volume, &txn, &record);
    return txn_end(&txn);
}

int transfer_declare_empty(cbt_volume *volume, bool empty)
{
    control_enter(volume->store);
    return control_leave(volume->store, volume_result(volume, declare_empty(volume, empty)));
}
