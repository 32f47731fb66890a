/* The sender's side of replication. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/commands/link.h"
#include "agent/host/volume_sets.h"

#include <stdlib.h>

enum { LISTED_RANGES_MAX = 1000 };

#define OPTION_INTO BRACED("into", "STORE2", "The receiving store, on this host.")
#define OPTION_VIA                                                                                 \
    BRACED("via", "COMMAND",                                                                       \
           "A shell command that reaches it, such as 'ssh host cbtctl serve STORE2'.")
#define OPTION_TARGET BRACED("target", "VOL", "The receiving volume's name. Default: the same.")
#define OPTION_TIMEOUT                                                                             \
    BRACED("timeout", "SECONDS",                                                                   \
           "Fail if the receiver is silent, or end it if it lingers, for this long.")

struct session {
    struct job *job;
    struct link link;
    json_t *rows;
    struct volume_set set;
    struct session *next;
};

/* A slow run from cron can meet the next one, which joins the same process. */
static pthread_mutex_t running_lock = PTHREAD_MUTEX_INITIALIZER;
static struct session *running;

static bool is_same_job(const struct session *one, const struct session *other)
{
    if (strcmp(job_option(one->job, "job"), job_option(other->job, "job")))
        return false;
    for (size_t i = 0; i < one->set.count; i++)
        if (volume_set_has(&other->set, volume_name(one->set.volumes[i])))
            return true;
    return false;
}

static int claim_job(struct session *session)
{
    pthread_mutex_lock(&running_lock);
    struct session *other = running;
    while (other && !is_same_job(session, other))
        other = other->next;
    if (!other) {
        session->next = running;
        running = session;
    }
    pthread_mutex_unlock(&running_lock);
    if (other)
        return fail(CBT_E_BUSY,
                    "job '%s' is running already; if that run hangs, end its cbtctl, and use "
                    "--timeout from now on",
                    job_option(session->job, "job"));
    return 0;
}

static void release_job(struct session *session)
{
    pthread_mutex_lock(&running_lock);
    struct session **link = &running;
    while (*link && *link != session)
        link = &(*link)->next;
    if (*link)
        *link = session->next;
    pthread_mutex_unlock(&running_lock);
}

static int session_progress(void *user, uint64_t done, uint64_t total)
{
    struct session *session = user;
    return job_progress(session->job, done, total);
}

static int session_overwriting(void *user, const char *volume)
{
    struct session *session = user;
    return confirm_overwrite(session->job, volume, FD_IN);
}

static int add_step(void *user, const cbt_step_report *step)
{
    struct session *session = user;
    json_t *row = put_row(session->rows);
    put_text(row, "volume", step->volume);
    put_text(row, "from", step->low);
    describe_stream(row, step->stream);
    put_text(row, "full_reason", step->full_message);
    put_number(row, "repaired_bytes", step->repaired_bytes);
    put_number(row, "matched_bytes", step->matched_bytes);
    return 0;
}

static int replicate_realm(struct session *session, const cbt_job_options *options)
{
    struct job *job = session->job;
    cbt_volume **handles = calloc(session->set.count + 1, sizeof(cbt_volume *));
    if (!handles)
        return fail_memory();
    for (size_t i = 0; i < session->set.count; i++)
        handles[i] = volume_handle(session->set.volumes[i]);
    int rc = cbt_replicate_realm(job->store, job_realm(job), handles, (uint32_t)session->set.count,
                                 job_option(job, "job"), session->link.transport, options);
    free(handles);
    return rc;
}

static int replicate(struct session *session)
{
    struct job *job = session->job;
    cbt_job_options options = {
        .struct_size = sizeof options,
        .flags = job_flag(job, "compress", CBT_COMPRESS) | job_flag(job, "force", CBT_FORCE) |
                 job_flag(job, "verify", CBT_VERIFY) | job_flag(job, "repair", CBT_REPAIR),
        .keep = job_number32(job, "keep", 1),
        .target = job_option(job, "target"),
        .received = add_step,
        .progress = session_progress,
        .overwriting = session_overwriting,
        .user = session};
    if (job_realm(job))
        return replicate_realm(session, &options);
    return cbt_replicate(job->handle, job_option(job, "job"), session->link.transport, &options);
}

