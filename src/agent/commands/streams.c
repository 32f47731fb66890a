/* One-way streams, on standard input and output. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/commands/link.h"

#define OPTION_TIMEOUT                                                                             \
    BRACED("timeout", "SECONDS", "Fail if the stream stands still for this long.")

static int check_send(const struct job *job)
{
    if (job_option(job, "json") && !job_option(job, "estimate"))
        return fail(CBT_E_INVALID, "--json needs --estimate");
    return job_require(job, job_option(job, "resume") ? "resume" : "to");
}

static int print_estimate(struct job *job, const cbt_send_options *options)
{
    cbt_stream_result result = {.struct_size = sizeof result};
    int rc = cbt_send_estimate(job->handle, job_option(job, "from"), job_option(job, "to"), options,
                               &result);
    json_t *report = json_object();
    describe_stream(report, &result);
    const struct column *fields =
        COLUMNS(SIZE_COLUMN("Data", "data_bytes"), SIZE_COLUMN("Zeros", "zero_bytes"),
                SIZE_COLUMN("Stream", "stream_bytes"));
    return report_print(job, rc, report, SECTIONS({NULL, fields, NULL}));
}

static int run_send(struct job *job)
{
    cbt_send_options options = {.struct_size = sizeof options,
                                .flags = job_flag(job, "compress", CBT_COMPRESS),
                                .format = job_choice(job, "format"),
                                .token = job_option(job, "resume"),
                                .progress = job_progress,
                                .user = job};
    if (job_option(job, "estimate"))
        return print_estimate(job, &options);
    struct link link;
    int rc = link_open(job, -1, FD_OUT, &link);
    if (!rc)
        rc = cbt_send(job->handle, job_option(job, "from"), job_option(job, "to"), link.transport,
                      &options, NULL);
    link_close(&link);
    return rc;
}

static int advise_resuming(struct job *job, int rc)
{
    struct saved_error failure = {0};
    char token[CBT_TOKEN_SIZE];
    error_note(&failure, rc);
    if (rc && rc != CBT_E_BUSY && !cbt_receive_get_token(job->handle, token))
        return fail(rc,
                    "%s; go on with 'cbtctl send --resume %s' and the source's STORE and VOL, or "
                    "undo it with 'cbtctl abandon'",
                    failure.message, token);
    return error_restore(&failure);
}

/* Standard input is the stream, so the answer comes from where the question goes. */
static int receive_overwriting(void *job, const char *volume)
{
    return confirm_overwrite(job, volume, FD_OUT);
}

static int receive_one(struct link *link, uint32_t flags, cbt_stream_result *result)
{
    struct job *job = link->job;
    cbt_receive_options options = {.struct_size = sizeof options,
                                   .flags = flags,
                                   .hold = job_option(job, "hold"),
                                   .progress = job_progress,
                                   .overwriting = receive_overwriting,
                                   .user = job};
    int rc = advise_resuming(job, cbt_receive(job->handle, link->transport, &options, result));
    if (!rc && (result->flags & CBT_STREAM_PRESENT) && !flags)
        job_note(job,
                 "the volume had checkpoint '%s' already; if it has received later ones, only "
                 "--force takes its disk back",
                 result->id);
    return rc;
}

/* Force is for the first stream alone: it must not let a stray one replace what has just come. */
static int receive_all(struct link *link, cbt_stream_result *result, uint64_t *count)
{
    int rc = 0;
    for (bool more = true; !rc && more;) {
        cbt_stream_result next = {.struct_size = sizeof next};
        rc = receive_one(link, *count ? 0 : job_flag(link->job, "force", CBT_FORCE), &next);
        if (rc && *count)
            return fail_within(rc, "'%s' was received, but not the input that follows it",
                               result->id);
        *result = next;
        ++*count;
        if (!rc)
            rc = link_find_more(link, &more);
    }
    return rc;
}

static int open_input(struct job *job, struct link *link)
{
    TRY(link_open(job, FD_IN, -1, link));
    link_occupy(link, job->handle, NULL);
    return link_take_over(link, NULL);
}

static int run_receive(struct job *job)
{
    cbt_stream_result result = {0};
    uint64_t count = 0;
    struct link link;
    int rc = open_input(job, &link);
    if (!rc)
        rc = receive_all(&link, &result, &count);
    link_close(&link);
    if (rc || !job_option(job, "json"))
        return rc;
    json_t *report = json_object();
    describe_stream(report, &result);
    put_number(report, "streams", count);
    return report_print(job, 0, report, NULL);
}

