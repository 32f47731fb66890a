#include "making.h"

#include "agent/host/image.h"
#include "agent/host/lifetime.h"
#include "agent/run/options.h"
#include "common/owner.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

static int link_runtime_dir(const char *store, const char *directory)
{
    char link[PATH_MAX + sizeof RUNTIME_LINK];
    snprintf(link, sizeof link, "%s/" RUNTIME_LINK, store);
    return symlink(directory, link) ? fail_errno(errno, "%s", link) : sync_parent(link);
}

static int run_init(struct job *job)
{
    char runtime[PATH_MAX];
    cbt_store_options options = {.struct_size = sizeof options,
                                 .flags = CBT_STORE_CREATE | CBT_STORE_EXCLUSIVE};
    const char *given = job_option(job, "runtime-dir");
    if (given) {
        struct stat status;
        if (!realpath(given, runtime) || stat(runtime, &status))
            return fail_errno(errno, "--runtime-dir %s", given);
        if (!S_ISDIR(status.st_mode))
            return fail(CBT_E_INVALID, "--runtime-dir %s is not a directory", given);
        options.runtime_dir = runtime;
    }
    cbt_store *store;
    TRY(cbt_store_open(job->store_path, &options, &store));
    struct saved_error failure = {0};
    if (given)
        error_note(&failure, link_runtime_dir(job->store_path, runtime));
    error_note(&failure, cbt_store_close(store));
    return error_restore(&failure);
}

bool signal_is_crash(int number)
{
    return number == SIGSEGV || number == SIGBUS || number == SIGABRT || number == SIGFPE ||
           number == SIGILL || number == SIGTRAP;
}

/* The child's exit status. A full file system also keeps a store from opening, and is no damage. */
enum verdict { SOUND, UNCHECKED, IN_USE, DAMAGED };

static int examine(struct job *job)
{
    struct host *host;
    struct saved_error failure = {0};
    cbt_verify_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    TRY(owner_open(job->store_path, NULL, &host));
    error_note(&failure, cbt_store_verify(host_store(host), &options));
    error_note(&failure, host_close(host));
    return error_restore(&failure);
}

/* A damaged store can crash whoever reads it. */
static enum verdict examine_in_child(struct job *job)
{
    signal(SIGCHLD, SIG_DFL);
    pid_t child = fork();
    if (!child) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        int rc = examine(job);
        job_clear_progress(job);
        if (!rc || rc == CBT_E_BUSY)
            _exit(rc ? IN_USE : SOUND);
        job_note(job, "%s", cbt_error_message());
        _exit(rc == CBT_E_CORRUPT ? DAMAGED : UNCHECKED);
    }
    int status = 0;
    if (child < 0 || TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0)
        return UNCHECKED;
    if (WIFEXITED(status))
        return (enum verdict)WEXITSTATUS(status);
    return signal_is_crash(WTERMSIG(status)) ? DAMAGED : UNCHECKED;
}

static int check_damaged(struct job *job)
{
    const char *path = job->store_path;
    enum verdict verdict = examine_in_child(job);
    if (verdict == DAMAGED)
        return 0;
    if (verdict == IN_USE)
        return fail(CBT_E_BUSY, "store %s is in use: stop its server first", path);
    return fail(CBT_E_INVALID,
                "store %s %s, and rebuilding would lose its checkpoints: pass --force to do so "
                "all the same",
                path, verdict == SOUND ? "is sound" : "could not be checked");
}

static int run_rebuild(struct job *job)
{
    int rc = owner_become(job->store_path);
    if (!rc && !job_option(job, "force"))
        rc = check_damaged(job);
    if (!rc)
        rc = cbt_store_rebuild(job->store_path);
    if (!rc)
        job_note(job, "the store is empty, and its old files end in .damaged: add each image "
                      "again with 'cbtctl add', and take full backups");
    return rc;
}

const struct command making_commands[] = {
    {.name = "init",
     .operands = "",
     .summary = "Make a store.",
     .details = "STORE is a directory that holds the tracking and the checkpoint data of any "
                "number of volumes. It is made if it does not exist.",
     .options = OPTIONS({"runtime-dir", "DIR",
                         "A tmpfs for the live maps, which keep tracking exact when a server is "
                         "killed. Default: /dev/shm."}),
     .flags = RUNS_ALONE,
     .run = run_init},
    {.name = "rebuild",
     .operands = "",
     .summary = "Replace a damaged store with an empty one.",
     .details = "Renames the store's files to *.damaged. Images are untouched, but every "
                "checkpoint is lost: add the images again, and take full backups. Volumes made "
                "with --storage are forgotten; 'fetch' can still copy their checkpoints out.",
     .options = OPTIONS({"force", NULL, "Also if no damage is found."}),
     .flags = RUNS_ALONE,
     .run = run_rebuild},
    {0},
};
