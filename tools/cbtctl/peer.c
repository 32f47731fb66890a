#include "peer.h"

#include <dirent.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PIPE_SIZE = 1 << 20, LINGER_MS = 3000, LINGER_STEP_MS = 5, CHILDREN_MAX = 1024 };

/* The store on this host that is the peer, or NULL. */
static const char *local_store(const struct job *job)
{
    char images[PATH_MAX];
    const char *store = job_option(job, "store");
    if (!store)
        return job_option(job, job_option(job, "into") ? "into" : "from");
    /* Only replicas need it opened. */
    snprintf(images, sizeof images, "%s/" IMAGES_DIRECTORY, store);
    return access(images, F_OK) ? NULL : store;
}

static int check_local(const struct job *job, const char *store)
{
    struct stat a, b;
    bool into = job_option(job, "into");
    if (stat(store, &a)) {
        int rc = fail_errno(errno, "--%s %s", into ? "into" : "from", store);
        return into ? fail(rc, "%s; 'cbtctl init' makes a store", cbt_error_message()) : rc;
    }
    if (!(job->command->flags & NO_STORE) && !stat(job->store_path, &b) && a.st_dev == b.st_dev &&
        a.st_ino == b.st_ino)
        return fail(CBT_E_INVALID, "%s",
                    into ? "--into names the store that is being replicated"
                         : "--from names the store that is being restored");
    return 0;
}

static int spawn(const struct job *job, int input, int output, pid_t *peer)
{
    const char *via = job_option(job, "via");
    const char *shell[] = {"sh", "-c", via, NULL};
    /* Only a job has a reason to add a volume there. */
    const char *into = local_store(job);
    const char *adding[] = {"cbtctl", "serve", "--", into, NULL};
    const char *existing[] = {"cbtctl", "serve", "--existing", "--", into, NULL};
    const char *reading[] = {"cbtctl", "serve", "--readable", "--", into, NULL};
    const char **serve = job_option(job, "job")    ? adding
                         : job_option(job, "into") ? existing
                                                   : reading;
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
    return error ? fail_errno(error, "cannot start the receiver") : 0;
}

int peer_start(struct job *job, pid_t *peer)
{
    const char *store = local_store(job);
    if (!store && !job_option(job, "via"))
        return 0;
    if (store)
        TRY(check_local(job, store));
    int to[2], from[2];
    if (pipe2(to, O_CLOEXEC) || pipe2(from, O_CLOEXEC))
        return fail_errno(errno, "cannot make a pipe");
    fcntl(to[1], F_SETPIPE_SZ, PIPE_SIZE); /* only for speed */
    job->fds[FD_TO_PEER] = to[1];
    job->fds[FD_FROM_PEER] = from[0];
    int rc = spawn(job, to[0], from[1], peer);
    close(to[0]);
    close(from[1]);
    return rc;
}

/* False if it is still there after that long (-1: any time), or once `cancel` is readable. */
static bool await_exit(pid_t peer, int64_t wait_ms, int cancel, int *status)
{
    int64_t start = monotonic_ms();
    while (!waitpid(peer, status, WNOHANG))
        if ((wait_ms >= 0 && monotonic_ms() - start > wait_ms) ||
            poll(&(struct pollfd){cancel, POLLIN, 0}, 1, LINGER_STEP_MS) > 0)
            return false;
    return true;
}

struct pids {
    size_t count;
    pid_t items[CHILDREN_MAX];
};

static bool has(const struct pids *pids, pid_t pid)
{
    for (size_t i = 0; i < pids->count; i++)
        if (pids->items[i] == pid)
            return true;
    return false;
}

static void add(struct pids *pids, pid_t pid)
{
    if (pids->count < CHILDREN_MAX)
        pids->items[pids->count++] = pid;
}

/* Our running children, apart from daemons such as ssh's shared connection. */
static void list_children(struct pids *children)
{
    children->count = 0;
    DIR *processes = opendir("/proc");
    for (struct dirent *entry; processes && (entry = readdir(processes));) {
        siginfo_t info = {0};
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid > 0 && !waitid(P_PID, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT) &&
            !info.si_pid && getsid(pid) == getsid(0))
            add(children, pid);
    }
    if (processes)
        closedir(processes);
}

/*
 * A shell passes no signal on, and a process group of its own would cost ssh its terminal. So we
 * adopt what each process leaves behind, and end that in turn. Nothing is reaped meanwhile, so no
 * id can come to mean another process.
 */
static void end_with_descendants(pid_t peer)
{
    static struct pids inherited, children, asked;
    list_children(&inherited);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    kill(peer, SIGTERM);
    add(&asked, peer);
    int64_t deadline = monotonic_ms() + LINGER_MS;
    for (size_t left = 1; left && monotonic_ms() < deadline + LINGER_MS;) {
        poll(NULL, 0, LINGER_STEP_MS);
        list_children(&children);
        left = 0;
        for (size_t i = 0; i < children.count; i++) {
            pid_t child = children.items[i];
            if (child != peer && has(&inherited, child))
                continue;
            left++;
            if (monotonic_ms() > deadline)
                kill(child, SIGKILL);
            else if (!has(&asked, child) && !kill(child, SIGTERM))
                add(&asked, child);
        }
    }
}

const char *peer_finish(struct job *job, pid_t peer, bool failed)
{
    close(job->fds[FD_TO_PEER]);
    close(job->fds[FD_FROM_PEER]);
    uint32_t timeout_ms = job_number32(job, "timeout", 1000);
    int64_t wait_ms = failed ? LINGER_MS : timeout_ms ? (int64_t)timeout_ms : -1;
    int status = 0;
    if (await_exit(peer, wait_ms, failed ? -1 : job->cancel, &status))
        return status && !failed ? "the work is done, but the receiver's command then failed"
                                 : NULL;
    /* Our own receiver stays for the commands that have joined it, and then ends by itself. */
    if (!failed && !job_option(job, "via"))
        return NULL;
    end_with_descendants(peer);
    return failed ? NULL : "the work is done, but the --via command did not exit, and was ended";
}
