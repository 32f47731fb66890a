/* Commands on a store as a whole. */
#include "agent/commands/commands.h"

struct verification {
    struct job *job;
    json_t *problems;
};

static void add_problem(void *user, const char *message)
{
    struct verification *verification = user;
    put_text(put_row(verification->problems), "message", message);
}

static int verify_progress(void *user, uint64_t done, uint64_t total)
{
    struct verification *verification = user;
    return job_progress(verification->job, done, total);
}

/* The library passes over what it cannot reach, which must not count as sound. */
static int check_attached(void *user, const cbt_area_info *area)
{
    (void)user;
    if ((area->flags & CBT_AREA_ATTACHED) || !area->used_bytes)
        return 0;
    return fail(CBT_E_NO_DEVICE,
                "area '%s' is missing, so the data in it cannot be checked: see 'cbtctl status'",
                area->name);
}

/* libcbt-storage opens volumes at their recorded paths, which must be up to date and ours. */
static int settle_volume(void *host, const cbt_volume_info *info)
{
    struct volume *volume = NULL;
    cbt_storage_info disk;
    int rc = disk_check_home(host, info->name);
    if (!rc)
        rc = disk_describe(host, info->name, &disk);
    if (!rc && *disk.image && (disk.flags & CBT_STORAGE_LOG) &&
        !volume_acquire(host, info->name, USE_DISK, NO_CLIENT, &volume))
        volume_release(volume);
    return rc;
}

static int settle_if_stored(void *host, const cbt_volume_info *info)
{
    cbt_storage_info disk;
    /* The check itself reports a record that cannot be read. */
    if (disk_describe(host, info->name, &disk) || !(*disk.pool || disk.flags & CBT_STORAGE_LOG))
        return 0;
    return settle_volume(host, info);
}

static int verify_storage(struct job *job, const cbt_verify_options *options)
{
    TRY(cbt_volume_list(job->store, settle_if_stored, job->host));
    return cbt_storage_verify(host_storage(job->host), options);
}

static int run_verify(struct job *job)
{
    json_t *report = json_object();
    struct verification verification = {job, put(report, "problems", json_array())};
    cbt_verify_options options = {.struct_size = sizeof options,
                                  .progress = verify_progress,
                                  .problem = add_problem,
                                  .user = &verification};
    struct saved_error failure = {0};
    error_note(&failure, cbt_store_verify(job->store, &options));
    error_note(&failure, cbt_pool_list_areas(job->store, check_attached, NULL));
    if (failure.code != CBT_E_CANCELLED)
        error_note(&failure, verify_storage(job, &options));
    bool found = failure.code == CBT_E_CORRUPT || failure.code == CBT_E_NO_DEVICE ||
                 json_array_size(verification.problems);
    if (found && !json_array_size(verification.problems))
        add_problem(&verification, failure.message);
    put_bool(report, "ok", !failure.code);
    error_note(&failure,
               report_print(job, found ? 0 : failure.code, report,
                            SECTIONS({"problems", COLUMNS(TEXT_COLUMN("PROBLEM", "message")),
                                      "The store is sound."})));
    return error_restore(&failure);
}

static int run_gc(struct job *job)
{
    cbt_pool_stats pool = {.struct_size = sizeof pool};
    cbt_storage_usage usage = {.struct_size = sizeof usage};
    cbt_storage_collect_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    int rc = cbt_store_maintain(job->store, CBT_MAINTAIN_ALL, NULL);
    if (!rc)
        rc = cbt_volume_list(job->store, settle_volume, job->host);
    if (!rc)
        rc = cbt_storage_collect(host_storage(job->host), &options, &usage);
    if (!rc)
        rc = cbt_pool_get_stats(job->store, &pool);
    json_t *report = json_object();
    put_number(report, "pool_used_bytes", pool.used_bytes);
    put_number(report, "object_bytes", usage.stored_bytes);
    put_number(report, "object_bytes_freed", usage.freed_bytes);
    return report_print(job, rc, report,
                        SECTIONS({NULL,
                                  COLUMNS(SIZE_COLUMN("Pool in use", "pool_used_bytes"),
                                          SIZE_COLUMN("Objects stored", "object_bytes"),
                                          SIZE_COLUMN("Objects freed", "object_bytes_freed")),
                                  NULL}));
}

const struct command store_commands[] = {
    {.name = "verify",
     .operands = "",
     .summary = "Check a store for damage.",
     .details = "Checks every record, preserved chunk, stored block and log, while writes go on. "
                "The exit status is 1 if the store is damaged, also if it is too damaged to open.",
     .options = OPTIONS(OPTION_JSON),
     .flags = MAY_CRASH | RUNS_LONG,
     .run = run_verify},
    {.name = "gc",
     .operands = "",
     .summary = "Give back all space that nothing needs.",
     .details = "Finishes background work now, compacts object storage, and trims transaction "
                "logs to their retention. Writes go on meanwhile.",
     .options = OPTIONS(OPTION_JSON),
     .flags = RUNS_LONG,
     .run = run_gc},
    {0},
};
