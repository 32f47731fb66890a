#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/run/runner.h"

#include <inttypes.h>

struct status {
    struct job *job;
    json_t *volumes, *pins, *problems;
    char silent_pool[CBT_STORAGE_TEXT_MAX + 1]; /* the last one that timed out */

    /* The volume being described. */
    struct volume *volume;
    char newest[CBT_NAME_MAX + 1];
    json_t *holds;
    const char *held_id;
    bool has_data; /* some checkpoint does */
};

static void add_problem(struct status *status, const char *volume, const char *message)
{
    json_t *row = put_row(status->problems);
    put_text(row, "volume", volume);
    put_text(row, "message", message);
}

static int add_hold(void *user, const cbt_hold_info *info)
{
    struct status *status = user;
    if (!strcmp(info->id, status->held_id))
        describe_hold(put_row(status->holds), info);
    return 0;
}

static int visit_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    struct status *status = user;
    cbt_volume *handle = volume_handle(status->volume);
    bool twin = *status->newest && (info->flags & CBT_CHECKPOINT_BOOKMARK);
    cbt_checkpoint_info before = {.struct_size = sizeof before};
    twin = twin && !cbt_checkpoint_get_info(handle, status->newest, &before) &&
           before.commit_id == info->commit_id;
    if (info->type != CBT_CHECKPOINT_LIGHT && !twin)
        memcpy(status->newest, info->id, sizeof status->newest);
    if (!(info->flags & CBT_CHECKPOINT_HAS_DATA) || info->type == CBT_CHECKPOINT_LIGHT)
        return 0;
    status->has_data = true;
    json_t *row = put_row(status->pins);
    put_text(row, "volume", volume_name(status->volume));
    put_text(row, "checkpoint", info->id);
    put_time(row, "created", info->created_ns);
    cbt_usage usage = {.struct_size = sizeof usage};
    bool known = !cbt_checkpoint_get_usage(handle, info->id, &usage);
    put_number_or_null(row, "pinned_bytes", usage.pinned_bytes, known);
    put_number_or_null(row, "exclusive_bytes", usage.exclusive_bytes, known);
    status->holds = put(row, "holds", json_array());
    status->held_id = info->id;
    int rc = info->flags & CBT_CHECKPOINT_HELD ? cbt_hold_list(handle, add_hold, status) : 0;
    return rc ? rc : job_check_cancelled(status->job);
}

/* A loss matters while nothing newer has been taken, or while someone holds the checkpoint. */
static int visit_history(void *user, const cbt_history_entry *entry)
{
    struct status *status = user;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    if (entry->action != CBT_HISTORY_DATA_LOST ||
        cbt_checkpoint_get_info(volume_handle(status->volume), entry->id, &info) ||
        info.commit_id != entry->commit_id ||
        (strcmp(info.id, status->newest) && !(info.flags & CBT_CHECKPOINT_HELD)))
        return 0;
    error_format("checkpoint '%s' has lost its data (%s), so it cannot be read or rolled back to: "
                 "take a new one, and release any holds on this",
                 info.id, cbt_error_name(entry->reason));
    add_problem(status, volume_name(status->volume), cbt_error_message());
    return 0;
}

/* The state of a volume whose disk is open. Unless it is "ok", the thread's message says why. */
static const char *find_state(struct status *status, const cbt_volume_info *info)
{
    if (info->unfinished) {
        error_format("%s", error_advice(status->job->command, CBT_E_UNFINISHED));
        return "unfinished";
    }
    if (volume_check(status->volume))
        return "failing";
    int rc =
        cbt_storage_check_volume(host_storage(status->job->host), volume_handle(status->volume));
    if (rc == CBT_E_NO_DATA)
        add_problem(status, info->name, cbt_error_message());
    else if (rc)
        return rc == CBT_E_UNFINISHED ? "unfinished" : "failing";
    return "ok";
}

