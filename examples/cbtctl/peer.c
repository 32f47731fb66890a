#include "peer.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PIPE_SIZE = 1 << 20, LINGER_MS = 3000, LINGER_STEP_MS = 5 };

static int check_into(const char *into, const char *store)
{
    struct stat a, b;
    if (stat(into, &a)) {
        int rc = fail_errno("--into %s", into);
        return fail(rc, "%s; 'cbtctl init' makes a store", cbt_error_message());
    }
    if (!stat(store, &b) && a.st_dev == b.st_dev && a.st_ino == b.st_ino)
        return fail(CBT_E_INVALID, "--into names the store that is being replicated");
    return 0;
}

static int spawn(const struct job *job, int input, int output, pid_t *peer)
{
    const char *via = job_option(job, "via");
    const char *shell[] = {"sh", "-c", via, NULL};
    const char *serve[] = {"cbtctl", "serve", "--", job_option(job, "into"), NULL};
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t ignored_here;
    sigemptyset(&ignored_here);
    sigaddset(&ignored_here, SIGPIPE);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigdefault(&attributes, &ignored_here);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_init(&actions);
    int error = posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
    if (!error)
        error = posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
    if (!error)
        error = posix_spawn(peer, via ? "/bin/sh" : "/proc/self/exe", &actions, &attributes,
                            (char *const *)(via ? shell : serve), environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    errno = error;
    return error ? fail_errno("cannot start the receiver") : 0;
}

int peer_start(struct job *job, pid_t *peer)
{
    const char *into = job_option(job, "into");
    int rc = into ? check_into(into, job->store_path) : 0;
    if (rc)
        return rc;
    int to[2], from[2];
    if (pipe2(to, O_CLOEXEC) || pipe2(from, O_CLOEXEC))
        return fail_errno("cannot make a pipe");
    fcntl(to[1], F_SETPIPE_SZ, PIPE_SIZE); /* only for speed */
    job->fds[FD_TO_PEER] = to[1];
    job->fds[FD_FROM_PEER] = from[0];
    rc = spawn(job, to[0], from[1], peer);
    close(to[0]);
    close(from[1]);
    return rc;
}

static bool ends_soon(pid_t peer)
{
    int64_t deadline = monotonic_ms() + LINGER_MS;
    while (!waitpid(peer, NULL, WNOHANG)) {
        if (monotonic_ms() > deadline)
            return false;
        poll(NULL, 0, LINGER_STEP_MS);
    }
    return true;
}

void peer_finish(struct job *job, pid_t peer, bool failed)
{
    close(job->fds[FD_TO_PEER]);
    close(job->fds[FD_FROM_PEER]);
    if (!failed)
        TEMP_FAILURE_RETRY(waitpid(peer, NULL, 0));
    else if (!ends_soon(peer) && !kill(peer, SIGTERM))
        ends_soon(peer);
}
