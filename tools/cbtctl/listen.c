#include "listen.h"

#include "agent/control/listener.h"
#include "agent/host/lifetime.h"
#include "agent/run/amounts.h"
#include "common/owner.h"
#include "waiting.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

enum { FIRST_PASSED_FD = 3 };

static int check_vacant(const char *store)
{
    int directory = open(store, O_PATH | O_DIRECTORY | O_CLOEXEC);
    bool taken = directory >= 0 && control_is_listening(directory);
    if (directory >= 0)
        close(directory);
    return taken
               ? fail(CBT_E_BUSY, "store %s has a server already: connect to %s/nbd", store, store)
               : 0;
}

static int open_idle_store(struct job *job, struct host **host)
{
    struct waiting waiting = {0};
    for (;;) {
        TRY(check_vacant(job->store_path));
        int rc = owner_open(job->store_path, owner_log, host);
        if (rc != CBT_E_BUSY)
            return rc;
        TRY(waiting_pause(&waiting, job));
    }
}

/* Socket activation: the variables count only in the process that they name. */
static int listen_on_passed_sockets(struct control *control)
{
    const char *pid = getenv("LISTEN_PID"), *fds = getenv("LISTEN_FDS");
    uint64_t meant_for = 0, count = 0;
    if (!pid || !fds || number_parse(pid, &meant_for) || meant_for != (uint64_t)getpid())
        return 0;
    if (number_parse(fds, &count))
        return fail_within(CBT_E_INVALID, "LISTEN_FDS");
    for (int fd = FIRST_PASSED_FD; count--; fd++) {
        int rc = control_listen_nbd(control, fd);
        if (rc)
            return fail_within(rc, "descriptor %d of LISTEN_FDS", fd);
    }
    return 0;
}

static int run_listen(struct job *job)
{
    struct host *host;
    struct control *control = NULL;
    struct saved_error failure;
    TRY(open_idle_store(job, &host));
    error_save(&failure, control_start(host, &control));
    if (!failure.code)
        error_save(&failure, control_serve_nbd(control));
    if (!failure.code)
        error_save(&failure, listen_on_passed_sockets(control));
    while (!failure.code && poll(&(struct pollfd){job->cancel, POLLIN, 0}, 1, -1) <= 0)
        continue;
    if (control)
        control_stop(control);
    error_note(&failure, host_close(host));
    return error_restore(&failure);
}

const struct command listen_commands[] = {
    {.name = "listen",
     .operands = "",
     .summary = "Serve an idle store's checkpoints and dirty bitmaps over NBD.",
     .details = "Runs in the foreground until SIGINT, SIGTERM or SIGHUP. It listens on STORE/nbd, "
                "and on the sockets that socket activation passes, where anyone who can connect "
                "can read every checkpoint. Other commands work meanwhile, but no other program "
                "can open the store. A store that has a server needs no 'listen'.",
     .flags = RUNS_ALONE,
     .run = run_listen},
    {0},
};
