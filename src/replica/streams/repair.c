#include "replica/streams/repair.h"

#include "base/error.h"
#include "base/guid.h"
#include "control/create.h"
#include "control/hold.h"
#include "control/resize.h"
#include "control/rollback.h"
#include "replica/streams/source.h"

#include <stdlib.h>
#include <zlib.h>

#define ZERO_RANGE_CRC 0xd7978eebU

uint64_t range_digest(const uint8_t *data, size_t length)
{
    /* Most of a sparse disk, and far quicker to recognise than to sum. */
    if (length == RANGE_SIZE && is_zero(data, length))
        return (uint64_t)ZERO_RANGE_CRC << 32 | (RANGE_SIZE % 65521) << 16 | 1;
    return (uint64_t)checksum(0, data, length) << 32 | adler32_z(1, data, length);
}

static int remove_damaged(const struct target *target)
{
    const struct receive_state *state = &target->state;
    TRY(bookmark_create(target->volume, state->id, NULL, REPAIR_BOOKMARK, CBT_BOOKMARK_MOVE));
    TRY(cbt_hold_release(target->volume, state->id, NULL, RECEIVE_HOLD));
    if (*state->hold)
        TRY(cbt_hold_release(target->volume, state->id, NULL, state->hold));
    return cbt_checkpoint_delete(target->volume, state->id, &state->origin);
}

static int create_mended(const struct target *target)
{
    const struct receive_state *state = &target->state;
    struct transfer_checkpoint checkpoint = {.id = state->id,
                                             .type = CBT_CHECKPOINT_NORMAL,
                                             .guid = state->origin,
                                             .created_ns = state->created_ns,
                                             .hold = *state->hold ? state->hold : NULL,
                                             .hold_flags = CBT_HOLD_DATA,
                                             .generation = &target->generation};
    return transfer_create(target->volume, &checkpoint);
}

static int mark_extents(void *user, const cbt_extent *extents, uint32_t count, bool exact)
{
    (void)exact;
    return count ? transfer_mark(user, extents, count, true) : 0;
}

/* Whoever copied the damaged checkpoint must find the mended blocks in their next diff. */
static int mark_mended(struct target *target)
{
    cbt_checkpoint_info bookmark;
    TRY(inventory_lookup(target->volume, REPAIR_BOOKMARK, &bookmark));
    if (!*bookmark.id)
        return 0;
    TRY(inventory_walk_diff(target->volume, REPAIR_BOOKMARK, target->state.id, 0, 0, mark_extents,
                            target->volume));
    TRY(target_save(target, PHASE_SEALING));
    return cbt_checkpoint_delete(target->volume, REPAIR_BOOKMARK, NULL);
}

/* A checkpoint's data never changes, so it is made again from the live disk. Safe to repeat. */
static int seal(struct target *target)
{
    cbt_checkpoint_info current;
    TRY(inventory_lookup(target->volume, target->state.id, &current));
    bool damaged = *current.id && current.commit_id == target->state.old_commit_id;
    if (damaged)
        TRY(remove_damaged(target));
    if (damaged || !*current.id)
        TRY(create_mended(target));
    TRY(mark_mended(target));
    return target_clear(target);
}

int repair_claim(struct target *target, cbt_volume *volume)
{
    TRY(target_claim(target, volume));
    return target->state.phase == PHASE_SEALING ? seal(target) : 0;
}

int repair_complete(cbt_volume *volume)
{
    struct target target = {0};
    int rc = repair_claim(&target, volume);
    target_unclaim(&target);
    return rc;
}

int repair_open(struct repair *r, cbt_volume *volume, const cbt_guid *guid)
{
    cbt_checkpoint_info last;
    cbt_volume_info info;
    TRY(repair_claim(&r->target, volume));
    TRY(target_get_last(volume, &last, &r->source));
    TRY(inventory_find(volume, guid_is_none(guid) ? &last.guid : guid, &r->checkpoint));
    if (!*r->checkpoint.id || (r->checkpoint.flags & CBT_CHECKPOINT_BOOKMARK))
        return fail(CBT_E_NOT_FOUND, "volume '%s' has not received that checkpoint", volume->name);
    TRY(inventory_volume(volume, &info));
    r->live_size = info.size;
    r->latest = guid_equal(&last.guid, &r->checkpoint.guid) &&
                (!target_is_dirty(&r->target) || r->target.state.phase == PHASE_REPAIRING);
    if (!r->latest || checkpoint_is_whole(&r->checkpoint))
        TRY(source_open_view(volume, &r->checkpoint, &r->view));
    r->buffer = malloc(2 * RANGE_SIZE);
    return r->buffer ? 0 : fail_memory();
}

