#include "catalog/unfinished.h"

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

void unfinished_apply(cbt_volume *volume, const struct transfer_state *state)
{
    volume->listing.unfinished = state ? state->kind : CBT_UNFINISHED_NONE;
    volume->listing.rollback_target =
        state && state->kind == CBT_UNFINISHED_ROLLBACK ? load_u64(state->data) : 0;
    volume_refuse(volume, REFUSE_UNFINISHED, volume->listing.unfinished ? REFUSE_UNFINISHED : 0);
}

int transfer_get_state(cbt_volume *volume, struct transfer_state *state)
{
    struct txn txn;
    txn_begin_read(volume->store->meta, &txn);
    get_state(&txn, volume, state);
    return volume_result(volume, txn_end(&txn));
}
