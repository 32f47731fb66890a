#include "core/create.h"

#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "core/async.h"
#include "core/history.h"
#include "core/loss.h"
#include "core/realm.h"
#include "core/unfinished.h"
#include "device/device.h"

/* Declares `member`. */
#define EACH_MEMBER(job)                                                                           \
    for (struct member *member = (job)->members.items,                                             \
                       *member_end = member ? member + (job)->members.count : NULL;                \
         member != member_end; member++)

static const char *const type_names[] = {"normal", "no-data", "light"};

static struct gate *gate_of(const struct member *member)
{
    return tracker_gate(&member->volume->tracker);
}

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
    EACH_MEMBER (job) {
        tracker_abandon(&member->volume->tracker);
        checkpoint_free(member->checkpoint);
        volume_review_history(member->volume);
    }
    array_free(&job->members);
}

static void conclude(struct creation *job, int rc)
{
    drop_members(job);
    job->stage = CREATION_DONE;
    job->rc = job->volume ? volume_result(job->volume, rc) : realm_result(job->path, rc);
}

static void open_gates(struct creation *job)
{
    EACH_MEMBER (job) {
        gate_open(gate_of(member));
    }
}

int creation_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid)
{
    if (catalog_find(&volume->catalog, id))
        return fail(CBT_E_EXISTS, "it already has a checkpoint '%s'", id);
    if (catalog_count(&volume->catalog) >= CBT_CHECKPOINTS_MAX)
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
                         rc ? rc : array_append(&job->members, sizeof member, &member));
}