static int check_peer(const struct job *job)
{
    return job_require_one(job, "into", "via");
}

static int check_replicate(const struct job *job)
{
    if (job_option(job, "keep") && !job_number(job, "keep"))
        return fail(CBT_E_INVALID, "--keep must be at least 1");
    if (job_option(job, "target") && job_realm(job))
        return fail(CBT_E_INVALID, "--target is for one volume, not a realm");
    int rc = job_require(job, "job");
    return rc ? rc : check_peer(job);
}

static int run_replicate(struct job *job)
{
    json_t *report = json_object();
    struct session session = {.job = job,
                              .rows = put(report, "steps", json_array()),
                              .set = job_volume_set(job, USE_DISK)};
    int rc = link_open(job, FD_FROM_PEER, FD_TO_PEER, &session.link);
    if (!rc)
        rc = job_realm(job) ? volume_set_add_realm(&session.set, job_realm(job))
                            : volume_set_add(&session.set, job->operands[0]);
    if (!rc)
        rc = claim_job(&session);
    if (!rc)
        rc = replicate(&session);
    release_job(&session);
    link_close(&session.link);
    volume_set_release(&session.set);
    if (cbt_error_is_retryable(rc))
        rc = fail(rc, "%s; running the command again may help, and goes on from here",
                  cbt_error_message());
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("VOLUME", "volume"), TEXT_COLUMN("CHECKPOINT", "id"),
                SIZE_COLUMN("SENT", "stream_bytes"), SIZE_COLUMN("ALREADY THERE", "matched_bytes"),
                TEXT_COLUMN("FULL COPY BECAUSE", "full_reason"));
    return report_print(job, rc, report, SECTIONS({"steps", columns, NULL}));
}

static void add_range(void *user, const cbt_extent *range)
{
    struct session *session = user;
    if (json_array_size(session->rows) == LISTED_RANGES_MAX)
        return;
    json_t *row = put_row(session->rows);
    put_number(row, "offset", range->offset);
    put_number(row, "length", range->length);
}

static int print_comparison(struct job *job, json_t *report, const cbt_compare_result *result)
{
    put_text(report, "id", result->id);
    put_number(report, "compared_bytes", result->compared_bytes);
    put_number(report, "skipped_bytes", result->skipped_bytes);
    put_number(report, "differing_bytes", result->differing_bytes);
    put_number(report, "repaired_bytes", result->repaired_bytes);
    const struct column *fields = COLUMNS(
        TEXT_COLUMN("Checkpoint", "id"), SIZE_COLUMN("Compared", "compared_bytes"),
        SIZE_COLUMN("Not at the source", "skipped_bytes"),
        SIZE_COLUMN("Different", "differing_bytes"), SIZE_COLUMN("Repaired", "repaired_bytes"));
    const struct column *ranges =
        COLUMNS(TEXT_COLUMN("OFFSET", "offset"), SIZE_COLUMN("LENGTH", "length"));
    return report_print(job, 0, report, SECTIONS({NULL, fields, NULL}, {"ranges", ranges, NULL}));
}

static int run_verify_replica(struct job *job)
{
    json_t *report = json_object();
    struct session session = {.job = job, .rows = put(report, "ranges", json_array())};
    cbt_compare_options options = {.struct_size = sizeof options,
                                   .flags = job_flag(job, "repair", CBT_REPAIR),
                                   .target = job_option(job, "target"),
                                   .differs = add_range,
                                   .progress = session_progress,
                                   .user = &session};
    cbt_compare_result result = {.struct_size = sizeof result};
    int rc = link_open(job, FD_FROM_PEER, FD_TO_PEER, &session.link);
    if (!rc)
        rc = cbt_replica_verify(job->handle, job->operands[1], session.link.transport, &options,
                                &result);
    link_close(&session.link);
    bool differs = rc == CBT_E_MISMATCH && result.differing_bytes;
    if (rc && !differs)
        return report_print(job, rc, report, NULL);
    struct saved_error failure = {0};
    if (differs)
        error_note(&failure, fail(rc, "%s; --repair rewrites what differs", cbt_error_message()));
    error_note(&failure, print_comparison(job, report, &result));
    return error_restore(&failure);
}

