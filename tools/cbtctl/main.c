/*
 * cbtctl: runs a command on an idle store itself, or hands it to the process that owns the store.
 */
#include "agent/control/caller.h"
#include "agent/control/listener.h"
#include "agent/host/lifetime.h"
#include "agent/run/arguments.h"
#include "agent/run/report.h"
#include "agent/run/runner.h"
#include "common/owner.h"
#include "help.h"
#include "making.h"
#include "peer.h"
#include "waiting.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static int cancel_fd = -1;

static void say(const char *message)
{
    char *escaped = text_escape(message);
    fprintf(stderr, "cbtctl: %s\n", escaped ? escaped : "out of memory");
    free(escaped);
}

/* What 'verify --json' prints for a store that is too damaged for the command to run. */
static void report_unopenable(struct job *job, const char *message)
{
    if (!job_option(job, "json"))
        return;
    json_t *report = json_object();
    put_text(put_row(put(report, "problems", json_array())), "message", message);
    put_bool(report, "ok", false);
    report_print(job, 0, report, NULL);
}

static int report_failure(struct job *job, int code)
{
    say(cbt_error_message());
    if (code == CBT_E_CORRUPT && (job->command->flags & MAY_CRASH) && !job->out) {
        job->out = stdout;
        report_unopenable(job, cbt_error_message());
    }
    const char *advice = error_advice(job->command, code);
    if (advice)
        say(advice);
    return EXIT_FAILURE;
}

static void request_cancel(int number)
{
    (void)number;
    int saved = errno;
    const uint64_t one = 1;
    if (write(cancel_fd, &one, sizeof one) < 0)
        _exit(EXIT_FAILURE);
    errno = saved;
}

/* The first signal cancels, so that the store is closed cleanly. A second one kills. */
static int catch_signals(void)
{
    static const int numbers[] = {SIGINT, SIGTERM, SIGHUP};
    cancel_fd = eventfd(0, EFD_CLOEXEC);
    if (cancel_fd < 0)
        return fail_errno(errno, "eventfd");
    struct sigaction action = {.sa_handler = request_cancel,
                               .sa_flags = (int)(SA_RESETHAND | SA_RESTART)};
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        struct sigaction before;
        if (!sigaction(numbers[i], NULL, &before) && before.sa_handler != SIG_IGN)
            sigaction(numbers[i], &action, NULL);
    }
    signal(SIGPIPE, SIG_IGN);
    return 0;
}

/* If one were closed, a store's file could take its number and be printed into. */
static void fill_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
            _exit(EXIT_FAILURE);
}

/* Those who joined us may be the other end of our pipes, and waiting for them to close. */
static void hang_up(struct job *job)
{
    static const int pipes[] = {FD_IN, FD_OUT, FD_FROM_PEER, FD_TO_PEER};
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (size_t i = 0; null >= 0 && i < COUNT_OF(pipes); i++)
        if (job->fds[pipes[i]] >= 0)
            dup2(null, job->fds[pipes[i]]);
    if (null >= 0)
        close(null);
}

static int run_on_idle_store(struct job *job, int *status)
{
    int rc = owner_open(job->store_path, owner_log, &job->host);
    if (rc)
        return rc == CBT_E_BUSY ? CBT_E_AGAIN : rc;
    struct control *control = NULL;
    if ((job->command->flags & RUNS_LONG) && control_start(job->host, &control))
        say(cbt_error_message());
    *status = job_run(job);
    if (control) {
        hang_up(job);
        control_outlast_clients(control, job->cancel);
        control_stop(control);
    }
    return host_close(job->host);
}

static int run_wherever_store_is(struct job *job, int argc, char **argv, int *status)
{
    struct waiting waiting = {0};
    for (;;) {
        int rc = control_call(job, argc, argv, status);
        if (rc == CBT_E_AGAIN)
            rc = run_on_idle_store(job, status);
        if (rc != CBT_E_AGAIN)
            return rc;
        TRY(waiting_pause(&waiting, job));
    }
}

static int run(struct job *job, int argc, char **argv)
{
    pid_t peer = 0;
    int status = EXIT_FAILURE;
    int rc = catch_signals();
    job->cancel = cancel_fd;
    if (!rc && (job->command->flags & HAS_PEER))
        rc = peer_start(job, &peer);
    if (!rc && (job->command->flags & RUNS_ALONE))
        status = job_run(job);
    else if (!rc)
        rc = run_wherever_store_is(job, argc, argv, &status);
    if (rc)
        status = report_failure(job, rc);
    const char *warning = peer ? peer_finish(job, peer, status != EXIT_SUCCESS) : NULL;
    if (warning)
        say(warning);
    return status;
}

/* LMDB trusts its file, and a store that was not closed has no seal by which to check that. */
static int run_in_child(struct job *job, int argc, char **argv)
{
    signal(SIGCHLD, SIG_DFL);
    pid_t child = fork();
    if (!child) {
        prctl(PR_SET_PDEATHSIG, SIGTERM);
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        return run(job, argc, argv);
    }
    int status = 0;
    if (child < 0 || TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0)
        return report_failure(job, fail_errno(errno, "cannot run a child process"));
    if (WIFEXITED(status))
        return WEXITSTATUS(status);
    int number = WTERMSIG(status);
    if (!signal_is_crash(number))
        return report_failure(job, fail(CBT_E_CANCELLED, "the check was stopped by a signal"));
    return report_failure(job, fail(CBT_E_CORRUPT,
                                    "store %s is damaged: reading its metadata crashed (%s)",
                                    job->store_path, strsignal(number)));
}

static int usage_failure(const struct command *command)
{
    say(cbt_error_message());
    if (command)
        help_usage(stderr, command);
    fprintf(stderr, "Try 'cbtctl help%s%s'.\n", command ? " " : "", command ? command->name : "");
    return EXIT_USAGE;
}

static int show_help(const char *name)
{
    const struct command *command = name ? help_find(name) : NULL;
    if (name && !command) {
        error_format("unknown command '%s'", name);
        return usage_failure(NULL);
    }
    if (command)
        help_command(stdout, command);
    else
        help_overview(stdout);
    return fflush(stdout) ? EXIT_FAILURE : EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    fill_standard_descriptors();
    if (argc < 2) {
        help_overview(stderr);
        return EXIT_USAGE;
    }
    if (!strcmp(argv[1], "help") || !strcmp(argv[1], "--help") || !strcmp(argv[1], "-h"))
        return show_help(argv[2]);
    if (!strcmp(argv[1], "--version"))
        return printf("cbtctl %s\n", cbt_version()) < 0;

    static char directory[PATH_MAX];
    struct job job = {.fds = {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO, -1, -1}};
    job.directory = getcwd(directory, sizeof directory) ? directory : "";
    const char *ceph_conf = getenv("CEPH_CONF");
    job.ceph_conf = ceph_conf ? ceph_conf : "";
    job.command = help_find(argv[1]);
    if (!job.command)
        return show_help(argv[1]);
    if (arguments_parse(&job, argc - 1, argv + 1))
        return usage_failure(job.command);
    if (job.wants_help)
        return show_help(argv[1]);
    return (job.command->flags & MAY_CRASH ? run_in_child : run)(&job, argc - 1, argv + 1);
}
