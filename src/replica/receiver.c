#include "replica/receiver.h"

#include "base/error.h"
#include "base/guid.h"
#include "core/transfer.h"
#include "replica/repair.h"

#include <inttypes.h>

/* With one more piece on top, this is the most that a crash makes the sender repeat. */
#define SAVE_INTERVAL (8 * MIB)

static int admit_and_hold(struct receiver *r, const struct stream_head *head,
                          struct admission *admission)
{
    struct target *target = &r->target;
    TRY(admit(target, head, r->flags, admission));
    if (*admission->origin.id)
        TRY(inventory_hold(target->volume, &admission->origin, RECEIVE_HOLD));
    if (target_is_dirty(target))
        return 0;
    /* The first look spared the volume's users a refused stream. This one cannot miss a write. */
    TRY(target_save(target, PHASE_CLAIMED));
    return admit(target, head, r->flags, admission);
}

/* Leaves the volume unfinished and its disk at the base. *untouched tells that it was there. */
static int go_to_base(struct receiver *r, const struct stream_head *head, const struct token *token,
                      bool *untouched)
{
    struct target *target = &r->target;
    struct admission admission;
    bool dirty = target_is_dirty(target);
    int rc = admit_and_hold(r, head, &admission);
    if (rc)
        return dirty ? rc : target_back_out(target, rc);

    *untouched = !dirty && !admission.restore;
    target->state = (struct receive_state){.phase = target->state.phase,
                                           .source = head->source,
                                           .origin = admission.origin.guid,
                                           .token = *token};
    if (!admission.restore)
        return 0;
    TRY(target_save(target, PHASE_RESTORING));
    return transfer_restore(target->volume, admission.origin.id, r->progress, r->user);
}

/* The checkpoint is here. Only a half-written disk, or force, makes the live disk go back to it. */
static int keep_present(struct receiver *r, const cbt_checkpoint_info *present)
{
    struct target *target = &r->target;
    r->present = true;
    if (target_is_dirty(target) || (r->flags & CBT_FORCE)) {
        struct stream_head head = r->head;
        bool untouched;
        head.base = present->guid;
        TRY(go_to_base(r, &head, &(struct token){0}, &untouched));
        TRY(target_set_last(target->volume, &head.guid, &head.source));
    }
    if (*r->hold)
        TRY(inventory_hold(target->volume, present, r->hold));
    return target_clear(target);
}

static bool continues(const struct receiver *r)
{
    const struct receive_state *state = &r->target.state;
    return state->phase == PHASE_WRITING && guid_equal(&state->token.guid, &r->head.guid) &&
           guid_equal(&state->token.base, &r->head.base) &&
           state->token.position >= r->head.start && state->token.position <= r->head.size;
}

/* An unordered stream does not list the zeros of a new disk, or of the range that one gains. */
static int zero_unlisted(struct receiver *r, uint64_t old_size)
{
    uint64_t start = guid_is_none(&r->head.base) ? 0 : MIN(old_size, r->head.size);
    return target_zero(&r->target, r->head.size - start, start);
}

static int start_afresh(struct receiver *r)
{
    struct target *target = &r->target;
    const struct stream_head *head = &r->head;
    if (head->start)
        return fail(CBT_E_MISMATCH,
                    "the stream resumes '%s' at offset %" PRIu64
                    ", and no receive of it has come that far",
                    head->id, head->start);
    struct token token = {0};
    if (!(r->flags & RECEIVE_UNORDERED))
        token = (struct token){.base = head->base, .guid = head->guid};
    bool untouched = false;
    cbt_volume_info before;
    TRY(go_to_base(r, head, &token, &untouched));
    TRY(inventory_volume(target->volume, &before));
    TRY(target_save(target, PHASE_WRITING));
    int rc = target_resize(target, head->size);
    if (rc)
        return rc == CBT_E_UNSUPPORTED && untouched ? target_back_out(target, rc) : rc;
    return r->flags & RECEIVE_UNORDERED ? zero_unlisted(r, before.size) : 0;
}

