/* The life of a checkpoint, on a volume or a realm. */
#include "agent/commands/commands.h"

#include "agent/host/volume_sets.h"

static int check_checkpoint(const struct job *job)
{
    if (job_option(job, "transient") && job_choice(job, "type") != CBT_CHECKPOINT_NORMAL)
        return fail(CBT_E_INVALID, "--transient is about data, which only the type normal has");
    return 0;
}

static int match_id(void *user, const cbt_checkpoint_info *info)
{
    cbt_checkpoint_info *wanted = user;
    if (strcmp(info->id, wanted->id))
        return 0;
    *wanted = *info;
    return 1;
}

/* The checkpoint that the operands name, on a volume or a realm. */
static int find_named(struct job *job, cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){.struct_size = sizeof *info};
    if (job->volume)
        return cbt_checkpoint_get_info(job->handle, job->operands[1], info);
    snprintf(info->id, sizeof info->id, "%s", job->operands[1]);
    int rc = cbt_realm_checkpoint_list(job->store, job_realm(job), match_id, info);
    if (!rc)
        return fail(CBT_E_NOT_FOUND, "realm '%s' has no checkpoint '%s'", job_realm(job), info->id);
    return rc < 0 ? rc : 0;
}

static int create(struct job *job, const cbt_checkpoint_options *options)
{
    if (job->volume)
        return cbt_checkpoint_create(job->handle, job->operands[1], options);
    struct volume_set set = job_volume_set(job, USE_DISK);
    int rc = volume_set_add_realm(&set, job_realm(job));
    if (!rc)
        rc = cbt_realm_checkpoint_create(job->store, job_realm(job), job->operands[1], options);
    volume_set_release(&set);
    return rc;
}

static int run_checkpoint(struct job *job)
{
    cbt_checkpoint_options options = {.struct_size = sizeof options,
                                      .flags = job_flag(job, "transient", CBT_CHECKPOINT_TRANSIENT),
                                      .type = job_choice(job, "type")};
    cbt_checkpoint_info before;
    bool existed = !find_named(job, &before);
    int rc = create(job, &options);
    bool lacks_data =
        options.type == CBT_CHECKPOINT_NORMAL && !(before.flags & CBT_CHECKPOINT_HAS_DATA);
    if (!rc && existed)
        job_note(job, "checkpoint '%s' exists already%s, and stays the earlier moment that it was",
                 before.id, lacks_data ? ", without its data" : "");
    else if (!rc && options.type == CBT_CHECKPOINT_LIGHT && !job->served)
        job_note(
            job,
            "no server is running, so diffs from this light checkpoint will be the whole disk");
    return rc;
}

static int advise_realm(int rc)
{
    if (rc != CBT_E_IN_REALM)
        return rc;
    return fail(rc, "%s; name its realm in place of the volume: 'cbtctl realms' lists them",
                cbt_error_message());
}

static int run_drop_data(struct job *job)
{
    if (job->volume)
        return advise_realm(cbt_checkpoint_delete_data(job->handle, job->operands[1]));
    return cbt_realm_checkpoint_delete_data(job->store, job_realm(job), job->operands[1]);
}

static int run_delete(struct job *job)
{
    cbt_guid guid;
    cbt_checkpoint_info info;
    const cbt_guid *only = job_guid(job, &guid);
    if (find_named(job, &info) == CBT_E_NOT_FOUND)
        job_note_no_effect(job);
    if (job->volume)
        return advise_realm(cbt_checkpoint_delete(job->handle, job->operands[1], only));
    return cbt_realm_checkpoint_delete(job->store, job_realm(job), job->operands[1], only);
}

/* A realm's checkpoint, and the volumes that have it, which may since have left the realm. */
struct coverage {
    const char *id;
    uint64_t commit_id;
    struct volume_set set;
};

static int add_if_covered(void *user, const cbt_volume_info *info)
{
    struct coverage *coverage = user;
    struct volume *volume = NULL;
    if (!info->checkpoints)
        return 0;
    int rc =
        volume_acquire(coverage->set.host, info->name, USE_RECORDS, coverage->set.client, &volume);
    cbt_checkpoint_info its = {.struct_size = sizeof its};
    if (!rc && !cbt_checkpoint_get_info(volume_handle(volume), coverage->id, &its) &&
        (its.flags & CBT_CHECKPOINT_IN_REALM) && its.commit_id == coverage->commit_id)
        rc = volume_set_add(&coverage->set, info->name);
    volume_release(volume);
    return rc;
}