static void describe_next_backup(struct status *status, json_t *row, const cbt_volume_info *info)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    int rc = volume_problem(status->volume);
    const char *state = rc ? "unavailable" : find_state(status, info);
    bool failing = !strcmp(state, "failing");
    if (strcmp(state, "ok"))
        add_problem(status, info->name, cbt_error_message());
    /* The size of a full backup is asked of the disk, which could stall us. */
    if (failing && !*status->newest)
        rc = CBT_E_IO;
    if (!rc) {
        rc = cbt_changed_bytes(volume_handle(status->volume), status->newest, NULL, NULL, &diff);
        if (rc && !info->unfinished)
            add_problem(status, info->name, cbt_error_message());
    }
    if (info->mode == CBT_MODE_FROZEN && status->has_data)
        add_problem(status, info->name,
                    "it is frozen: 'cbtctl drop-data' on its checkpoints lets it be written again");
    put_text(row, "state", rc && !strcmp(state, "ok") ? "unavailable" : state);
    put_text(row, "since", *status->newest ? status->newest : NULL);
    put_number_or_null(row, "next_backup_bytes", diff.bytes, !rc);
    put(row, "exact", rc ? json_null() : json_boolean(diff.exact));
    put_number(row, "clients", volume_clients(status->volume));
}

/* Each further volume of a pool that is silent would cost the report another timeout. */
static int pass_over(struct status *status, const cbt_volume_info *info)
{
    json_t *row = put_row(status->volumes);
    TRY(describe_volume(status->job, row, info));
    put_text(row, "state", "unavailable");
    put_text(row, "since", NULL);
    put(row, "next_backup_bytes", json_null());
    put(row, "exact", json_null());
    put_number(row, "clients", 0);
    error_format("it was not tried, as its pool '%s' has just timed out", status->silent_pool);
    add_problem(status, info->name, cbt_error_message());
    return 0;
}

static int visit_volume(void *user, const cbt_volume_info *info)
{
    struct status *status = user;
    struct job *job = status->job;
    if (job->volume && strcmp(info->name, volume_name(job->volume)))
        return 0;
    cbt_storage_info disk;
    TRY(disk_describe(job->host, info->name, &disk));
    if (*disk.pool && !strcmp(disk.pool, status->silent_pool) &&
        !volume_is_at_hand(job->host, info->name))
        return pass_over(status, info);
    if (job_acquire(job, info->name, USE_RECORDS, &status->volume)) {
        add_problem(status, info->name, cbt_error_message());
        return 0;
    }
    if (volume_problem(status->volume) == CBT_E_TIMEOUT)
        memcpy(status->silent_pool, disk.pool, sizeof status->silent_pool);
    json_t *row = put_row(status->volumes);
    status->newest[0] = 0;
    status->has_data = false;
    int rc = describe_volume(job, row, info);
    if (!rc)
        rc = cbt_checkpoint_list(volume_handle(status->volume), visit_checkpoint, status);
    if (!rc && *status->newest)
        rc = cbt_history_list(volume_handle(status->volume), visit_history, status);
    if (!rc)
        describe_next_backup(status, row, info);
    volume_release(status->volume);
    return rc ? rc : job_check_cancelled(job);
}

static int visit_area(void *user, const cbt_area_info *info)
{
    if (info->flags == CBT_AREA_ATTACHED)
        return 0;
    if (info->flags & CBT_AREA_FAILED)
        error_format("the pool's area '%s' has failed: mend it, then restart the server",
                     info->name);
    else
        error_format(
            "the pool's area '%s' is missing: give its path with 'cbtctl add-area --offset %" PRIu64
            " --length %" PRIu64 "'",
            info->name, info->offset, info->length);
    add_problem(user, NULL, cbt_error_message());
    return 0;
}

