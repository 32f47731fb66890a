#include "replica/streams/target.h"

#include "base/error.h"
#include "base/guid.h"
#include "control/resize.h"
#include "control/transfer.h"
#include "device/device.h"
#include "live/io.h"
#include "live/parts.h"

#include <inttypes.h>
#include <stdlib.h>

#define STATE_VERSION 1
#define LAST_KEY CBT_RESERVED_PREFIX "received"
#define COMPARE_SIZE (256 * KIB)
#define PREPARE_BATCH 512U

static int check_version(struct decoder *in, const char *what)
{
    unsigned version = get_u8(in);
    if (version > STATE_VERSION)
        return fail(CBT_E_VERSION, "the %s has format version %u, and libcbt %s reads version %d",
                    what, version, cbt_version(), STATE_VERSION);
    return 0;
}

int receive_state_load(cbt_volume *volume, struct receive_state *state)
{
    struct transfer_state stored;
    *state = (struct receive_state){0};
    TRY(transfer_get_state(volume, &stored));
    if (stored.kind == CBT_UNFINISHED_NONE)
        return 0;
    if (stored.kind != CBT_UNFINISHED_RECEIVE)
        return fail(CBT_E_UNFINISHED, "volume '%s' is part way through %s", volume->name,
                    stored.kind == CBT_UNFINISHED_IMPORT ? "an import" : "a rollback");
    struct decoder in = DECODER(stored.data, stored.length);
    TRY(check_version(&in, "unfinished receive"));
    uint8_t phase = get_u8(&in);
    cbt_guid generation;
    get_guid(&in, &generation);
    get_guid(&in, &state->source);
    get_guid(&in, &state->origin);
    token_get(&in, &state->token);
    state->old_commit_id = get_u64(&in);
    state->created_ns = (int64_t)get_u64(&in);
    get_name(&in, state->id);
    get_name(&in, state->hold);
    if (!decoder_done(&in) || phase == PHASE_NONE || phase > PHASE_SEALING)
        return fail(CBT_E_CORRUPT, "the record of the unfinished receive is damaged");
    state->phase = phase;

    /* After a reset, nothing that was written so far can be relied on. */
    cbt_volume_info info;
    TRY(inventory_volume(volume, &info));
    if (guid_equal(&generation, &info.generation))
        return 0;
    state->token = (struct token){0};
    if (phase == PHASE_WRITING)
        state->phase = PHASE_RESTORING;
    else if (phase == PHASE_SEALING)
        state->phase = PHASE_REPAIRING;
    return 0;
}

int target_claim(struct target *target, cbt_volume *volume)
{
    cbt_volume_info info;
    TRY(inventory_volume(volume, &info));
    TRY(transfer_claim(volume));
    target->volume = volume;
    target->generation = info.generation;
    int rc = receive_state_load(volume, &target->state);
    if (rc)
        target_unclaim(target);
    return rc;
}

void target_unclaim(struct target *target)
{
    if (target->volume)
        transfer_unclaim(target->volume);
    target->volume = NULL;
}

bool target_is_dirty(const struct target *target)
{
    return target->state.phase > PHASE_CLAIMED;
}

static int check_generation(const struct target *target)
{
    cbt_volume_info info;
    TRY(inventory_volume(target->volume, &info));
    if (!guid_equal(&info.generation, &target->generation))
        return fail(CBT_E_AGAIN, "the tracking of volume '%s' was reset meanwhile", info.name);
    return 0;
}

int target_save(struct target *target, enum phase phase)
{
    TRY(check_generation(target));
    struct receive_state *state = &target->state;
    struct transfer_state stored = {.kind = CBT_UNFINISHED_RECEIVE};
    struct encoder out = ENCODER(stored.data);
    put_u8(&out, STATE_VERSION);
    put_u8(&out, (uint8_t)phase);
    put_guid(&out, &target->generation);
    put_guid(&out, &state->source);
    put_guid(&out, &state->origin);
    token_put(&out, &state->token);
    put_u64(&out, state->old_commit_id);
    put_u64(&out, (uint64_t)state->created_ns);
    put_name(&out, state->id);
    put_name(&out, state->hold);
    stored.length = out.length;
    TRY(transfer_set_state(target->volume, &stored));
    state->phase = phase;
    return 0;
}

int target_clear(struct target *target)
{
    if (target->state.phase != PHASE_NONE)
        TRY(transfer_set_state(target->volume, &(struct transfer_state){0}));
    target->state = (struct receive_state){0};
    TRY(inventory_release(target->volume, (struct hold_sweep){.name = RECEIVE_HOLD}));
    return cbt_checkpoint_delete(target->volume, REPAIR_BOOKMARK, NULL);
}

