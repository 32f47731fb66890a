/* The whole loop of a job, for a volume or a realm. */
#include "base/error.h"
#include "catalog/volume.h"
#include "control/hold.h"
#include "replica/jobs/client.h"
#include "replica/jobs/job.h"

struct round {
    cbt_store *store;
    const char *path; /* NULL for a volume by itself */
    cbt_volume *const *volumes;
    size_t count;
    const char *job;
    cbt_transport *transport;
    cbt_job_options options;
    char hold[NAME_SIZE];
    char cursor[NAME_SIZE];
    uint64_t last_received; /* a commit id, if the volume is also a replica of a job of this name */
};

/* A conversation with each receiving volume, which prunes it unless `keep` is 0. */
static int visit_receivers(const struct round *run, uint32_t keep)
{
    for (size_t i = 0; i < run->count; i++) {
        struct client client;
        int rc = client_open(&client, run->transport, run->volumes[i], run->options.target);
        if (!rc && keep) {
            put_u32(&client.request, keep);
            put_name(&client.request, run->job);
            rc = client_call(&client, FRAME_PRUNE);
        }
        rc = client_close(&client, rc);
        if (rc)
            return fail_within(rc, "job '%s' of '%s'", run->job, run->volumes[i]->name);
    }
    return 0;
}

static int is_at_a_cursor(const struct round *run, uint64_t commit_id, bool *result)
{
    *result = false;
    for (size_t i = 0; i < run->count && !*result; i++) {
        cbt_checkpoint_info cursor;
        TRY(inventory_lookup(run->volumes[i], run->cursor, &cursor));
        *result = cursor.commit_id == commit_id;
    }
    return 0;
}

static int drop(const struct round *run, const cbt_checkpoint_info *info, bool data_only)
{
    if (run->path && data_only)
        return cbt_realm_checkpoint_delete_data(run->store, run->path, info->id);
    if (run->path)
        return cbt_realm_checkpoint_delete(run->store, run->path, info->id, &info->guid);
    return data_only ? cbt_checkpoint_delete_data(run->volumes[0], info->id)
                     : cbt_checkpoint_delete(run->volumes[0], info->id, &info->guid);
}

static int tidy_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    const struct round *run = user;
    bool current;
    if (!job_owns(run->job, info))
        return 0;
    TRY(is_at_a_cursor(run, info->commit_id, &current));
    /*
     * The job's own have dropped their data. These were received, and are their sender's to prune.
     */
    if (!current && info->commit_id <= run->last_received &&
        (info->flags & CBT_CHECKPOINT_HAS_DATA))
        return 0;
    int rc = drop(run, info, current);
    if (rc == CBT_E_HELD && !current)
        rc = drop(run, info, true);
    /* What someone else still needs is left for a later run. */
    bool needed = rc == CBT_E_HELD || rc == CBT_E_IN_REALM || rc == CBT_E_UNFINISHED;
    return needed || rc == CBT_E_NOT_FOUND ? 0 : rc;
}

static int find_last_received(struct round *run)
{
    char hold[NAME_SIZE], id[NAME_SIZE];
    cbt_checkpoint_info info = {0};
    TRY(inventory_newest_held(run->volumes[0], job_name(hold, CBT_LAST_PREFIX, run->job), 0, id));
    if (*id)
        TRY(inventory_lookup(run->volumes[0], id, &info));
    run->last_received = info.commit_id;
    return 0;
}

/* Leaves of the job only its cursors and, without data, the checkpoints that they stand at. */
static int tidy(struct round *run)
{
    for (size_t i = 0; i < run->count; i++)
        TRY(inventory_release(run->volumes[i], (struct hold_sweep){.name = run->hold}));
    if (run->path)
        return cbt_realm_checkpoint_list(run->store, run->path, tidy_checkpoint, run);
    TRY(find_last_received(run));
    return cbt_checkpoint_list(run->volumes[0], tidy_checkpoint, run);
}

static int step_to(const struct round *run, cbt_volume *volume, const char *id)
{
    return cbt_replica_step(volume, run->job, NULL, id, run->transport, &run->options);
}

/* A step that can never finish, say for lost data, gives way to the new one. */
static int finish_unfinished(const struct round *run)
{
    for (size_t i = 0; i < run->count; i++) {
        char id[NAME_SIZE];
        TRY(inventory_newest_held(run->volumes[i], run->hold, CBT_HOLD_DATA, id));
        int rc = *id ? step_to(run, run->volumes[i], id) : 0;
        if (cbt_error_is_retryable(rc))
            return rc;
    }
    return 0;
}