void repair_close(struct repair *r)
{
    cbt_device_close(r->view);
    free(r->buffer);
    target_unclaim(&r->target);
    *r = (struct repair){0};
}

int repair_compare(struct repair *r, uint64_t offset, uint64_t digest, bool *differs)
{
    uint64_t length = MIN(RANGE_SIZE, r->checkpoint.volume_size - offset);
    uint8_t *live = r->buffer;
    uint8_t *kept = r->buffer + RANGE_SIZE;
    int rc = r->latest ? target_read(&r->target, live, length, offset) : 0;
    if (!rc && r->view)
        rc = cbt_device_read(r->view, kept, length, offset);
    *differs = rc || range_digest(r->view ? kept : live, length) != digest ||
               (r->view && r->latest && memcmp(live, kept, length) != 0);
    /* What cannot be read is damage too. */
    return rc == CBT_E_IO || rc == CBT_E_CORRUPT || rc == CBT_E_RANGE ? 0 : rc;
}

/* The state has room for the one hold that a job keeps. Any other has the last word. */
static int note_hold(void *user, const cbt_hold_info *hold)
{
    struct receive_state *state = user;
    if (strcmp(hold->id, state->id) != 0 || strcmp(hold->name, RECEIVE_HOLD) == 0)
        return 0;
    if (*state->hold || strncmp(hold->name, CBT_LAST_PREFIX, strlen(CBT_LAST_PREFIX)) != 0)
        return fail(CBT_E_HELD, "a repair replaces checkpoint '%s', which the hold '%s' protects",
                    hold->id, hold->name);
    name_copy(state->hold, hold->name);
    return 0;
}

static int refuse_unsupplied(const struct repair *r)
{
    return fail(CBT_E_NO_DATA, "neither side has all the data of '%s'", r->checkpoint.id);
}

/* The ranges that neither side kept will be taken from the live disk, once nobody can write it. */
static int claim_unwritten(struct repair *r)
{
    struct target *target = &r->target;
    bool equal = false;
    if (target_is_dirty(target))
        return refuse_unsupplied(r);
    TRY(target_save(target, PHASE_CLAIMED));
    int rc = target_equals(target, &r->checkpoint, &equal);
    return equal ? 0 : target_back_out(target, rc ? rc : refuse_unsupplied(r));
}

int repair_begin(struct repair *r, bool partial)
{
    struct target *target = &r->target;
    const cbt_checkpoint_info *checkpoint = &r->checkpoint;
    if (!r->latest)
        return fail(CBT_E_DIVERGED, "'%s' cannot be repaired: the disk has moved on from it",
                    checkpoint->id);
    struct receive_state state = {.source = r->source,
                                  .origin = checkpoint->guid,
                                  .old_commit_id = checkpoint->commit_id,
                                  .created_ns = checkpoint->created_ns};
    name_copy(state.id, checkpoint->id);
    TRY(cbt_hold_list(target->volume, note_hold, &state));
    TRY(target_check_writable(target, checkpoint->volume_size));
    if (partial && !r->view)
        TRY(claim_unwritten(r));

    TRY(inventory_hold(target->volume, checkpoint, RECEIVE_HOLD));
    state.phase = target->state.phase;
    target->state = state;
    TRY(target_save(target, PHASE_REPAIRING));
    if (partial && r->view)
        TRY(transfer_restore(target->volume, checkpoint->id, NULL, NULL));
    TRY(target_resize(target, checkpoint->volume_size));
    cbt_device_close(r->view);
    r->view = NULL;
    r->writing = true;
    return 0;
}

int repair_seal(struct repair *r)
{
    r->writing = false;
    TRY(target_save(&r->target, PHASE_SEALING));
    return seal(&r->target);
}
