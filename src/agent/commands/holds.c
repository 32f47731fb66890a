/* Holds and bookmarks. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"

static int run_hold(struct job *job)
{
    cbt_guid guid;
    return cbt_hold_create(job->handle, job->operands[1], job_guid(job, &guid), job->operands[2],
                           job_flag(job, "data", CBT_HOLD_DATA));
}

static int match_hold(void *user, const cbt_hold_info *info)
{
    const struct job *job = user;
    return !strcmp(info->id, job->operands[1]) && !strcmp(info->name, job->operands[2]);
}

static int run_release(struct job *job)
{
    cbt_guid guid;
    if (!cbt_hold_list(job->handle, match_hold, job)) {
        error_format("checkpoint '%s' has no hold '%s'", job->operands[1], job->operands[2]);
        job_note_no_effect(job);
    }
    return cbt_hold_release(job->handle, job->operands[1], job_guid(job, &guid), job->operands[2]);
}

static int add_hold_row(void *rows, const cbt_hold_info *info)
{
    describe_hold(put_row(rows), info);
    return 0;
}

static int run_holds(struct job *job)
{
    json_t *report = json_object();
    int rc = cbt_hold_list(job->handle, add_hold_row, put(report, "holds", json_array()));
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("CHECKPOINT", "checkpoint"), TEXT_COLUMN("HOLD", "name"),
                TEXT_COLUMN("DATA", "data"), TEXT_COLUMN("CREATED", "created"));
    return report_print(job, rc, report, SECTIONS({"holds", columns, "No holds."}));
}

static int run_bookmark(struct job *job)
{
    cbt_guid guid;
    return cbt_bookmark_create(job->handle, job->operands[1], job_guid(job, &guid),
                               job->operands[2], job_flag(job, "move", CBT_BOOKMARK_MOVE));
}

const struct command hold_commands[] = {
    {.name = "hold",
     .operands = "VOL ID NAME",
     .summary = "Protect a checkpoint from deletion.",
     .details = "The hold lasts until it is released. It does not outrank the live disk: a full "
                "pool still takes the checkpoint's data.",
     .options = OPTIONS({"data", NULL, "Protect its data too."}, OPTION_GUID),
     .flags = OPENS_VOLUME,
     .run = run_hold},
    {.name = "release",
     .operands = "VOL ID NAME",
     .summary = "End a hold.",
     .details = "An unknown ID or NAME succeeds.",
     .options = OPTIONS(OPTION_GUID),
     .flags = OPENS_VOLUME,
     .run = run_release},
    {.name = "holds",
     .operands = "VOL",
     .summary = "List a volume's holds.",
     .details = "Names that start with 'cbt:' belong to replication jobs.",
     .options = OPTIONS(OPTION_JSON),
     .flags = OPENS_VOLUME,
     .run = run_holds},
    {.name = "bookmark",
     .operands = "VOL ID NAME",
     .summary = "Give a checkpoint a no-data twin that outlives it.",
     .details = "The bookmark has the same GUID, and serves as an end for diffs and streams. "
                "'list' shows it and 'delete' deletes it.",
     .options = OPTIONS({"move", NULL, "If NAME is a bookmark elsewhere, move it."}, OPTION_GUID),
     .flags = OPENS_VOLUME,
     .run = run_bookmark},
    {0},
};