int target_back_out(struct target *target, int rc)
{
    struct saved_error saved;
    error_save(&saved, rc);
    if (!target->stays_shut)
        (void)target_clear(target);
    return error_restore(&saved);
}

int target_check_writable(const struct target *target, uint64_t size)
{
    cbt_volume_info info;
    TRY(inventory_volume(target->volume, &info));
    if (info.mode == CBT_MODE_FROZEN && info.lowest_barrier)
        return fail(CBT_E_FROZEN, "a checkpoint with data freezes the volume");
    if (units_for(size, log2_of(info.block_size)) > CBT_BLOCKS_MAX)
        return fail(CBT_E_LIMIT, "a disk of %" PRIu64 " bytes has too many blocks of %u", size,
                    info.block_size);
    return 0;
}

int target_read(const struct target *target, void *buffer, uint64_t length, uint64_t offset)
{
    return target->state.phase == PHASE_NONE
               ? cbt_read(target->volume, buffer, length, offset)
               : transfer_read(target->volume, buffer, length, offset);
}

int target_resize(const struct target *target, uint64_t size)
{
    cbt_volume_info info;
    TRY(inventory_volume(target->volume, &info));
    return info.size == size ? 0 : transfer_resize(target->volume, size);
}

static int zero_extents(void *user, const cbt_extent *extents, uint32_t count, bool exact)
{
    (void)exact;
    for (uint32_t i = 0; i < count; i++)
        TRY(transfer_zero(user, extents[i].length, extents[i].offset));
    return 0;
}

/* Zeroes each run of chunks that have other bytes, or cannot be read. */
static int zero_unless_zero(const struct target *target, cbt_extent range, uint8_t *buffer)
{
    uint64_t start = range.offset, end = range.offset + range.length;
    for (uint64_t at = start; at < end;) {
        uint64_t length = MIN(COMPARE_SIZE, end - at);
        int rc = target_read(target, buffer, length, at);
        if (rc && rc != CBT_E_IO && rc != CBT_E_CORRUPT)
            return rc;
        if (!rc && is_zero(buffer, length)) {
            if (at > start)
                TRY(transfer_zero(target->volume, at - start, start));
            start = at + length;
        }
        at += length;
    }
    return end > start ? transfer_zero(target->volume, end - start, start) : 0;
}

/* Only the device is asked where its data is. */
static int zero_suspect(const struct target *target, uint64_t offset, uint64_t end)
{
    TRY(volume_check_refusal(target->volume, REFUSE_NO_DEVICE));
    uint8_t *buffer = malloc(COMPARE_SIZE);
    int rc = buffer ? 0 : fail_memory();
    while (!rc && offset < end) {
        cbt_extent data;
        rc = device_find_data(volume_device(target->volume), DATA_ANY, offset, end, &data);
        if (rc || !data.length)
            break;
        rc = zero_unless_zero(target, data, buffer);
        offset = data.offset + data.length;
    }
    free(buffer);
    return rc;
}

/* What is known to be zero is left alone, so that it neither counts as changed nor takes space. */
int target_zero(const struct target *target, uint64_t length, uint64_t offset)
{
    if (!length)
        return 0;
    if (target->suspect)
        return zero_suspect(target, offset, offset + length);
    return inventory_walk_diff(target->volume, NULL, NULL, offset, offset + length, zero_extents,
                               target->volume);
}

/* One sync then covers many writes, which would each have paid for their own. */
static int prepare_writes(cbt_volume *volume, const struct piece *piece, uint64_t start)
{
    cbt_extent extents[PREPARE_BATCH];
    for (uint32_t i = 0; piece->count > 1 && i < piece->count;) {
        uint32_t count = 0;
        for (; i < piece->count && count < PREPARE_BATCH; i++) {
            const struct piece_record *record = &piece->records[i];
            if (!record->zero && record->offset >= start)
                extents[count++] = (cbt_extent){record->offset, record->length};
        }
        if (count)
            TRY(transfer_prepare(volume, extents, count));
    }
    return 0;
}

int target_apply(const struct target *target, const struct piece *piece, uint64_t start)
{
    TRY(prepare_writes(target->volume, piece, start));
    const uint8_t *data = piece->data;
    for (uint32_t i = 0; i < piece->count; i++) {
        const struct piece_record *record = &piece->records[i];
        uint64_t skip = MIN(record->length, start > record->offset ? start - record->offset : 0);
        uint64_t length = record->length - skip;
        if (record->zero)
            TRY(target_zero(target, length, record->offset + skip));
        else if (length)
            TRY(transfer_write(target->volume, data + skip, length, record->offset + skip));
        data += record->zero ? 0 : record->length;
    }
    return 0;
}

#define DIFFERENT 1

