#include "agent/run/job.h"

#include "agent/host/image.h"

#include <poll.h>
#include <stdarg.h>
#include <stdlib.h>

enum { PROGRESS_INTERVAL_MS = 100, NOTE_TIMEOUT_MS = 100 };

const char *job_realm(const struct job *job)
{
    return job->operands[0] && job->operands[0][0] == '/' ? job->operands[0] : NULL;
}

int job_path(const struct job *job, const char *given, char path[PATH_MAX])
{
    return path_resolve(job->directory, given, path);
}

int job_acquire(const struct job *job, const char *name, enum use use, struct volume **acquired)
{
    return volume_acquire(job->host, name, use, job->cancel, acquired);
}

struct volume_set job_volume_set(const struct job *job, enum use use)
{
    return (struct volume_set){.host = job->host, .use = use, .client = job->cancel};
}

int job_check_cancelled(const struct job *job)
{
    struct pollfd cancel = {job->cancel, POLLIN, 0};
    return poll(&cancel, 1, 0) > 0 ? fail(CBT_E_CANCELLED, "cancelled") : 0;
}

static void print_error(struct job *job, const char *text)
{
    /* A cancelled job still gets to say so, but cannot wait long for a reader. */
    struct pollfd cancel = {job->cancel, POLLIN, 0};
    if (poll(&cancel, 1, 0) > 0) {
        job->errors.cancel = -1;
        job->errors.timeout_ms = NOTE_TIMEOUT_MS;
    }
    channel_write(&job->errors, text, strlen(text));
}

void job_clear_progress(struct job *job)
{
    if (job->progress_ms)
        print_error(job, "\r\033[K");
    job->progress_ms = 0;
}

/* The library may hold a lock that clients need, so a stopped terminal must not make us wait. */
static bool can_draw(const struct job *job)
{
    struct pollfd terminal = {job->errors.fd, POLLOUT, 0};
    return job->on_terminal && poll(&terminal, 1, 0) > 0;
}

int job_progress(void *user, uint64_t done, uint64_t total)
{
    struct job *job = user;
    int64_t now = monotonic_ms();
    if (total && now - job->progress_ms >= PROGRESS_INTERVAL_MS && can_draw(job)) {
        static const char bar[] = "##############################";
        double share = done < total ? (double)done / (double)total : 1;
        char line[96];
        snprintf(line, sizeof line, "\r%s [%-30.*s] %3d%%", job->command->name, (int)(share * 30),
                 bar, (int)(share * 100));
        print_error(job, line);
        job->progress_ms = now;
    }
    return job_check_cancelled(job);
}

void job_note(struct job *job, const char *format, ...)
{
    char text[ERROR_MESSAGE_SIZE];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    job_clear_progress(job);
    char *escaped = text_escape(text);
    char line[4 * ERROR_MESSAGE_SIZE + 16];
    snprintf(line, sizeof line, "cbtctl: %s\n", escaped ? escaped : "out of memory");
    print_error(job, line);
    free(escaped);
}

void job_note_no_effect(struct job *job)
{
    if (job->on_terminal)
        job_note(job, "nothing to do: %s", cbt_error_message());
}