/* Holds it on every volume at once, so that an interrupted run is finished on all of them. */
static int create_held(const struct round *run, char id[NAME_SIZE])
{
    TRY(job_new_id(run->job, id));
    TRY(run->path ? cbt_realm_checkpoint_create(run->store, run->path, id, NULL)
                  : cbt_checkpoint_create(run->volumes[0], id, NULL));
    for (size_t i = 0; i < run->count; i++) {
        int rc = hold_create(run->volumes[i], id, NULL, run->hold, CBT_HOLD_DATA);
        if (rc == CBT_E_NOT_FOUND || rc == CBT_E_NO_DATA)
            return fail_within(CBT_E_AGAIN, "the new checkpoint went before it could be held");
        TRY(rc);
    }
    return 0;
}

/* One volume that is refused does not stop the others. The first refusal is returned. */
static int send_new(const struct round *run)
{
    char id[NAME_SIZE];
    struct saved_error first = {0};
    TRY(create_held(run, id));
    for (size_t i = 0; i < run->count; i++) {
        int rc = step_to(run, run->volumes[i], id);
        if (rc == CBT_E_NO_DATA)
            rc = fail_within(CBT_E_AGAIN, "the next run will take a new checkpoint");
        if (cbt_error_is_retryable(rc))
            return rc;
        if (!first.code)
            error_save(&first, rc);
    }
    return error_restore(&first);
}

static int replicate(struct round *run)
{
    job_name(run->hold, CBT_STEP_PREFIX, run->job);
    job_name(run->cursor, CBT_CURSOR_PREFIX, run->job);
    /* A checkpoint costs the guest copies, so none is taken for a receiver that is not there. */
    TRY(visit_receivers(run, 0));
    TRY(finish_unfinished(run));
    TRY(tidy(run));
    int rc = send_new(run);
    if (cbt_error_is_retryable(rc))
        return rc;
    /* Nothing will resume after a refusal, so it too leaves no data pinned. */
    struct saved_error refusal;
    error_save(&refusal, rc);
    int tidied = tidy(run);
    TRY(rc ? error_restore(&refusal) : tidied);
    return run->options.keep ? visit_receivers(run, run->options.keep) : 0;
}

int cbt_replicate(cbt_volume *volume, const char *job, cbt_transport *transport,
                  const cbt_job_options *options)
{
    struct round run = {.volumes = &volume, .count = 1, .job = job, .transport = transport};
    TRY(volume_check(volume));
    TRY(job_check_call(job, transport, options, &run.options));
    struct saved_error outcome;
    error_save(&outcome, replicate(&run));
    /* Or a receiver that its old checkpoints have filled would never be pruned. */
    if (outcome.code == CBT_E_NO_SPACE && run.options.keep)
        (void)visit_receivers(&run, run.options.keep);
    return error_restore(&outcome);
}

struct membership {
    const struct round *offered;
    struct array members;
};

static int add_member(void *user, const cbt_realm_entry *entry)
{
    struct membership *membership = user;
    const struct round *offered = membership->offered;
    if (!entry->volume)
        return 0;
    for (size_t i = 0; i < membership->members.count; i++)
        if (strcmp(((cbt_volume *)pointer_at(&membership->members, i))->name, entry->volume) == 0)
            return 0;
    for (size_t i = 0; i < offered->count; i++) {
        cbt_volume *volume = offered->volumes[i];
        if (volume->store == offered->store && !strcmp(volume->name, entry->volume))
            return pointer_append(&membership->members, volume);
    }
    return fail(CBT_E_NO_DEVICE, "volume '%s' of realm '%s' is not among those given",
                entry->volume, offered->path);
}

int cbt_replicate_realm(cbt_store *store, const char *path, cbt_volume *const *volumes,
                        uint32_t count, const char *job, cbt_transport *transport,
                        const cbt_job_options *options)
{
    struct round run = {.store = store,
                        .path = path,
                        .volumes = volumes,
                        .count = count,
                        .job = job,
                        .transport = transport};
    if (!store || !path || (count && !volumes))
        return fail_null();
    TRY(job_check_call(job, transport, options, &run.options));
    if (run.options.target)
        return fail(CBT_E_INVALID, "the volumes of a realm keep their names on the receiver");
    for (uint32_t i = 0; i < count; i++)
        TRY(volume_check(volumes[i]));

    struct membership membership = {.offered = &run};
    int rc = cbt_realm_list(store, path, add_member, &membership);
    run.volumes = membership.members.items;
    run.count = membership.members.count;
    if (!rc)
        rc = run.count ? replicate(&run)
                       : fail(CBT_E_NOT_FOUND, "realm '%s' has no volumes to replicate", path);
    array_free(&membership.members);
    return rc;
}
