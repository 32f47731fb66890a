/* One run of a command. It is the same in cbtctl and inside a server. */
#ifndef CBT_AGENT_JOB_H
#define CBT_AGENT_JOB_H

#include "agent/host/volume_sets.h"
#include "agent/run/channel.h"
#include "agent/run/command.h"

#include <limits.h>

/* The caller's descriptors. The last two exist for a command with HAS_PEER. */
enum { FD_IN, FD_OUT, FD_ERROR, FD_FROM_PEER, FD_TO_PEER, FD_COUNT };

enum { RESPELLED_SIZE = 128 };

struct job {
    /* From arguments_parse(). */
    const struct command *command;
    const char *store_path;
    const char *operands[OPERANDS_MAX + 1];
    const char *values[OPTIONS_MAX];
    bool wants_help;
    char respelled[OPTIONS_MAX + OPERANDS_MAX][RESPELLED_SIZE];

    /* From whoever runs it. */
    const char *directory; /* the caller's working directory, or "" if it has none */
    const char *ceph_conf; /* the caller's $CEPH_CONF, or "" */
    int fds[FD_COUNT];
    int cancel; /* readable once the job should stop */
    struct host *host;
    bool served;           /* the host is another process's, and goes on after the job */
    atomic_bool dismissed; /* it is cancelled because that process is stopping */

    /* From job_run(). */
    cbt_store *store;
    struct volume *volume;
    cbt_volume *handle;
    FILE *out;
    struct channel output, errors;
    int64_t progress_ms; /* when progress was last drawn; 0 if it is not on the screen */
    bool on_terminal;
};

/* The first operand if it is a realm's path, or NULL. */
const char *job_realm(const struct job *job);

/* As path_resolve(), from the caller's directory. */
int job_path(const struct job *job, const char *given, char path[PATH_MAX]);

/* These acquire volumes whose withdrawal cancels the job. */
int job_acquire(const struct job *job, const char *name, enum use use, struct volume **acquired);
struct volume_set job_volume_set(const struct job *job, enum use use);

/* Fails with CBT_E_CANCELLED once the job should stop. */
int job_check_cancelled(const struct job *job);

/* A cbt_progress_fn for a job: it draws on a terminal, and cancels. */
int job_progress(void *user, uint64_t done, uint64_t total);
void job_clear_progress(struct job *job);

/* A line on standard error. */
PRINTF_LIKE(2) void job_note(struct job *job, const char *format, ...);

/* Repeating a removal succeeds, but a person may have mistyped: shows them the thread's message. */
void job_note_no_effect(struct job *job);

#endif
