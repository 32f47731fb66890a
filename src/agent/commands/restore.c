/* Restoring volumes from their replicas. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/commands/link.h"

#include <stdlib.h>

struct restoring {
    struct job *job;
    json_t *rows;
};

static int show_progress(void *user, uint64_t done, uint64_t total)
{
    const struct restoring *restoring = user;
    return job_progress(restoring->job, done, total);
}

static void add_row(void *user, const char *volume, const cbt_stream_result *result)
{
    const struct restoring *restoring = user;
    json_t *row = put_row(restoring->rows);
    put_text(row, "volume", volume);
    describe_stream(row, result);
}

static int restore_set(struct link *link, const struct volume_set *set, json_t *rows)
{
    struct job *job = link->job;
    cbt_restore_options options = {.struct_size = sizeof options,
                                   .flags = job_flag(job, "compress", CBT_COMPRESS) |
                                            job_flag(job, "force", CBT_FORCE),
                                   .replica = job_option(job, "replica"),
                                   .restored = add_row,
                                   .progress = show_progress,
                                   .user = &(struct restoring){job, rows}};
    if (set->count == 1) {
        link_occupy(link, volume_handle(set->volumes[0]), NULL);
        TRY(link_take_over(link, NULL));
    }
    cbt_volume **handles = calloc(set->count + 1, sizeof(cbt_volume *));
    if (!handles)
        return fail_memory();
    for (size_t i = 0; i < set->count; i++)
        handles[i] = volume_handle(set->volumes[i]);
    int rc = cbt_replica_restore(handles, (uint32_t)set->count, job->operands[1], link->transport,
                                 &options);
    free(handles);
    return rc;
}

static int check_restore_replica(const struct job *job)
{
    if (job_option(job, "replica") && job_realm(job))
        return fail(CBT_E_INVALID, "--replica is for one volume, not a realm");
    /* Or a script's unset variable would pick the newest. */
    if (job->operands[1] && !*job->operands[1])
        return fail(CBT_E_INVALID, "ID cannot be empty");
    return job_require_one(job, "from", "via");
}

static int run_restore_replica(struct job *job)
{
    struct link link;
    struct volume_set set = job_volume_set(job, USE_REWRITE);
    json_t *report = json_object();
    int rc = link_open(job, FD_FROM_PEER, FD_TO_PEER, &link);
    if (!rc)
        rc = job_realm(job) ? volume_set_add_realm(&set, job_realm(job))
                            : volume_set_add(&set, job->operands[0]);
    if (!rc)
        rc = restore_set(&link, &set, put(report, "restored", json_array()));
    rc = link_finish_reading(&link, rc);
    volume_set_release(&set);
    if (cbt_error_is_retryable(rc))
        rc = fail(rc, "%s; running the command again may help, and goes on from here",
                  cbt_error_message());
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("VOLUME", "volume"), TEXT_COLUMN("CHECKPOINT", "id"),
                SIZE_COLUMN("RECEIVED", "stream_bytes"));
    return report_print(job, rc, report, SECTIONS({"restored", columns, NULL}));
}

const struct command restore_commands[] = {
    {.name = "restore-replica",
     .operands = "VOL|/REALM [ID]",
     .summary = "Bring a replica's checkpoint back over its source.",
     .details =
         "Stop the guest first: what it has written since is lost. ID defaults to the newest "
         "checkpoint, and for a realm to the newest that every replica has. Only what "
         "differs is sent. After a failure, run it again. Give --from or --via; 'browse' "
         "lists the checkpoints, and 'fetch' copies one into a new image.",
     .options = OPTIONS(OPTION_FROM_STORE, OPTION_VIA_READABLE,
                        {"replica", "VOL", "The volume's name there. Default: the same."},
                        {"force", NULL, "Overwrite a volume that is neither blank nor the source."},
                        {"compress", NULL, "Deflate what will shrink."}, OPTION_TIMEOUT_OF_REPLICAS,
                        OPTION_JSON),
     .flags = HAS_PEER | RUNS_LONG | FREES_SPACE,
     .check = check_restore_replica,
     .run = run_restore_replica},
    {0},
};
