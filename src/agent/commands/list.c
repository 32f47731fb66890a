/* Reports of what a store has: volumes, checkpoints and history. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/host/export_names.h"

struct listing {
    struct job *job;
    json_t *rows;
};

static int add_volume_row(void *user, const cbt_volume_info *info)
{
    const struct listing *listing = user;
    json_t *row = put_row(listing->rows);
    int rc = describe_volume(listing->job, row, info);
    put(row, "realms", json_array());
    return rc;
}

static int add_realm_to_row(void *user, const cbt_realm_entry *entry)
{
    const struct listing *listing = user;
    char export[EXPORT_NAME_SIZE];
    if (!entry->volume)
        return 0;
    export_name_format(entry->volume, NULL, export);
    for (size_t i = 0; i < json_array_size(listing->rows); i++) {
        json_t *row = json_array_get(listing->rows, i);
        const char *its = json_string_value(json_object_get(row, "export"));
        if (its && !strcmp(its, export))
            put_text(put_row(json_object_get(row, "realms")), "path", entry->path);
    }
    return 0;
}

static int list_volumes(struct job *job)
{
    json_t *report = json_object();
    struct listing listing = {job, put(report, "volumes", json_array())};
    int rc = cbt_volume_list(job->store, add_volume_row, &listing);
    if (!rc)
        rc = cbt_realm_list(job->store, "/", add_realm_to_row, &listing);
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("VOLUME", "name"), SIZE_COLUMN("SIZE", "size"),
                SIZE_COLUMN("BLOCK", "block_size"), TEXT_COLUMN("CHECKPOINTS", "checkpoint_count"),
                LIST_COLUMN("REALMS", "realms", "path"), TEXT_COLUMN("STORAGE", "storage"),
                TEXT_COLUMN("IMAGE", "image"));
    return report_print(job, rc, report,
                        SECTIONS({"volumes", columns, "No volumes: 'cbtctl add' adds one."}));
}

static int add_checkpoint_row(void *user, const cbt_checkpoint_info *info)
{
    const struct listing *listing = user;
    struct volume *volume = listing->job->volume;
    char export[EXPORT_NAME_SIZE];
    json_t *row = put_row(listing->rows);
    describe_checkpoint(row, info);
    if (volume) {
        put_text(row, "export", export_name_format(volume_name(volume), info->id, export));
        put_bool(row, "has_view", view_exists(volume_views(volume), info->id));
    }
    return 0;
}

static int run_list(struct job *job)
{
    if (!job->operands[0])
        return list_volumes(job);
    json_t *report = json_object();
    struct listing listing = {job, put(report, "checkpoints", json_array())};
    int rc = job->volume ? cbt_checkpoint_list(job->handle, add_checkpoint_row, &listing)
                         : cbt_realm_checkpoint_list(job->store, job_realm(job), add_checkpoint_row,
                                                     &listing);
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("CHECKPOINT", "id"), TEXT_COLUMN("TYPE", "type"),
                TEXT_COLUMN("DATA", "data"), TEXT_COLUMN("HELD", "held"),
                SIZE_COLUMN("SIZE", "size"), TEXT_COLUMN("CREATED", "created"));
    return report_print(job, rc, report, SECTIONS({"checkpoints", columns, "No checkpoints."}));
}

static int add_history_row(void *rows, const cbt_history_entry *entry)
{
    static const char *const actions[] = {NULL, "create", "drop-data", "delete", "data-lost"};
    json_t *row = put_row(rows);
    put_number(row, "sequence", entry->sequence);
    put_time(row, "time", entry->time_ns);
    PUT_NAME(row, "action", actions, entry->action);
    put_text(row, "id", entry->id);
    describe_type(row, entry->type);
    put_text(row, "reason", entry->reason ? cbt_error_name(entry->reason) : NULL);
    put_number(row, "commit_id", entry->commit_id);
    put_guid(row, "guid", &entry->guid);
    return 0;
}

static int run_history(struct job *job)
{
    json_t *report = json_object();
    int rc = cbt_history_list(job->handle, add_history_row, put(report, "history", json_array()));
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("TIME", "time"), TEXT_COLUMN("ACTION", "action"),
                TEXT_COLUMN("CHECKPOINT", "id"), TEXT_COLUMN("TYPE", "type"),
                TEXT_COLUMN("REASON", "reason"));
    return report_print(job, rc, report, SECTIONS({"history", columns, "No history."}));
}

const struct command report_commands[] = {
    {.name = "list",
     .operands = "[VOL|/REALM]",
     .summary = "List volumes, or the checkpoints of a volume or realm.",
     .details = "Checkpoints are listed oldest first. In JSON, \"export\" is the name by which "
                "NBD clients reach a volume or checkpoint.",
     .options = OPTIONS(OPTION_JSON),
     .flags = OPENS_VOLUME,
     .run = run_list},
    {.name = "history",
     .operands = "VOL",
     .summary = "List when checkpoints were created and deleted, or lost their data.",
     .details = "Entries are kept for 7 days.",
     .options = OPTIONS(OPTION_JSON),
     .flags = OPENS_VOLUME,
     .run = run_history},
    {0},
};
