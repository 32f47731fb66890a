#include "control/creation.h"

#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "catalog/history.h"
#include "catalog/realm.h"
#include "catalog/unfinished.h"
#include "control/turns.h"
#include "device/device.h"
#include "live/disk.h"
#include "live/loss.h"

static const char *const type_names[] = {"normal", "no-data", "light"};

static bool keeps_data(const struct creation *job)
{
    return job->options.type == CBT_CHECKPOINT_NORMAL;
}

static bool is_light(const struct creation *job)
{
    return job->options.type == CBT_CHECKPOINT_LIGHT;
}

/* A volume's own errors name it already when it is the whole job. */
static int member_result(const struct creation *job, const struct member *member, int rc)
{
    return job->volume ? rc : volume_result(member->volume, rc);
}

static void drop_members(struct creation *job)
{
    EACH_MEMBER (&job->cut) {
        tracker_abandon(volume_tracker(member->volume));
        checkpoint_free(member->checkpoint);
        volume_review_history(member->volume);
        if (job->stage != CREATION_NEW)
            turn_end(member->volume);
    }
    control_store(job->store)->cuts -= job->stage != CREATION_NEW;
    array_free(&job->cut.members);
}

static void conclude(struct creation *job, int rc)
{
    drop_members(job);
    job->stage = CREATION_DONE;
    job->rc = job->volume ? volume_result(job->volume, rc) : realm_result(job->path, rc);
}

int creation_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid)
{
    if (checkpoints_find(volume_checkpoints(volume), id))
        return fail(CBT_E_EXISTS, "it already has a checkpoint '%s'", id);
    if (checkpoints_count(volume_checkpoints(volume)) >= CBT_CHECKPOINTS_MAX)
        return fail(CBT_E_LIMIT, "it already has %u checkpoints; delete some", CBT_CHECKPOINTS_MAX);
    return history_check_id(volume, id, guid);
}

/* Sets *repeat if the checkpoint is there already. */
static int check_repeat(const struct creation *job, const struct checkpoint *existing, bool *repeat)
{
    *repeat = existing && !job->origin;
    if (*repeat && existing->type != job->options.type)
        return fail(CBT_E_EXISTS, "checkpoint '%s' exists as %s, not %s", job->id,
                    type_names[existing->type], type_names[job->options.type]);
    return 0;
}

static int add_member(struct creation *job, cbt_volume *volume)
{
    struct member member = {volume, NULL};
    int rc =
        volume_is_open(volume)
            ? volume_check_refusal(volume, REFUSE_NO_DEVICE | (job->origin ? 0 : REFUSE_UNFINISHED))
            : fail(CBT_E_NO_DEVICE, "it is not open, and a checkpoint must cover it");
    if (!rc)
        rc = creation_check_id(volume, job->id, job->origin ? &job->origin->guid : NULL);
    return member_result(job, &member,
                         rc ? rc : array_append(&job->cut.members, sizeof member, &member));
}

/* Finds none for a repeat. */
static int find_members(struct creation *job, uint32_t *number)
{
    bool repeat;
    if (job->volume) {
        const struct checkpoint *same = checkpoints_find(volume_checkpoints(job->volume), job->id);
        bool own = same && !same->realm && !(same->flags & CBT_CHECKPOINT_BOOKMARK);
        TRY(check_repeat(job, own ? same : NULL, &repeat));
        return repeat ? 0 : add_member(job, job->volume);
    }
    struct realm *realm;
    struct array existing = {0};
    TRY(realm_find(job->store, job->path, &realm));
    int rc = realm_members(job->store, realm, job->id, &existing);
    const struct checkpoint *first =
        existing.count ? ((struct member *)existing.items)->checkpoint : NULL;
    array_free(&existing);
    TRY(rc);
    TRY(check_repeat(job, first, &repeat));
    for (size_t i = 0; !repeat && i < store_volume_count(job->store); i++)
        if (realm_covers(realm, store_volume_at(job->store, i)))
            TRY(add_member(job, store_volume_at(job->store, i)));
    *number = realm_number(realm);
    return repeat || job->cut.members.count ? 0 : fail(CBT_E_INVALID, "there is no volume in it");
}

