#include "replica/streams/intake.h"

#include "base/error.h"
#include "base/guid.h"
#include "control/create.h"
#include "control/hold.h"
#include "control/rollback.h"
#include "replica/streams/repair.h"

#include <inttypes.h>

/* With one more piece on top, this is the most that a crash makes the sender repeat. */
#define SAVE_INTERVAL (8 * MIB)
/* Comparing a range again costs far less than receiving it again. */
#define COMPARING_SPEEDUP 32

static int admit_and_hold(struct intake *in, const struct stream_head *head,
                          struct admission *admission)
{
    struct target *target = &in->target;
    TRY(admit(target, head, in->flags, admission));
    if (*admission->origin.id)
        TRY(inventory_hold(target->volume, &admission->origin, RECEIVE_HOLD));
    if (target_is_dirty(target))
        return 0;
    target->state.source = head->source;
    /* The first look spared the volume's users a refused stream. This one cannot miss a write. */
    TRY(target_save(target, PHASE_CLAIMED));
    return admit(target, head, in->flags, admission);
}

/* Leaves the volume unfinished and its disk at the base. *untouched tells that it was there. */
static int go_to_base(struct intake *in, const struct stream_head *head, const struct token *token,
                      bool *untouched)
{
    struct target *target = &in->target;
    struct admission admission;
    bool dirty = target_is_dirty(target);
    int rc = admit_and_hold(in, head, &admission);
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
    return transfer_restore(target->volume, admission.origin.id, in->progress, in->user);
}

/*
 * The volume has the checkpoint. Unless its disk is there, or has received more since, the stream
 * is admitted as any other would be. *settled tells that there is nothing to do.
 */
static int admit_present(struct intake *in, const cbt_checkpoint_info *present, bool *settled)
{
    struct target *target = &in->target;
    *settled = false;
    if (target_is_dirty(target) || (in->flags & CBT_FORCE))
        return 0;
    TRY(target_equals(target, present, settled));
    if (!*settled && (checkpoint_is_whole(present) || (in->flags & RECEIVE_NOTHING)))
        TRY(admit_is_past(target, present, &in->past));
    *settled |= in->past;
    if (*settled)
        return 0;
    struct admission admission;
    int rc = admit(target, &in->head, in->flags, &admission);
    if (rc == CBT_E_DIVERGED)
        return fail(rc,
                    "it has checkpoint '%s', but its disk has been written since; force it to "
                    "restore the disk",
                    present->id);
    return rc;
}

static int keep_present(struct intake *in, const cbt_checkpoint_info *present, bool settled)
{
    struct target *target = &in->target;
    in->present = true;
    if (!settled) {
        struct stream_head head = in->head;
        struct admission admission;
        bool untouched;
        /* Once the stream is admitted and nobody can write, going to its end loses nothing. */
        if (!target_is_dirty(target) && !(in->flags & CBT_FORCE)) {
            int rc = admit_and_hold(in, &head, &admission);
            if (rc)
                return target_back_out(target, rc);
            in->flags |= CBT_FORCE;
        }
        head.base = present->guid;
        TRY(go_to_base(in, &head, &(struct token){0}, &untouched));
        TRY(target_set_last(target->volume, &head.guid, &head.source));
    }
    if (*in->hold)
        TRY(inventory_hold(target->volume, present, in->hold));
    return target_clear(target);
}

static bool continues(const struct intake *in)
{
    const struct receive_state *state = &in->target.state;
    return state->phase == PHASE_WRITING && guid_equal(&state->token.guid, &in->head.guid) &&
           guid_equal(&state->token.base, &in->head.base) &&
           state->token.position >= in->head.start && state->token.position <= in->head.size;
}

/* An unordered stream does not list the zeros of a new disk, or of the range that one gains. */
static int zero_unlisted(struct intake *in, uint64_t old_size)
{
    uint64_t start = guid_is_none(&in->head.base) ? 0 : MIN(old_size, in->head.size);
    return target_zero(&in->target, in->head.size - start, start);
}