static int run_token(struct job *job)
{
    char token[CBT_TOKEN_SIZE];
    int rc = cbt_receive_get_token(job->handle, token);
    if (rc == CBT_E_NOT_FOUND)
        return fail(rc, "%s; 'cbtctl send' needs no --resume", cbt_error_message());
    if (rc)
        return rc;
    if (!job_option(job, "json")) {
        fprintf(job->out, "%s\n", token);
        return 0;
    }
    json_t *report = json_object();
    put_text(report, "token", token);
    return report_print(job, 0, report, NULL);
}

static int run_abandon(struct job *job)
{
    struct link link = {.job = job, .volume = job->handle};
    cbt_volume_info info = {.struct_size = sizeof info};
    int rc = link_take_over(&link, NULL);
    if (!rc)
        rc = cbt_volume_get_info(job->handle, &info);
    if (!rc)
        rc = cbt_receive_abandon(job->handle, job_progress, job);
    if (!rc && !info.unfinished)
        job_note(job, "volume '%s' had nothing unfinished to abandon", info.name);
    return rc;
}

static int run_export(struct job *job)
{
    cbt_chain_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    struct link link;
    int rc = link_open(job, -1, FD_OUT, &link);
    if (!rc)
        rc = cbt_chain_export(job->handle, link.transport, &options);
    link_close(&link);
    return rc;
}

static int run_import(struct job *job)
{
    cbt_chain_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    struct link link;
    bool more = false;
    int rc = open_input(job, &link);
    if (!rc)
        rc = cbt_chain_import(job->handle, link.transport, &options);
    if (!rc)
        rc = link_find_more(&link, &more);
    link_close(&link);
    if (more)
        return fail(CBT_E_STREAM, "the first export was imported, but more input follows it: a "
                                  "volume takes one export");
    return rc;
}

const struct command stream_commands[] = {
    {.name = "send",
     .operands = "VOL",
     .summary = "Write a checkpoint to standard output, whole or as an increment.",
     .details = "Guest writes go on, however slow the reader is.",
     .options = OPTIONS({"from", "ID", "What the receiver has. Default: a full stream."},
                        {"to", "ID", "The checkpoint to send. Required, unless --resume says."},
                        {"resume", "TOKEN", "Go on from where the receiver's 'token' says."},
                        {"format", "cbt|rbd", "rbd is for Ceph's 'rbd import-diff'. Default: cbt."},
                        {"compress", NULL, "Deflate what will shrink."},
                        {"estimate", NULL, "Print the stream's size instead."}, OPTION_TIMEOUT,
                        OPTION_JSON),
     .flags = OPENS_VOLUME | RUNS_LONG,
     .use = USE_DISK,
     .check = check_send,
     .run = run_send},
    {.name = "receive",
     .operands = "VOL",
     .summary = "Apply a stream from standard input, and create its checkpoint.",
     .details = "The volume must have been added, and is overwritten: if it has data and no "
                "checkpoint, this asks on a terminal, and elsewhere warns. Either format is read, "
                "and streams that follow each other are applied in turn. Until a stream is whole "
                "the live disk is not served, but the last checkpoint is.",
     .options = OPTIONS({"force", NULL, "Give up what was written to the volume, and do not ask."},
                        {"hold", "NAME", "Create the checkpoint with this hold on its data."},
                        OPTION_TIMEOUT, OPTION_JSON),
     .flags = OPENS_VOLUME | RUNS_LONG | READS_INPUT,
     .use = USE_REWRITE,
     .run = run_receive},
    {.name = "token",
     .operands = "VOL",
     .summary = "Print the resume token of an unfinished receive.",
     .details = "It fails if there is nothing to resume.",
     .options = OPTIONS(OPTION_JSON),
     .flags = OPENS_VOLUME,
     .run = run_token},
    {.name = "abandon",
     .operands = "VOL",
     .summary = "Undo an unfinished receive or import.",
     .details = "The disk goes back to its last checkpoint, or to zeros if it had none.",
     .flags = OPENS_VOLUME | RUNS_LONG | FREES_SPACE,
     .use = USE_REWRITE,
     .run = run_abandon},
    {.name = "export",
     .operands = "VOL",
     .summary = "Write a volume's checkpoints and change sets, without data.",
     .details = "This is for a disk that moves to another host. Stop the guest, export, copy the "
                "image, 'add' it there and 'import': the incremental chain goes on.",
     .flags = OPENS_VOLUME | RUNS_LONG,
     .use = USE_DISK,
     .run = run_export},
    {.name = "import",
     .operands = "VOL",
     .summary = "Give exported checkpoints to a volume that has none.",
     .details = "Its disk must be exactly the exported one, as it was at the export.",
     .flags = OPENS_VOLUME | RUNS_LONG | READS_INPUT,
     .use = USE_REWRITE,
     .run = run_import},
    {0},
};