static int add_origin(const struct transfer_checkpoint *origin, struct checkpoint *checkpoint)
{
    if (!guid_is_none(&origin->guid))
        checkpoint->guid = origin->guid;
    checkpoint->created_ns = origin->created_ns;
    checkpoint->size = origin->has_size ? origin->size : checkpoint->size;
    if (!origin->hold)
        return 0;
    struct hold hold = {origin->hold_flags, wall_ns(), {0}};
    name_copy(hold.name, origin->hold);
    return array_append(&checkpoint->holds, sizeof hold, &hold);
}

/* Does whatever can fail or wait before the gate closes. */
static int ready_member(struct creation *job, struct member *member, uint32_t realm)
{
    cbt_volume *volume = member->volume;
    catalog_lock(job->store);
    int rc = checkpoint_new(volume_checkpoints(volume), job->id, &member->checkpoint);
    catalog_unlock(job->store);
    TRY(rc);
    struct checkpoint *checkpoint = member->checkpoint;
    checkpoint->size = volume_size(volume);
    /* A GUID stands for one disk's contents, so a realm's volumes must not share it. */
    TRY(guid_generate(&checkpoint->guid));
    checkpoint->type = job->options.type;
    checkpoint->realm = realm;
    if (keeps_data(job))
        checkpoint->flags =
            CBT_CHECKPOINT_HAS_DATA | (job->options.flags & CBT_CHECKPOINT_TRANSIENT);
    if (job->origin)
        TRY(add_origin(job->origin, checkpoint));
    TRY(tracker_prepare(volume_tracker(volume),
                        units_for(volume_size(volume), volume->block_shift)));
    if (!is_light(job))
        tracker_set_durable(volume_tracker(volume), true, true);
    return 0;
}

static int ready(struct creation *job)
{
    uint32_t realm = 0;
    TRY(find_members(job, &realm));
    if (!job->cut.members.count)
        return 0;
    TRY(meta_check_room(job->store->meta));
    TRY(commit_ids_reserve(store_ids(job->store), job->store->meta,
                           control_store(job->store)->cuts + 1));
    EACH_MEMBER (&job->cut) {
        TRY(member_result(job, member, ready_member(job, member, realm)));
    }
    return 0;
}

void creation_begin(struct creation *job, bool unattended)
{
    int rc = ready(job);
    if (rc || !job->cut.members.count) {
        conclude(job, rc);
        return;
    }
    job->stage = CREATION_DRAINING;
    control_store(job->store)->cuts++;
    EACH_MEMBER (&job->cut) {
        turn_take(member->volume, job);
    }
    job->cut.timeout_ms =
        job->options.drain_timeout_ms ? job->options.drain_timeout_ms : DRAIN_MS_DEFAULT;
    cut_begin(&job->cut, unattended);
}

void creation_cut(struct creation *job, bool wait)
{
    if (wait)
        turns_unlock(job->store);
    bool ended = cut_try(&job->cut, wait);
    if (wait)
        turns_lock(job->store);
    if (!ended)
        return;
    job->stage = CREATION_CUT;
    if (job->cut.late && gate_is_faulty(volume_gate(job->cut.late)))
        conclude(job,
                 member_result(job, &(struct member){job->cut.late, NULL}, gate_fail_faulty()));
    else if (job->cut.late)
        conclude(job, member_result(job, &(struct member){job->cut.late, NULL},
                                    fail(CBT_E_TIMEOUT,
                                         "writes were still open after %u ms, so checkpoint "
                                         "'%s' was not created",
                                         job->cut.timeout_ms, job->id)));
    else if (job->cut.rc)
        conclude(job, fail_memory());
}

bool creation_retreat(struct creation *job)
{
    if (!cut_retreat(&job->cut)) {
        creation_cut(job, false);
        return false;
    }
    drop_members(job);
    job->stage = CREATION_NEW;
    return true;
}

/* Without the flush, a power loss could undo a write that a backup has read, and leave no mark. */
static int flush_devices(struct creation *job)
{
    EACH_MEMBER (&job->cut) {
        cbt_volume *volume = member->volume;
        cbt_checkpoint_info info;
        checkpoint_describe(member->checkpoint, &info);
        TRY(member_result(job, member, cbt_device_flush(volume_device(volume))));
        if (keeps_data(job) && volume->mode == CBT_MODE_VERSIONED)
            TRY(member_result(job, member, device_announce(volume_device(volume), &info)));
    }
    return 0;
}