static int check_forget_job(const struct job *job)
{
    return job_require(job, "job");
}

static int find_job_hold(void *user, const cbt_hold_info *hold)
{
    const char *name = hold->name;
    if (!strncmp(name, CBT_STEP_PREFIX, strlen(CBT_STEP_PREFIX)))
        return !strcmp(name + strlen(CBT_STEP_PREFIX), user);
    return !strncmp(name, CBT_LAST_PREFIX, strlen(CBT_LAST_PREFIX)) &&
           !strcmp(name + strlen(CBT_LAST_PREFIX), user);
}

static bool knows_job(cbt_volume *volume, const char *name)
{
    char cursor[CBT_NAME_MAX + 1];
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    snprintf(cursor, sizeof cursor, CBT_CURSOR_PREFIX "%s", name);
    return !cbt_checkpoint_get_info(volume, cursor, &info) ||
           cbt_hold_list(volume, find_job_hold, cursor + strlen(CBT_CURSOR_PREFIX));
}

static int run_forget_job(struct job *job)
{
    struct session session = {.job = job, .set = job_volume_set(job, USE_RECORDS)};
    int rc = job_realm(job) ? volume_set_add_realm(&session.set, job_realm(job))
                            : volume_set_add(&session.set, job->operands[0]);
    if (!rc)
        rc = claim_job(&session);
    const char *name = job_option(job, "job");
    bool known = false;
    for (size_t i = 0; !rc && i < session.set.count; i++) {
        known |= knows_job(volume_handle(session.set.volumes[i]), name);
        rc = cbt_replica_forget(volume_handle(session.set.volumes[i]), name);
    }
    if (!rc && !known)
        job_note(job, "there was nothing of a job '%s' to forget", name);
    release_job(&session);
    volume_set_release(&session.set);
    return rc;
}

const struct command replicate_commands[] = {
    {.name = "replicate",
     .operands = "VOL|/REALM",
     .summary = "Bring a replica up to date: the whole loop, for cron.",
     .details = "Finishes the job's unfinished step, creates a checkpoint, sends what the "
                "receiver lacks, drops the data here, and prunes the receiver. After any "
                "failure, run it again. Give --job, and --into or --via. Before it first "
                "overwrites a disk that has data, it asks on a terminal, and elsewhere warns.",
     .options = OPTIONS({"job", "NAME", "One name for each receiver. Jobs can run at once."},
                        OPTION_INTO, OPTION_VIA, OPTION_TARGET,
                        {"keep", "N", "How many checkpoints the receiver keeps. Default: all."},
                        {"compress", NULL, "Deflate what will shrink."},
                        {"force", NULL, "Give up what was written to the replica, and do not ask."},
                        {"verify", NULL, "Compare the result with the source."},
                        {"repair", NULL, "Compare, and rewrite what differs."}, OPTION_TIMEOUT,
                        OPTION_JSON),
     .flags = OPENS_VOLUME | HAS_PEER | RUNS_LONG | FREES_SPACE,
     .use = USE_DISK,
     .check = check_replicate,
     .run = run_replicate},
    {.name = "verify-replica",
     .operands = "VOL [ID]",
     .summary = "Compare a replica with its source by checksums, or repair it.",
     .details = "ID defaults to the last checkpoint received. If that has no data here, what has "
                "not changed since is compared. The first 1000 ranges that differ are listed, "
                "and unless they are repaired the exit status is 1.",
     .options = OPTIONS(OPTION_INTO, OPTION_VIA, OPTION_TARGET,
                        {"repair", NULL, "Rewrite what differs."}, OPTION_TIMEOUT, OPTION_JSON),
     .flags = OPENS_VOLUME | HAS_PEER | RUNS_LONG,
     .use = USE_DISK,
     .check = check_peer,
     .run = run_verify_replica},
    {.name = "forget-job",
     .operands = "VOL|/REALM",
     .summary = "Retire a replication job.",
     .details = "Releases its holds and deletes its cursor in this store; run it on both sides. "
                "Checkpoints stay.",
     .options = OPTIONS({"job", "NAME", "Required."}),
     .check = check_forget_job,
     .run = run_forget_job},
    {0},
};