/* Finds none for a repeat. */
static int find_members(struct creation *job, uint32_t *number)
{
    bool repeat;
    if (job->volume) {
        const struct checkpoint *same = catalog_find(&job->volume->catalog, job->id);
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
    for (size_t i = 0; !repeat && i < job->store->volumes.count; i++)
        if (realm_covers(realm, store_volume_at(job->store, i)))
            TRY(add_member(job, store_volume_at(job->store, i)));
    *number = realm_number(realm);
    return repeat || job->members.count ? 0 : fail(CBT_E_INVALID, "there is no volume in it");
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
    int rc = checkpoint_new(&volume->catalog, job->id, &member->checkpoint);
    catalog_unlock(job->store);
    TRY(rc);
    struct checkpoint *checkpoint = member->checkpoint;
    checkpoint->commit_id = commit_ids_current(&job->store->ids);
    checkpoint->size = volume->size;
    /* A GUID stands for one disk's contents, so a realm's volumes must not share it. */
    TRY(guid_generate(&checkpoint->guid));
    checkpoint->type = job->options.type;
    checkpoint->realm = realm;
    if (keeps_data(job))
        checkpoint->flags =
            CBT_CHECKPOINT_HAS_DATA | (job->options.flags & CBT_CHECKPOINT_TRANSIENT);
    if (job->origin)
        TRY(add_origin(job->origin, checkpoint));
    TRY(tracker_prepare(&volume->tracker, units_for(volume->size, volume->block_shift),
                        checkpoint->commit_id + 1));
    if (!is_light(job))
        tracker_set_durable(&volume->tracker, true, true);
    return 0;
}

static int ready(struct creation *job)
{
    uint32_t realm = 0;
    TRY(find_members(job, &realm));
    if (!job->members.count)
        return 0;
    TRY(meta_check_room(job->store->track.meta));
    TRY(commit_ids_reserve(&job->store->ids, job->store->track.meta));
    EACH_MEMBER (job) {
        TRY(member_result(job, member, ready_member(job, member, realm)));
    }
    return 0;
}

static uint32_t drain_ms(const struct creation *job)
{
    return job->options.drain_timeout_ms ? job->options.drain_timeout_ms : DRAIN_MS_DEFAULT;
}

void creation_begin(struct creation *job, bool unattended)
{
    int rc = ready(job);
    if (rc || !job->members.count) {
        conclude(job, rc);
        return;
    }
    job->stage = CREATION_DRAINING;
    job->deadline = deadline_after(drain_ms(job)) - job->drained_ns;
    job->closed_at = monotonic_ns();
    /* All close before any is cut, so no write is in the checkpoint without those before it. */
    EACH_MEMBER (job) {
        gate_close(gate_of(member), unattended);
    }
}

void creation_retreat(struct creation *job)
{
    job->drained_ns += monotonic_ns() - job->closed_at;
    job->drained_ns = MIN(job->drained_ns, drain_ms(job) * NS_PER_MS);
    open_gates(job);
    drop_members(job);
    job->stage = CREATION_NEW;
}

static void remove_barriers(struct creation *job)
{
    EACH_MEMBER (job) {
        barriers_remove(&member->volume->barriers, member->checkpoint->commit_id);
    }
}

/* With every gate drained. Nothing here waits for I/O, or grows with the volume or its changes. */
static int swap(struct creation *job)
{
    bool durable = !(job->options.flags & CBT_CHECKPOINT_TRANSIENT);
    EACH_MEMBER (job) {
        cbt_volume *volume = member->volume;
        if (keeps_data(job) &&
            barriers_add(&volume->barriers, member->checkpoint->commit_id,
                         units_for(volume->size, volume->block_shift), durable)) {
            remove_barriers(job);
            return fail_memory();
        }
    }
    uint64_t commit_id = commit_ids_cut(&job->store->ids);
    int64_t now = wall_ns();
    EACH_MEMBER (job) {
        tracker_swap(&member->volume->tracker);
        member->volume->commit_id = commit_id + 1;
        if (!member->checkpoint->created_ns)
            member->checkpoint->created_ns = now;
    }
    return 0;
}

void creation_cut(struct creation *job, bool wait)
{
    int rc = 0;
    EACH_MEMBER (job) {
        if (rc ||
            (wait ? gate_drain(gate_of(member), job->deadline) : gate_is_idle(gate_of(member))))
            continue;
        if (!wait && monotonic_ns() < job->deadline)
            return;
        rc = member_result(job, member,
                           fail(CBT_E_TIMEOUT,
                                "writes were still open after %u ms, so checkpoint "
                                "'%s' was not created",
                                drain_ms(job), job->id));
    }
    if (!rc)
        rc = swap(job);
    uint64_t pause = monotonic_ns() - job->closed_at;
    open_gates(job);
    EACH_MEMBER (job) {
        member->volume->last_pause_ns = pause;
    }
    if (rc)
        conclude(job, rc);
    else
        job->stage = CREATION_CUT;
}

/* Without the flush, a power loss could undo a write that a backup has read, and leave no mark. */
static int flush_devices(struct creation *job)
{
    EACH_MEMBER (job) {
        cbt_volume *volume = member->volume;
        cbt_checkpoint_info info;
        checkpoint_describe(member->checkpoint, &info);
        TRY(member_result(job, member, cbt_device_flush(volume->device)));
        if (keeps_data(job) && volume->mode == CBT_MODE_VERSIONED)
            TRY(member_result(job, member, device_announce(volume->device, &info)));
    }
    return 0;
}

static bool data_was_lost(struct creation *job)
{
    bool lost = false;
    EACH_MEMBER (job) {
        lost |= keeps_data(job) &&
                !barriers_is_live(&member->volume->barriers, member->checkpoint->commit_id);
    }
    return lost;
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
    if (volume->record.size != volume->record.other_size) {
        struct volume_record record = volume->record;
        record.other_size = is_light(job) ? record.other_size : record.size;
        volume_record_put(txn, volume->number, &record);
    }
}

static void publish_member(struct creation *job, const struct member *member, bool lost)
{
    cbt_volume *volume = member->volume;
    catalog_insert(&volume->catalog, member->checkpoint);
    if (!is_light(job))
        volume->record.other_size = volume->record.size;
    if (job->origin && job->origin->finish)
        unfinished_apply(volume, NULL);
    if (lost) {
        barriers_revoke(&volume->barriers, member->checkpoint->commit_id,
                        member->checkpoint->commit_id);
        loss_report(
            volume, member->checkpoint,
            fail(CBT_E_NO_DATA, "the difference storage failed while it was being created"));
    }
}

static int commit(struct creation *job)
{
    struct txn txn;
    txn_begin(job->store->track.meta, &txn);
    EACH_MEMBER (job) {
        tracker_save_sealed(&member->volume->tracker, &txn);
    }
    /* From here on the transaction does not yield, so no loss can come in between. */
    bool lost = data_was_lost(job);
    EACH_MEMBER (job) {
        record_member(job, &txn, member, lost);
    }
    if (!txn_commit(&txn)) {
        catalog_lock(job->store);
        EACH_MEMBER (job) {
            publish_member(job, member, lost);
        }
        catalog_unlock(job->store);
    }
    return txn_end(&txn);
}

void creation_finish(struct creation *job)
{
    int rc = is_light(job) ? 0 : flush_devices(job);
    bool was_broken = meta_get_stats(job->store->track.meta).broken;
    if (!rc)
        rc = commit(job);
    /* If this commit broke the metadata, the checkpoint may exist at the next open. */
    if (rc && meta_get_stats(job->store->track.meta).broken == was_broken)
        remove_barriers(job);
    EACH_MEMBER (job) {
        struct tracker *tracker = &member->volume->tracker;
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

static int submit(struct creation *job, const cbt_checkpoint_options *options)
{
    TRY(name_check_unreserved(job->id, "checkpoint id"));
    TRY(struct_read(&job->options, sizeof job->options, options, "cbt_checkpoint_options"));
    TRY(flags_check(job->options.flags, CBT_CHECKPOINT_TRANSIENT | CBT_CHECKPOINT_ASYNC,
                    "cbt_checkpoint_options"));
    if (job->options.type >= COUNT_OF(type_names))
        return fail(CBT_E_INVALID, "there is no checkpoint type %u", job->options.type);
    if (job->options.flags & CBT_CHECKPOINT_ASYNC)
        return async_submit(job);
    control_enter(job->store);
    return control_leave(job->store, creation_run(job));
}

int cbt_checkpoint_create(cbt_volume *volume, const char *id, const cbt_checkpoint_options *options)
{
    TRY(volume_check(volume));
    return submit(&(struct creation){.store = volume->store, .volume = volume, .id = id}, options);
}

int cbt_realm_checkpoint_create(cbt_store *store, const char *path, const char *id,
                                const cbt_checkpoint_options *options)
{
    TRY(store_check(store));
    TRY(realm_result(path, realm_check_path(path)));
    return submit(&(struct creation){.store = store, .path = path, .id = id}, options);
}

int transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint)
{
    struct creation job = {.store = volume->store,
                           .volume = volume,
                           .id = checkpoint->id,
                           .options = {.type = checkpoint->type},
                           .origin = checkpoint};
    TRY(name_check(checkpoint->id, "checkpoint id"));
    TRY(volume_check_size(volume->block_shift, checkpoint->has_size ? checkpoint->size : 0));
    control_enter(volume->store);
    int rc =
        checkpoint->generation && !guid_equal(checkpoint->generation, &volume->record.generation)
            ? volume_result(volume, fail(CBT_E_AGAIN, "its tracking was reset meanwhile"))
            : creation_run(&job);
    return control_leave(volume->store, rc);
}

int transfer_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid)
{
    TRY(name_check(id, "checkpoint id"));
    control_enter(volume->store);
    return control_leave(volume->store, volume_result(volume, creation_check_id(volume, id, guid)));
}
