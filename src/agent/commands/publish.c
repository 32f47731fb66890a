/* Fixed names on the NBD socket. */
#include "agent/commands/commands.h"

#include "agent/nbd/ends.h"

static int check_text(const char *what, const char *text)
{
    if (strlen(text) > PUBLISHED_NAME_MAX || !text_is_utf8(text))
        return fail(CBT_E_INVALID, "%s must be UTF-8, of at most %d bytes", what,
                    PUBLISHED_NAME_MAX);
    return 0;
}

static int check_publish(const struct job *job)
{
    struct export_name target;
    TRY(check_text("NAME", job->operands[0]));
    if (strchr(job->operands[0], '@'))
        return fail(CBT_E_INVALID, "NAME cannot have an '@', which marks a checkpoint's own name");
    TRY(export_name_parse(job->operands[1], &target));
    if (!*target.volume || !*target.high || target.view)
        return fail(CBT_E_INVALID, "EXPORT must be VOL@ID or VOL@LOW..HIGH");
    if (!job_option(job, "bitmap"))
        return 0;
    TRY(job_require(job, "bitmap"));
    TRY(check_text("--bitmap", job_option(job, "bitmap")));
    return *target.low ? 0 : fail(CBT_E_INVALID, "--bitmap needs VOL@LOW..HIGH");
}

/* It needs no disk, so a name can be given before the volume's host has started. */
static int find_ends(struct job *job, const struct published *entry, struct ends *ends)
{
    struct volume *volume;
    TRY(job_acquire(job, entry->target.volume, USE_RECORDS, &volume));
    int rc = ends_find(volume_handle(volume), entry, ends);
    volume_release(volume);
    return rc;
}

static int run_publish(struct job *job)
{
    struct published entry = {.trim = job_option(job, "trim")};
    struct ends ends;
    name_copy(entry.name, job->operands[0]);
    name_copy(entry.bitmap, job_option(job, "bitmap") ? job_option(job, "bitmap") : "");
    TRY(export_name_parse(job->operands[1], &entry.target));
    TRY(find_ends(job, &entry, &ends));
    entry.low_guid = ends.low.guid;
    entry.high_guid = ends.high.guid;
    return published_set(job->store, &entry);
}

static int run_unpublish(struct job *job)
{
    int rc = published_remove(job->store, job->operands[0]);
    if (rc == CBT_E_NOT_FOUND)
        job_note_no_effect(job);
    return rc == CBT_E_NOT_FOUND ? 0 : rc;
}

struct rows {
    struct job *job;
    json_t *array;
};

static int add_row(void *user, const struct published *entry)
{
    const struct rows *rows = user;
    const struct export_name *target = &entry->target;
    struct ends ends;
    json_t *row = put_row(rows->array);
    put_text(row, "name", entry->name);
    put_text(row, "volume", target->volume);
    put_text(row, "from", *target->low ? target->low : NULL);
    put_text(row, "to", target->high);
    put_text(row, "bitmap", *entry->bitmap ? entry->bitmap : *target->low ? target->low : NULL);
    put_bool(row, "trim", entry->trim);
    put_text(row, "problem", find_ends(rows->job, entry, &ends) ? cbt_error_message() : NULL);
    return 0;
}

static int run_published(struct job *job)
{
    json_t *report = json_object();
    struct rows rows = {job, put(report, "published", json_array())};
    int rc = published_list(job->store, add_row, &rows);
    const struct column *columns = COLUMNS(
        TEXT_COLUMN("NAME", "name"), TEXT_COLUMN("VOLUME", "volume"), TEXT_COLUMN("FROM", "from"),
        TEXT_COLUMN("TO", "to"), TEXT_COLUMN("BITMAP", "bitmap"), TEXT_COLUMN("TRIM", "trim"),
        TEXT_COLUMN("PROBLEM", "problem"));
    return report_print(job, rc, report, SECTIONS({"published", columns, "Nothing is published."}));
}

const struct command publish_commands[] = {
    {.name = "publish",
     .operands = "NAME EXPORT",
     .summary = "Give an export of STORE/nbd the fixed name that a backup tool expects.",
     .details = "EXPORT is VOL@ID or VOL@LOW..HIGH. An empty NAME is the default export. The name "
                "is kept in the store, and replaces an earlier one; clients that are connected "
                "keep what they have.",
     .options =
         OPTIONS({"bitmap", "NAME", "Offer the diff as qemu:dirty-bitmap:NAME. Default: LOW."},
                 {"trim", NULL, "Let a trim give up that range of the checkpoint's data."}),
     .check = check_publish,
     .run = run_publish},
    {.name = "unpublish",
     .operands = "NAME",
     .summary = "Remove a fixed name.",
     .details = "Clients that are connected keep what they have. An unknown NAME succeeds.",
     .run = run_unpublish},
    {.name = "published",
     .operands = "",
     .summary = "List the fixed names.",
     .details = "One whose checkpoints have gone shows why, and is refused to clients.",
     .options = OPTIONS(OPTION_JSON),
     .run = run_published},
    {0},
};