static int start_afresh(struct intake *in)
{
    struct target *target = &in->target;
    const struct stream_head *head = &in->head;
    if (head->start)
        return fail(CBT_E_MISMATCH,
                    "the stream resumes '%s' at offset %" PRIu64
                    ", and no receive of it has come that far",
                    head->id, head->start);
    struct token token = {0};
    if (!(in->flags & RECEIVE_UNORDERED))
        token = (struct token){.base = head->base, .guid = head->guid};
    bool untouched = false;
    cbt_volume_info before;
    TRY(go_to_base(in, head, &token, &untouched));
    TRY(inventory_volume(target->volume, &before));
    TRY(target_save(target, PHASE_WRITING));
    int rc = target_resize(target, head->size);
    if (rc)
        return rc == CBT_E_UNSUPPORTED && untouched ? target_back_out(target, rc) : rc;
    return in->flags & RECEIVE_UNORDERED ? zero_unlisted(in, before.size) : 0;
}

static int find_present(const struct intake *in, cbt_checkpoint_info *present)
{
    TRY(inventory_find(in->target.volume, &in->head.guid, present));
    if (present->flags & CBT_CHECKPOINT_BOOKMARK)
        *present = (cbt_checkpoint_info){0};
    return 0;
}

static int confirm_overwrite(const struct intake *in)
{
    bool unguarded = false;
    if (in->overwriting && guid_is_none(&in->head.base) && !in->head.start &&
        !(in->flags & CBT_FORCE))
        TRY(admit_is_unguarded(in->target.volume, &unguarded));
    return unguarded ? admit_confirm(in->overwriting, in->user, in->target.volume->name) : 0;
}

int intake_begin(struct intake *in, cbt_volume *volume)
{
    cbt_checkpoint_info present;
    bool restoring = in->flags & RECEIVE_RESTORE;
    in->target.suspect = restoring;
    TRY(repair_claim(&in->target, volume));
    TRY(find_present(in, &present));
    if (*present.id) {
        bool settled;
        if (present.volume_size != in->head.size)
            return fail(CBT_E_MISMATCH, "checkpoint '%s' has another size here", present.id);
        TRY(admit_present(in, &present, &settled));
        /* Without its own data, the disk can only be restored from the stream's. */
        bool usable = checkpoint_is_whole(&present) && !restoring;
        if (settled || usable || (in->flags & RECEIVE_NOTHING))
            return keep_present(in, &present, settled);
    } else if (in->flags & RECEIVE_NOTHING) {
        return fail(CBT_E_AGAIN, "checkpoint '%s' has just been deleted", in->head.id);
    }
    if (*in->head.id && strcmp(in->head.id, present.id) != 0) {
        TRY(name_check_unreserved(in->head.id, "stream's checkpoint"));
        TRY(transfer_check_id(volume, in->head.id, &in->head.guid));
    }
    TRY(target_check_writable(&in->target, in->head.size));
    TRY(confirm_overwrite(in));
    if (restoring || !continues(in))
        return start_afresh(in);
    in->position = in->target.state.token.position;
    return target_resize(&in->target, in->head.size);
}

static int save_position(struct intake *in)
{
    in->target.state.token.position = in->position;
    in->unsaved_bytes = 0;
    return target_save(&in->target, PHASE_WRITING);
}

/* Tracking says that the disk has these bytes. It cannot know of rot, or of a write around it. */
static int check_present(const struct intake *in, const struct piece *piece)
{
    bool equal = true;
    if (!in->past)
        TRY(target_matches(&in->target, piece, &equal));
    if (!equal)
        return fail(CBT_E_MISMATCH,
                    "it has checkpoint '%s', but with other bytes than the stream, so the disk was "
                    "changed without tracking; reset the volume, and force a full stream",
                    in->head.id);
    return 0;
}

int intake_apply(struct intake *in, const struct piece *piece)
{
    TRY(in->present ? check_present(in, piece) : target_apply(&in->target, piece, in->position));
    if (!in->present && !(in->flags & RECEIVE_UNORDERED) && piece_end(piece) > in->position) {
        in->position = piece_end(piece);
        in->unsaved_bytes += piece->data_length + piece->count * PIECE_RECORD_SIZE;
        if (in->unsaved_bytes >= SAVE_INTERVAL)
            TRY(save_position(in));
    }
    return progress_report(in->progress, in->user, piece_end(piece), in->head.size);
}

