/* Commands on a store as a whole. */
#include "agent/commands/commands.h"

#include "agent/host/image.h"
#include "agent/host/owner.h"

#include <errno.h>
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
    int rc = cbt_store_open(job->store_path, &options, &store);
    if (rc)
        return rc;
    struct saved_error failure = {0};
    if (given)
        error_note(&failure, link_runtime_dir(job->store_path, runtime));
    error_note(&failure, cbt_store_close(store));
    return error_restore(&failure);
}

struct verification {
    struct job *job;
    json_t *problems;
};

static void add_problem(void *user, const char *message)
{
    struct verification *verification = user;
    put_text(put_row(verification->problems), "message", message);
}

static int verify_progress(void *user, uint64_t done, uint64_t total)
{
    struct verification *verification = user;
    return job_progress(verification->job, done, total);
}

/* The library passes over what it cannot reach, which must not count as sound. */
static int check_attached(void *user, const cbt_area_info *area)
{
    (void)user;
    if ((area->flags & CBT_AREA_ATTACHED) || !area->used_bytes)
        return 0;
    return fail(CBT_E_NO_DEVICE,
                "area '%s' is missing, so the data in it cannot be checked: see 'cbtctl status'",
                area->name);
}

static int run_verify(struct job *job)
{
    json_t *report = json_object();
    struct verification verification = {job, put(report, "problems", json_array())};
    cbt_verify_options options = {.struct_size = sizeof options,
                                  .progress = verify_progress,
                                  .problem = add_problem,
                                  .user = &verification};
    struct saved_error failure = {0};
    error_note(&failure, cbt_store_verify(job->store, &options));
    error_note(&failure, cbt_pool_list_areas(job->store, check_attached, NULL));
    bool found = failure.code == CBT_E_CORRUPT || failure.code == CBT_E_NO_DEVICE;
    if (found && !json_array_size(verification.problems))
        add_problem(&verification, failure.message);
    put_bool(report, "ok", !failure.code);
    error_note(&failure,
               report_print(job, found ? 0 : failure.code, report,
                            SECTIONS({"problems", COLUMNS(TEXT_COLUMN("PROBLEM", "message")),
                                      "The store is sound."})));
    return error_restore(&failure);
}

void report_unopenable(struct job *job, const char *message)
{
    if (!job_option(job, "json"))
        return;
    json_t *report = json_object();
    put_text(put_row(put(report, "problems", json_array())), "message", message);
    put_bool(report, "ok", false);
    report_print(job, 0, report, NULL);
}

static void ignore_message(const char *message)
{
    (void)message;
}

/* The child's exit status. A full file system also keeps a store from opening, and is no damage. */
enum verdict { SOUND, UNCHECKED, IN_USE, DAMAGED };

static int examine(struct job *job)
{
    struct host *host;
    struct saved_error failure = {0};
    cbt_verify_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    int rc = host_open(job->store_path, ignore_message, &host);
    if (rc)
        return rc;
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

/* Collection opens volumes by itself, at their recorded paths, which must be up to date and ours.
 */
static int settle_volume(void *host, const cbt_volume_info *info)
{
    struct volume *volume = NULL;
    cbt_storage_info disk;
    int rc = disk_check_home(host, info->name);
    if (!rc)
        rc = disk_describe(host, info->name, &disk);
    if (!rc && *disk.image && (disk.flags & CBT_STORAGE_LOG) &&
        !volume_acquire(host, info->name, USE_DISK, &volume))
        volume_release(volume, USE_DISK);
    return rc;
}

static int run_gc(struct job *job)
{
    cbt_pool_stats pool = {.struct_size = sizeof pool};
    cbt_storage_usage usage = {.struct_size = sizeof usage};
    cbt_storage_collect_options options = {
        .struct_size = sizeof options, .progress = job_progress, .user = job};
    int rc = cbt_store_maintain(job->store, CBT_MAINTAIN_ALL, NULL);
    if (!rc)
        rc = cbt_volume_list(job->store, settle_volume, job->host);
    if (!rc)
        rc = cbt_storage_collect(host_storage(job->host), &options, &usage);
    if (!rc)
        rc = cbt_pool_get_stats(job->store, &pool);
    json_t *report = json_object();
    put_number(report, "pool_used_bytes", pool.used_bytes);
    put_number(report, "object_bytes", usage.stored_bytes);
    put_number(report, "object_bytes_freed", usage.freed_bytes);
    return report_print(job, rc, report,
                        SECTIONS({NULL,
                                  COLUMNS(SIZE_COLUMN("Pool in use", "pool_used_bytes"),
                                          SIZE_COLUMN("Objects stored", "object_bytes"),
                                          SIZE_COLUMN("Objects freed", "object_bytes_freed")),
                                  NULL}));
}

const struct command store_commands[] = {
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
    {.name = "verify",
     .operands = "",
     .summary = "Check a store for damage.",
     .details = "Checks every record and every preserved chunk, while writes go on. The exit "
                "status is 1 if the store is damaged, also if it is too damaged to open.",
     .options = OPTIONS(OPTION_JSON),
     .flags = MAY_CRASH | RUNS_LONG,
     .run = run_verify},
    {.name = "rebuild",
     .operands = "",
     .summary = "Replace a damaged store with an empty one.",
     .details = "Renames the store's files to *.damaged. Images are untouched, but every "
                "checkpoint is lost: add the images again, and take full backups. Volumes made "
                "with --storage are forgotten; 'fetch' can still copy their checkpoints out.",
     .options = OPTIONS({"force", NULL, "Also if no damage is found."}),
     .flags = RUNS_ALONE,
     .run = run_rebuild},
    {.name = "gc",
     .operands = "",
     .summary = "Give back all space that nothing needs.",
     .details = "Finishes background work now, compacts object storage, and trims transaction "
                "logs to their retention. Writes go on meanwhile.",
     .options = OPTIONS(OPTION_JSON),
     .flags = RUNS_LONG,
     .run = run_gc},
    {0},
};
