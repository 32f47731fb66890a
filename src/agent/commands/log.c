/* The transaction log. */
#include "agent/commands/commands.h"

#include "agent/commands/places.h"

enum { DEFAULT_RECORDS = 20, RECORDS_MAX = 100000 };

struct records {
    json_t *rows;
    uint64_t left;
};

static int add_record(void *user, const cbt_log_record *record)
{
    static const char *const types[] = {NULL, "write", "zero", "resize"};
    struct records *records = user;
    json_t *row = put_row(records->rows);
    put_number(row, "sequence", record->sequence);
    put_exact_time(row, "time", record->clock_ns);
    PUT_NAME(row, "type", types, record->type);
    put_number(row, "offset", record->offset);
    put_number(row, "length", record->length);
    put_number(row, "commit_id", record->commit_id);
    return --records->left == 0;
}

static int check_log(const struct job *job)
{
    if (job_number(job, "count") > RECORDS_MAX)
        return fail(CBT_E_INVALID, "--count is at most %d: page with --since", RECORDS_MAX);
    return 0;
}

static int run_log(struct job *job)
{
    cbt_storage *storage = host_storage(job->host);
    cbt_log_info info = {.struct_size = sizeof info};
    int rc = cbt_log_get_info(storage, job->handle, &info);
    json_t *report = json_object();
    put_number(report, "first_sequence", info.first_sequence);
    put_number(report, "last_sequence", info.last_sequence);
    struct records records = {put(report, "records", json_array()), job_option(job, "count")
                                                                        ? job_number(job, "count")
                                                                        : DEFAULT_RECORDS};
    uint64_t since = job_number(job, "since");
    if (!job_option(job, "since") && info.last_sequence >= records.left)
        since = info.last_sequence - records.left + 1;
    if (!rc && records.left)
        rc = cbt_log_list(storage, job->handle,
                          since > info.first_sequence ? since : info.first_sequence, add_record,
                          &records);
    const struct column *fields = COLUMNS(TEXT_COLUMN("First record", "first_sequence"),
                                          TEXT_COLUMN("Last record", "last_sequence"));
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("SEQUENCE", "sequence"), TEXT_COLUMN("TIME", "time"),
                TEXT_COLUMN("TYPE", "type"), TEXT_COLUMN("OFFSET", "offset"),
                SIZE_COLUMN("LENGTH", "length"));
    return report_print(job, rc > 0 ? 0 : rc, report,
                        SECTIONS({NULL, fields, NULL}, {"records", columns, NULL}));
}

static int check_restore(const struct job *job)
{
    return job_require_one(job, "sequence", "time");
}

static int restore(struct job *job, cbt_device *target, void *user)
{
    (void)user;
    cbt_log_restore_options options = {.struct_size = sizeof options,
                                       .flags = job_flag(job, "time", CBT_RESTORE_BY_TIME),
                                       .sequence = job_number(job, "sequence"),
                                       .time_ns = job_time(job, "time"),
                                       .base = job_option(job, "base"),
                                       .target = target,
                                       .progress = job_progress,
                                       .user = job};
    return cbt_log_restore(host_storage(job->host), job->handle, &options);
}

static int run_restore(struct job *job)
{
    if (job_option(job, "output"))
        return write_new_image(job, job_option(job, "output"), restore, NULL);
    struct volume *alone = NULL;
    int rc = job_acquire(job, job->operands[0], USE_REWRITE, &alone);
    if (!rc)
        rc = restore(job, NULL, NULL);
    volume_release(alone);
    return rc;
}

static int check_trim_log(const struct job *job)
{
    return job_require_one(job, "to", "before");
}

static int run_trim_log(struct job *job)
{
    cbt_storage *storage = host_storage(job->host);
    TRY(cbt_log_trim(storage, job->handle, job_option(job, "to"), job_time(job, "before")));
    if (cbt_storage_check_volume(storage, job->handle) == CBT_E_NO_DATA)
        job_note(job, "%s", cbt_error_message());
    return 0;
}

const struct command log_commands[] = {
    {.name = "log",
     .operands = "VOL",
     .summary = "List the writes in a volume's transaction log.",
     .details = "The volume must have been added with --tlog.",
     .options = OPTIONS({"since", "N", "Start at this sequence number. Default: show the newest."},
                        {"count", "N", "How many records. Default: 20."}, OPTION_JSON),
     .flags = OPENS_VOLUME,
     .use = USE_DISK,
     .check = check_log,
     .run = run_log},
    {.name = "restore",
     .operands = "VOL",
     .summary = "Rebuild a volume as it was at any logged write or time.",
     .details = "It starts from an earlier checkpoint with data, and replays the log. Without "
                "--output it rewrites the live disk, so stop the guest first; if it is "
                "interrupted, run it again. Give --sequence or --time.",
     .options =
         OPTIONS({"sequence", "N", "The last record to apply."},
                 {"time", "TIME", "With its zone, as in 2026-01-31T23:59:00+01:00."},
                 {"base", "ID", "The checkpoint to start from. Default: the newest that will do."},
                 {"output", "FILE", "Write a new raw image, and leave the volume alone."}),
     .flags = OPENS_VOLUME | RUNS_LONG,
     .use = USE_DISK,
     .check = check_restore,
     .run = run_restore},
    {.name = "trim-log",
     .operands = "VOL",
     .summary = "Drop old records from a transaction log.",
     .details = "The moments that they cover can no longer be restored. Give --to or --before.",
     .options = OPTIONS({"to", "ID", "Drop the records that this checkpoint holds."},
                        {"before", "TIME", "Drop the records older than this."}),
     .flags = OPENS_VOLUME,
     .use = USE_DISK,
     .check = check_trim_log,
     .run = run_trim_log},
    {0},
};