int intake_skip(struct intake *in, uint64_t position, uint64_t compared)
{
    in->unsaved_bytes += compared / COMPARING_SPEEDUP + (position > in->position);
    in->position = MAX(in->position, position);
    if (in->unsaved_bytes >= SAVE_INTERVAL)
        TRY(save_position(in));
    return progress_report(in->progress, in->user, in->position, in->head.size);
}

#define KEPT 1

static int find_other_hold(void *user, const cbt_hold_info *hold)
{
    const struct intake *in = user;
    bool ours = strcmp(hold->name, RECEIVE_HOLD) == 0 || strcmp(hold->name, in->hold) == 0;
    return !ours && strcmp(hold->id, in->head.id) == 0 ? KEPT : 0;
}

/* Deletes the checkpoint without data that the new one replaces, unless something keeps it. */
static int remove_dataless(struct intake *in, const cbt_checkpoint_info *old)
{
    cbt_volume *volume = in->target.volume;
    if ((old->flags & CBT_CHECKPOINT_IN_REALM) || checkpoint_is_whole(old))
        return KEPT;
    TRY(cbt_hold_list(volume, find_other_hold, in));
    TRY(cbt_hold_release(volume, old->id, NULL, RECEIVE_HOLD));
    if (*in->hold)
        TRY(cbt_hold_release(volume, old->id, NULL, in->hold));
    return cbt_checkpoint_delete(volume, old->id, &old->guid);
}

/* From where a job's cursor stood, all that the stream rewrote would be sent again. */
static int follow_with_cursor(void *user, const cbt_checkpoint_info *info)
{
    const struct intake *in = user;
    if (!guid_equal(&info->guid, &in->head.guid) ||
        strncmp(info->id, CBT_CURSOR_PREFIX, strlen(CBT_CURSOR_PREFIX)) != 0)
        return 0;
    int rc =
        bookmark_create(in->target.volume, in->head.id, &info->guid, info->id, CBT_BOOKMARK_MOVE);
    return rc == CBT_E_HELD ? 0 : rc;
}

static int create_checkpoint(struct intake *in)
{
    struct target *target = &in->target;
    cbt_checkpoint_info old;
    bool restoring = in->flags & RECEIVE_RESTORE;
    TRY(find_present(in, &old));
    int rc = strcmp(old.id, in->head.id) == 0 ? remove_dataless(in, &old) : 0;
    if (rc == KEPT) {
        TRY(target_save(target, PHASE_WRITING));
        if (restoring)
            TRY(target_set_last(target->volume, &in->head.guid, &in->head.source));
        return *in->hold ? inventory_hold(target->volume, &old, in->hold) : 0;
    }
    TRY(rc);
    struct transfer_checkpoint checkpoint = {.id = in->head.id,
                                             .type = restoring ? CBT_CHECKPOINT_NO_DATA
                                                               : CBT_CHECKPOINT_NORMAL,
                                             .guid = in->head.guid,
                                             .created_ns = in->head.created_ns,
                                             .hold = *in->hold ? in->hold : NULL,
                                             .hold_flags = CBT_HOLD_DATA,
                                             .finish = true,
                                             .generation = &target->generation};
    TRY(target_set_last(target->volume, &in->head.guid, &in->head.source));
    TRY(transfer_create(target->volume, &checkpoint));
    target->state.phase = PHASE_NONE;
    return *old.id ? cbt_checkpoint_list(target->volume, follow_with_cursor, in) : 0;
}

int intake_finish(struct intake *in)
{
    if (in->present)
        return 0;
    /* A failed commit may yet have happened, so the state is not saved again after it. */
    in->unsaved_bytes = 0;
    if (*in->head.id)
        TRY(create_checkpoint(in));
    return target_clear(&in->target);
}

void intake_end(struct intake *in)
{
    if (in->target.volume && in->unsaved_bytes) {
        struct saved_error saved;
        error_save(&saved, CBT_E_IO);
        (void)save_position(in);
        (void)error_restore(&saved);
    }
    target_unclaim(&in->target);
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

int intake_abandon(cbt_volume *volume, cbt_progress_fn progress, void *user)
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