int receiver_begin(struct receiver *r, cbt_volume *volume)
{
    cbt_checkpoint_info present;
    TRY(repair_claim(&r->target, volume));
    TRY(inventory_find(volume, &r->head.guid, &present));
    if (*present.id && !(present.flags & CBT_CHECKPOINT_BOOKMARK))
        return keep_present(r, &present);

    if (*r->head.id) {
        TRY(name_check_unreserved(r->head.id, "stream's checkpoint"));
        TRY(transfer_check_id(volume, r->head.id, &r->head.guid));
    }
    TRY(target_check_writable(&r->target, r->head.size));
    if (!continues(r))
        return start_afresh(r);
    r->position = r->target.state.token.position;
    return target_resize(&r->target, r->head.size);
}

static int save_position(struct receiver *r)
{
    r->target.state.token.position = r->position;
    r->unsaved_bytes = 0;
    return target_save(&r->target, PHASE_WRITING);
}

int receiver_apply(struct receiver *r, const struct piece *piece)
{
    if (!r->present)
        TRY(target_apply(&r->target, piece, r->position));
    if (!r->present && !(r->flags & RECEIVE_UNORDERED) && piece_end(piece) > r->position) {
        r->position = piece_end(piece);
        r->unsaved_bytes += piece->data_length + piece->count * PIECE_RECORD_SIZE;
        if (r->unsaved_bytes >= SAVE_INTERVAL)
            TRY(save_position(r));
    }
    return progress_report(r->progress, r->user, piece_end(piece), r->head.size);
}

int receiver_finish(struct receiver *r)
{
    struct target *target = &r->target;
    if (r->present)
        return 0;
    /* A failed commit may yet have happened, so the state is not saved again after it. */
    r->unsaved_bytes = 0;
    if (*r->head.id) {
        struct transfer_checkpoint checkpoint = {.id = r->head.id,
                                                 .type = CBT_CHECKPOINT_NORMAL,
                                                 .guid = r->head.guid,
                                                 .created_ns = r->head.created_ns,
                                                 .hold = *r->hold ? r->hold : NULL,
                                                 .hold_flags = CBT_HOLD_DATA,
                                                 .finish = true,
                                                 .generation = &target->generation};
        TRY(target_set_last(target->volume, &r->head.guid, &r->head.source));
        TRY(transfer_create(target->volume, &checkpoint));
        target->state.phase = PHASE_NONE;
    }
    return target_clear(target);
}

void receiver_end(struct receiver *r)
{
    if (r->target.volume && r->unsaved_bytes) {
        struct saved_error saved;
        error_save(&saved, CBT_E_IO);
        (void)save_position(r);
        (void)error_restore(&saved);
    }
    target_unclaim(&r->target);
}

static int undo(struct target *target, cbt_progress_fn progress, void *user)
{
    cbt_checkpoint_info origin;
    cbt_volume_info info;
    TRY(inventory_find(target->volume, &target->state.origin, &origin));
    if (!guid_is_none(&target->state.origin) && !checkpoint_is_whole(&origin))
        return fail(CBT_E_NO_DATA, "its last checkpoint has no data to go back to; receive a full "
                                   "stream, or accept the disk as it is");
    /* From here on, what was received so far cannot be resumed. */
    target->state.token = (struct token){0};
    TRY(target_save(target, PHASE_RESTORING));
    if (*origin.id)
        return transfer_restore(target->volume, origin.id, progress, user);
    TRY(inventory_volume(target->volume, &info));
    return target_zero(target, info.size, 0);
}

int receiver_abandon(cbt_volume *volume, cbt_progress_fn progress, void *user)
{
    struct target target = {0};
    int rc = repair_claim(&target, volume);
    if (!rc && target_is_dirty(&target))
        rc = undo(&target, progress, user);
    if (!rc)
        rc = target_clear(&target);
    target_unclaim(&target);
    return rc;
}