struct comparison {
    const struct target *target;
    const cbt_checkpoint_info *info;
    uint8_t live[COMPARE_SIZE];
    uint8_t kept[COMPARE_SIZE];
};

static int compare_extents(void *user, const cbt_extent *extents, uint32_t count, bool exact)
{
    struct comparison *c = user;
    (void)exact;
    for (uint32_t i = 0; i < count; i++) {
        uint64_t end = extents[i].offset + extents[i].length;
        for (uint64_t offset = extents[i].offset; offset < end; offset += COMPARE_SIZE) {
            uint64_t length = MIN(COMPARE_SIZE, end - offset);
            int rc = cbt_checkpoint_read(c->target->volume, c->info->id, c->kept, length, offset);
            if (rc)
                return rc == CBT_E_NO_DATA || rc == CBT_E_RELEASED ? DIFFERENT : rc;
            TRY(target_read(c->target, c->live, length, offset));
            if (memcmp(c->live, c->kept, length) != 0)
                return DIFFERENT;
        }
    }
    return 0;
}

/* A diff also lists what a rollback has put back, and after a power loss, whole regions. */
int target_equals(const struct target *target, const cbt_checkpoint_info *info, bool *equal)
{
    cbt_volume_info volume;
    *equal = false;
    TRY(inventory_volume(target->volume, &volume));
    if (volume.size != info->volume_size)
        return 0;
    struct comparison *c = malloc(sizeof *c);
    if (!c)
        return fail_memory();
    c->target = target;
    c->info = info;
    int rc = inventory_walk_diff(target->volume, info->id, NULL, 0, 0, compare_extents, c);
    free(c);
    *equal = rc == 0;
    return rc == DIFFERENT ? 0 : rc;
}

/* Compares with `data`, or with zeros if that is NULL. */
static int compare_range(struct comparison *c, const uint8_t *data, cbt_extent range)
{
    for (uint64_t at = 0; at < range.length; at += COMPARE_SIZE) {
        uint64_t length = MIN(COMPARE_SIZE, range.length - at);
        TRY(target_read(c->target, c->live, length, range.offset + at));
        if (data ? memcmp(c->live, data + at, length) != 0 : !is_zero(c->live, length))
            return DIFFERENT;
    }
    return 0;
}

static int compare_zeros(void *user, const cbt_extent *extents, uint32_t count, bool exact)
{
    (void)exact;
    for (uint32_t i = 0; i < count; i++)
        TRY(compare_range(user, NULL, extents[i]));
    return 0;
}

int target_matches(const struct target *target, const struct piece *piece, bool *equal)
{
    struct comparison *c = malloc(sizeof *c);
    if (!c)
        return fail_memory();
    c->target = target;
    const uint8_t *data = piece->data;
    int rc = 0;
    for (uint32_t i = 0; !rc && i < piece->count; i++) {
        const struct piece_record *record = &piece->records[i];
        rc = record->zero ? inventory_walk_diff(target->volume, NULL, NULL, record->offset,
                                                record->offset + record->length, compare_zeros, c)
                          : compare_range(c, data, (cbt_extent){record->offset, record->length});
        data += record->zero ? 0 : record->length;
    }
    free(c);
    *equal = rc == 0;
    return rc == DIFFERENT ? 0 : rc;
}

/*
 * The attribute cannot change in the transaction that creates the checkpoint, so it names the
 * coming checkpoint and then the one before. The first that exists counts.
 */
int target_get_last(cbt_volume *volume, cbt_checkpoint_info *info, cbt_guid *source)
{
    uint8_t value[1024];
    size_t length;
    *info = (cbt_checkpoint_info){0};
    *source = (cbt_guid){0};
    int rc = cbt_attribute_get(volume->store, volume->name, LAST_KEY, value, sizeof value, &length);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    struct decoder in = DECODER(value, length);
    TRY(check_version(&in, "record of the last receive"));
    while (in.left >= 2 * sizeof(cbt_guid) && !*info->id) {
        cbt_guid guid;
        get_guid(&in, &guid);
        get_guid(&in, source);
        TRY(inventory_find(volume, &guid, info));
    }
    return 0;
}

int target_set_last(cbt_volume *volume, const cbt_guid *guid, const cbt_guid *source)
{
    cbt_checkpoint_info previous;
    cbt_guid previous_source;
    TRY(target_get_last(volume, &previous, &previous_source));
    uint8_t value[1 + 4 * sizeof(cbt_guid)];
    struct encoder out = ENCODER(value);
    put_u8(&out, STATE_VERSION);
    put_guid(&out, guid);
    put_guid(&out, source);
    put_guid(&out, &previous.guid);
    put_guid(&out, &previous_source);
    return cbt_attribute_set(volume->store, volume->name, LAST_KEY, value, out.length);
}
