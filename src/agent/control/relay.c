#include "agent/control/relay.h"

#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

enum { BUFFER_SIZE = 1 << 20 };

static int open_relay(struct relays *relays, int index)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
        return fail_errno(errno, "cannot make a socket");
    for (size_t i = 0; i < COUNT_OF(ends); i++) /* only for speed */
        setsockopt(ends[i], SOL_SOCKET, SO_SNDBUF, &(int){BUFFER_SIZE}, sizeof(int));
    relays->relays[index] =
        (struct relay){.file = relays->fds[index], .socket = ends[0], .reading = index == FD_IN};
    relays->fds[index] = ends[1];
    return 0;
}

int relays_open(const struct job *job, struct relays *relays)
{
    struct stat status[FD_ERROR + 1] = {0};
    memcpy(relays->fds, job->fds, sizeof relays->fds);
    for (int i = FD_IN; i <= FD_ERROR; i++)
        relays->relays[i] = (struct relay){.file = -1, .socket = -1};
    for (int i = job->command->flags & READS_INPUT ? FD_IN : FD_OUT; i <= FD_ERROR; i++) {
        if (fstat(job->fds[i], &status[i]) ||
            !(S_ISREG(status[i].st_mode) || S_ISBLK(status[i].st_mode)))
            continue;
        /* Two relays to one file would not keep the order of its lines. */
        if (i == FD_ERROR && status[i].st_dev == status[FD_OUT].st_dev &&
            status[i].st_ino == status[FD_OUT].st_ino)
            relays->fds[i] = relays->fds[FD_OUT];
        else
            TRY(open_relay(relays, i));
    }
    return 0;
}

/* The owner may leave at any time, and then says why itself: only the file's errors count. */
static int pass_on(const struct relay *relay, char *buffer)
{
    int from = relay->reading ? relay->file : relay->socket;
    int to = relay->reading ? relay->socket : relay->file;
    for (;;) {
        ssize_t got = read(from, buffer, BUFFER_SIZE);
        if (got <= 0)
            return got && relay->reading ? fail_errno(errno, "cannot read the input") : 0;
        for (ssize_t done = 0, put; done < got; done += put) {
            put = write(to, buffer + done, (size_t)(got - done));
            if (put < 0)
                return relay->reading ? 0 : fail_errno(errno, "cannot write the output");
        }
    }
}

static void *run_relay(void *argument)
{
    struct relay *relay = argument;
    char *buffer = malloc(BUFFER_SIZE);
    error_save(&relay->failure, buffer ? pass_on(relay, buffer) : fail_memory());
    free(buffer);
    close(relay->socket); /* unlike a shutdown, this wakes an owner that waits for room */
    return NULL;
}

int relays_start(struct relays *relays)
{
    for (struct relay *relay = relays->relays; relay <= &relays->relays[FD_ERROR]; relay++) {
        if (relay->socket >= 0)
            TRY(thread_start(&relay->thread, "cbt-relay", run_relay, relay));
        relay->started = relay->socket >= 0;
    }
    return 0;
}

int relays_close(struct relays *relays)
{
    struct saved_error failure = {0};
    for (int i = FD_IN; i <= FD_ERROR; i++) {
        struct relay *relay = &relays->relays[i];
        if (relay->socket < 0)
            continue;
        shutdown(relays->fds[i], SHUT_RDWR);
        close(relays->fds[i]);
        if (relay->started)
            pthread_join(relay->thread, NULL);
        else
            close(relay->socket);
        /* A warning that could not be written does not undo the command. */
        if (i != FD_ERROR)
            error_note(&failure, error_restore(&relay->failure));
    }
    return error_restore(&failure);
}
