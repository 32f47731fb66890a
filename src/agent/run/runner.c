#include "agent/run/runner.h"

#include <stdlib.h>
#include <unistd.h>

/* Draws nothing over progress, which shares the terminal. */
static ssize_t write_output(void *cookie, const char *buffer, size_t length)
{
    struct job *job = cookie;
    job_clear_progress(job);
    return channel_write(&job->output, buffer, length) ? 0 : (ssize_t)length;
}

const char *error_advice(const struct command *command, int code)
{
    static const struct {
        int code;
        const char *command; /* NULL for any */
        const char *advice;
    } table[] = {
        {CBT_E_CORRUPT, "verify",
         "damaged blocks of a --storage volume mend when they are written again; for damage to the "
         "store's records, 'cbtctl rebuild' starts it afresh, and forgets such volumes"},
        {CBT_E_CORRUPT, NULL, "'cbtctl verify' checks the store; 'cbtctl rebuild' starts afresh"},
        {CBT_E_VERSION, NULL, "use a newer cbtctl; nothing was changed"},
        {CBT_E_HELD, NULL, "'cbtctl holds' lists holds, and 'cbtctl release' ends one"},
        {CBT_E_DELETED, NULL, "choose another id, or free old ones with 'cbtctl prune-history'"},
        {CBT_E_NO_DATA, "restore",
         "'cbtctl list' shows the checkpoints; choose a moment after one"},
        {CBT_E_NO_DATA, NULL, "'cbtctl history' says when the data went; take a new checkpoint"},
        {CBT_E_FROZEN, NULL, "'cbtctl drop-data' on its checkpoints lets it be written again"},
        {CBT_E_NO_SPACE, "resize", "the size is unchanged: choose a smaller one"},
        {CBT_E_NO_SPACE, NULL, "'cbtctl status' shows what pins space"},
        {CBT_E_UNFINISHED, NULL,
         "run the interrupted command again; 'cbtctl abandon' undoes a receive or import, and "
         "'cbtctl accept' keeps the disk as it is"},
        {CBT_E_DIVERGED, "verify-replica", "'cbtctl replicate --force --repair' mends both"},
        {CBT_E_DIVERGED, "restore-replica", "check the names; --force overwrites it for good"},
        {CBT_E_DIVERGED, NULL, "--force rolls the receiver back, which loses what it has written"},
    };
    for (size_t i = 0; i < COUNT_OF(table); i++)
        if (table[i].code == code &&
            (!table[i].command || !strcmp(table[i].command, command->name)))
            return table[i].advice;
    return NULL;
}

static int explain_cancellation(const struct job *job, int rc)
{
    if (rc && job->dismissed)
        return fail_within(rc, "%s is stopping", host_program());
    if (rc && job->volume && volume_revocation(job->volume))
        return fail_within(rc, "%s %s volume '%s'", host_program(), volume_revocation(job->volume),
                           volume_name(job->volume));
    return rc;
}

static int run_command(struct job *job)
{
    const struct command *command = job->command;
    job->store = job->host ? host_store(job->host) : NULL;
    /* The store may have been long in coming. */
    if (job->host && !job->served)
        TRY(job_check_cancelled(job));
    if ((command->flags & OPENS_VOLUME) && job->operands[0] && !job_realm(job)) {
        int rc = job_acquire(job, job->operands[0], command->use, &job->volume);
        if (rc)
            return rc;
        job->handle = volume_handle(job->volume);
    }
    struct saved_error failure = {0};
    error_note(&failure, explain_cancellation(job, command->run(job)));
    if (job->host && (command->flags & FREES_SPACE)) {
        entries_sweep_views(job->host);
        /* An idle store has no background in which to do this later. */
        if (!job->served && !failure.code && cbt_store_maintain(job->store, CBT_MAINTAIN_ALL, NULL))
            job_note(job, "done, but space was not freed: %s", cbt_error_message());
    }
    volume_release(job->volume);
    return error_restore(&failure);
}

static void report_failure(struct job *job, const struct saved_error *failure)
{
    job_note(job, "%s", failure->message);
    const char *advice = error_advice(job->command, failure->code);
    if (failure->code == CBT_E_NOT_FOUND && job->host && !strstr(failure->message, "cbtctl") &&
        (job->command->flags & OPENS_VOLUME))
        advice = job->volume ? "'cbtctl list STORE VOL' shows the volume's checkpoints"
                             : "'cbtctl list STORE' shows the volumes and their realms";
    if (advice)
        job_note(job, "%s", advice);
}

int job_run(struct job *job)
{
    struct saved_error failure = {0};
    channel_open(&job->output, job->fds[FD_OUT], true, job->cancel);
    channel_open(&job->errors, job->fds[FD_ERROR], true, job->cancel);
    job->on_terminal = isatty(job->fds[FD_ERROR]);
    job->out = fopencookie(job, "w", (cookie_io_functions_t){.write = write_output});
    error_note(&failure, job->out ? run_command(job) : fail_memory());
    if (job->out)
        fclose(job->out);
    error_note(&failure, error_restore(&job->output.failure));
    job_clear_progress(job);
    /* Whoever pipes a report into head(1) does not want to hear about it. */
    bool reader_left = job->output.failure.code == CBT_E_TRANSPORT;
    if (failure.code && (!reader_left || (job->command->flags & RUNS_LONG)))
        report_failure(job, &failure);
    channel_close(&job->output);
    channel_close(&job->errors);
    return failure.code ? EXIT_FAILURE : EXIT_SUCCESS;
}