static bool data_was_lost(struct creation *job)
{
    bool lost = false;
    EACH_MEMBER (&job->cut) {
        lost |= keeps_data(job) &&
                !barriers_is_live(volume_barriers(member->volume), member->checkpoint->commit_id);
    }
    return lost;
}

static struct volume_record rested_record(const struct creation *job, const cbt_volume *volume)
{
    struct volume_record record = *volume_record(volume);
    record.other_size = is_light(job) ? record.other_size : record.size;
    return record;
}

static void record_member(const struct creation *job, struct txn *txn, const struct member *member,
                          bool lost)
{
    cbt_volume *volume = member->volume;
    struct checkpoint *checkpoint = member->checkpoint;
    if (lost)
        checkpoint_clear_data(checkpoint);
    checkpoint_put(txn, volume->number, checkpoint, checkpoint->flags);
    history_add(txn, volume->number, CBT_HISTORY_CREATE, checkpoint, 0);
    if (lost)
        history_add(txn, volume->number, CBT_HISTORY_DATA_LOST, checkpoint, CBT_E_NO_DATA);
    if (checkpoint->holds.count)
        hold_put(txn, volume->number, checkpoint, checkpoint->holds.items);
    if (job->origin && job->origin->finish)
        unfinished_put(txn, volume, NULL);
    /* A resize that could not be recorded must be, before a checkpoint depends on it. */
    if (volume_record(volume)->size != volume_record(volume)->other_size) {
        struct volume_record record = rested_record(job, volume);
        volume_record_put(txn, volume->number, &record);
    }
}

static void publish_member(struct creation *job, const struct member *member, bool lost)
{
    cbt_volume *volume = member->volume;
    checkpoints_insert(volume_checkpoints(volume), member->checkpoint);
    if (job->origin && job->origin->finish)
        unfinished_apply(volume, NULL);
    if (lost) {
        barriers_revoke(volume_barriers(volume), member->checkpoint->commit_id,
                        member->checkpoint->commit_id);
        loss_report(
            volume, member->checkpoint,
            fail(CBT_E_NO_DATA, "the difference storage failed while it was being created"));
    }
}

static int commit(struct creation *job)
{
    struct txn txn;
    txn_begin(job->store->meta, &txn);
    EACH_MEMBER (&job->cut) {
        tracker_save_sealed(volume_tracker(member->volume), &txn);
    }
    /* From here on the transaction does not yield, so no loss can come in between. */
    bool lost = data_was_lost(job);
    EACH_MEMBER (&job->cut) {
        record_member(job, &txn, member, lost);
    }
    if (!txn_commit(&txn)) {
        catalog_lock(job->store);
        EACH_MEMBER (&job->cut) {
            publish_member(job, member, lost);
        }
        catalog_unlock(job->store);
        EACH_MEMBER (&job->cut) {
            struct volume_record record = rested_record(job, member->volume);
            volume_adopt_record(member->volume, &record);
        }
    }
    return txn_end(&txn);
}

void creation_finish(struct creation *job)
{
    job->stage = CREATION_FINISHING;
    turns_unlock(job->store);
    int rc = is_light(job) ? 0 : flush_devices(job);
    turns_lock(job->store);
    bool was_broken = meta_get_stats(job->store->meta).broken;
    if (!rc)
        rc = commit(job);
    /* If this commit broke the metadata, the checkpoint may exist at the next open. */
    if (rc && meta_get_stats(job->store->meta).broken == was_broken)
        cut_remove_barriers(&job->cut);
    EACH_MEMBER (&job->cut) {
        struct tracker *tracker = volume_tracker(member->volume);
        if (rc)
            break;
        tracker_finish_cut(tracker);
        if (is_light(job))
            tracker_rotate_light(tracker, member->checkpoint->commit_id);
        tracker_settle_if_quiet(tracker);
        member->checkpoint = NULL;
    }
    conclude(job, rc);
}

int creation_run(struct creation *job)
{
    if (job->stage == CREATION_NEW)
        creation_begin(job, false);
    if (job->stage == CREATION_DRAINING)
        creation_cut(job, true);
    if (job->stage == CREATION_CUT)
        creation_finish(job);
    return job->rc;
}