static int run_rollback(struct job *job)
{
    cbt_rollback_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    if (job->volume)
        return cbt_checkpoint_rollback(job->handle, job->operands[1], &options);
    struct coverage coverage = {.id = job->operands[1], .set = job_volume_set(job, USE_REWRITE)};
    cbt_checkpoint_info info;
    int rc = find_named(job, &info);
    coverage.commit_id = info.commit_id;
    if (!rc)
        rc = cbt_volume_list(job->store, add_if_covered, &coverage);
    if (!rc)
        rc = cbt_realm_checkpoint_rollback(job->store, job_realm(job), coverage.id, &options);
    volume_set_release(&coverage.set);
    return rc;
}

static int check_limit_data(const struct job *job)
{
    return job_require(job, "from");
}

static int run_limit_data(struct job *job)
{
    return cbt_checkpoint_limit_data(job->handle, job->operands[1], job_option(job, "from"));
}

static int run_release_data(struct job *job)
{
    return cbt_checkpoint_release_data(job->handle, job->operands[1], job_size(job->operands[3]),
                                       job_size(job->operands[2]));
}

static int run_drop_view(struct job *job)
{
    cbt_checkpoint_info info;
    if (find_named(job, &info) == CBT_E_NOT_FOUND)
        job_note_no_effect(job);
    view_drop(volume_views(job->volume), job->operands[1]);
    return 0;
}

static int run_prune_history(struct job *job)
{
    return cbt_history_prune(job->handle,
                             job_option(job, "before") ? job_time(job, "before") : INT64_MAX);
}

const struct command checkpoint_commands[] = {
    {.name = "checkpoint",
     .operands = "VOL|/REALM ID",
     .summary = "Create a checkpoint.",
     .details = "On a realm it is one moment on every volume below it. Writes pause only until "
                "those in flight have ended. Repeating a live ID with its type changes nothing.",
     .options = OPTIONS(
         {"type", "normal|no-data|light",
          "A normal one, the default, can be read. A no-data one is only an end for diffs. A "
          "light one keeps its diffs in memory, so they last only while the store is served."},
         {"transient", NULL, "Preserve old data without syncs; power loss may take it."}),
     .flags = OPENS_VOLUME,
     .use = USE_DISK,
     .check = check_checkpoint,
     .run = run_checkpoint},
    {.name = "drop-data",
     .operands = "VOL|/REALM ID",
     .summary = "Free a checkpoint's data, and keep it as an end for diffs.",
     .details = "Do this once a backup has been read: until then, each first overwrite of a "
                "block copies the old one.",
     .flags = OPENS_VOLUME | FREES_SPACE,
     .run = run_drop_data},
    {.name = "delete",
     .operands = "VOL|/REALM ID",
     .summary = "Delete a checkpoint or a bookmark.",
     .details = "No diff between other checkpoints changes. An unknown ID succeeds. A deleted "
                "checkpoint's ID cannot be used again for 7 days; see 'prune-history'.",
     .options = OPTIONS(OPTION_GUID),
     .flags = OPENS_VOLUME | FREES_SPACE,
     .run = run_delete},
    {.name = "rollback",
     .operands = "VOL|/REALM ID",
     .summary = "Make the live disk equal to a checkpoint.",
     .details = "Only the changed blocks are copied, and they are tracked like any write. Stop "
                "the guest first. If it is interrupted, the volume is not served until the "
                "command has been run again.",
     .flags = OPENS_VOLUME | RUNS_LONG,
     .use = USE_REWRITE,
     .run = run_rollback},
    {.name = "limit-data",
     .operands = "VOL ID",
     .summary = "Keep only the data that an incremental backup will read.",
     .details = "Blocks that did not change between --from and ID are no longer preserved, and "
                "reading them fails.",
     .options = OPTIONS({"from", "ID", "The previous backup's checkpoint. Required."}),
     .flags = OPENS_VOLUME | FREES_SPACE,
     .check = check_limit_data,
     .run = run_limit_data},
    {.name = "release-data",
     .operands = "VOL ID OFFSET LENGTH",
     .summary = "Give up a range of a checkpoint that a backup has read.",
     .details = "The whole blocks in it are no longer preserved, and reading them fails.",
     .flags = OPENS_VOLUME | FREES_SPACE,
     .run = run_release_data},
    {.name = "drop-view",
     .operands = "VOL ID",
     .summary = "Discard what was written to the export VOL@ID@rw.",
     .details = "New clients of that export see the checkpoint again. A view also goes with its "
                "checkpoint's data, and when the server stops.",
     .flags = OPENS_VOLUME | FREES_SPACE,
     .run = run_drop_view},
    {.name = "prune-history",
     .operands = "VOL",
     .summary = "Forget history, so that deleted ids can be used again.",
     .details = "Live checkpoints are not affected.",
     .options = OPTIONS({"before", "TIME", "Only older entries, as in 2026-01-31T00:00:00Z."}),
     .flags = OPENS_VOLUME,
     .run = run_prune_history},
    {0},
};