static int describe_store(struct status *status, json_t *report)
{
    static const char *const recoveries[] = {"none", "exact", "power-loss"};
    static const struct {
        uint32_t flag;
        const char *message;
    } warnings[] = {
        {CBT_STATS_NO_SHARED_MEMORY,
         "the runtime directory is full or missing, so a kill would count as a power loss"},
        {CBT_STATS_INTENT_LOST, "a power loss would now make the next backups full: check the "
                                "store's file system, then restart the server"},
        {CBT_STATS_METADATA_FAILED,
         "metadata cannot be written: check the store's file system, then restart the server"},
        {CBT_STATS_NO_SPACE, "the store's file system has no space left: free some, for example "
                             "with 'cbtctl drop-data' on checkpoints that pin the pool"},
        {CBT_STATS_COMMIT_FAILED,
         "the last write of metadata failed: check the store's file system"},
    };
    struct job *job = status->job;
    cbt_store_stats stats = {.struct_size = sizeof stats};
    cbt_pool_stats pool = {.struct_size = sizeof pool};
    TRY(cbt_pool_get_stats(job->store, &pool)); /* it looks at the file system afresh */
    int rc = cbt_store_get_stats(job->store, &stats);
    for (size_t i = 0; i < COUNT_OF(warnings); i++)
        if (stats.flags & warnings[i].flag)
            add_problem(status, NULL, warnings[i].message);
    put_text(report, "store", host_path(job->host));
    put_guid(report, "guid", &stats.guid);
    put_bool(report, "served", job->served);
    PUT_NAME(report, "recovery", recoveries, host_recovery(job->host));
    put_number(report, "metadata_bytes", stats.metadata_bytes);
    if (!rc)
        rc = cbt_pool_list_areas(job->store, visit_area, status);
    return rc ? rc : describe_pool(job, report);
}

static int run_status(struct job *job)
{
    json_t *report = json_object();
    struct status status = {.job = job,
                            .volumes = put(report, "volumes", json_array()),
                            .pins = put(report, "pins", json_array()),
                            .problems = put(report, "problems", json_array())};
    int rc = cbt_volume_list(job->store, visit_volume, &status);
    if (!rc)
        rc = describe_store(&status, report);
    const struct column *store = COLUMNS(
        TEXT_COLUMN("Store", "store"), TEXT_COLUMN("Served", "served"),
        TEXT_COLUMN("Recovery", "recovery"), SIZE_COLUMN("Metadata", "metadata_bytes"),
        SIZE_COLUMN("Pool in use", "pool_used_bytes"), SIZE_COLUMN("Pool free", "pool_free_bytes"));
    const struct column *volumes =
        COLUMNS(TEXT_COLUMN("VOLUME", "name"), TEXT_COLUMN("STATE", "state"),
                SIZE_COLUMN("SIZE", "size"), SIZE_COLUMN("NEXT BACKUP", "next_backup_bytes"),
                TEXT_COLUMN("EXACT", "exact"), TEXT_COLUMN("SINCE", "since"),
                TEXT_COLUMN("CLIENTS", "clients"), TEXT_COLUMN("REGISTERED BY", "registered_by"));
    const struct column *power_loss = COLUMNS(
        TEXT_COLUMN("VOLUME", "name"), SIZE_COLUMN("POWER LOSS WOULD ADD", "power_loss_bytes"),
        SIZE_COLUMN("ALLOWANCE", "power_loss_allowance"), SIZE_COLUMN("LIMIT", "power_loss_limit"),
        TEXT_COLUMN("WIDENED", "power_loss_widened"),
        TEXT_COLUMN("WRITES THAT WAITED", "intent_waits"));
    const struct column *pins =
        COLUMNS(TEXT_COLUMN("VOLUME", "volume"), TEXT_COLUMN("CHECKPOINT", "checkpoint"),
                SIZE_COLUMN("PINNED", "pinned_bytes"), SIZE_COLUMN("ALONE", "exclusive_bytes"),
                LIST_COLUMN("HOLDS", "holds", "name"));
    const struct column *problems =
        COLUMNS(TEXT_COLUMN("VOLUME", "volume"), TEXT_COLUMN("PROBLEM", "message"));
    return report_print(job, rc, report,
                        SECTIONS({NULL, store, NULL}, {"volumes", volumes, NULL},
                                 {"volumes", power_loss, NULL}, {"pins", pins, NULL},
                                 {"problems", problems, NULL}));
}

const struct command status_commands[] = {
    {.name = "status",
     .operands = "[VOL]",
     .summary = "Show what the next backup would copy, and what pins space.",
     .details = "The next backup is counted from the volume's newest checkpoint that is not "
                "light; without one it is a full backup. PINNED is the old data that a "
                "checkpoint keeps, and ALONE is the part that dropping its data would free. "
                "WIDENED says that scattered writes have taken what a power loss would add past "
                "the allowance; 'set' can forbid that.",
     .options = OPTIONS(OPTION_JSON),
     .flags = OPENS_VOLUME,
     .run = run_status},
    {0},
};
