/* The ready-made transport on file descriptors. */
#include "base/error.h"
#include "base/util.h"

#include <errno.h>
#include <libcbt/transport.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

struct descriptors {
    int read_fd;
    int write_fd;
    mode_t write_mode;
    int timeout_ms; /* -1: none */
};

static int await_ready(const struct descriptors *fds, int fd, short events)
{
    struct pollfd watch = {.fd = fd, .events = events};
    int ready;
    while ((ready = poll(&watch, 1, fds->timeout_ms)) < 0)
        if (errno != EINTR)
            return fail_errno(errno, "poll");
    return ready ? 0 : fail(CBT_E_TIMEOUT, "the peer was silent for %d ms", fds->timeout_ms);
}

static int fd_read(void *self, void *buffer, size_t capacity, size_t *length)
{
    const struct descriptors *fds = self;
    for (bool wait = fds->timeout_ms >= 0;; wait = true) {
        if (wait)
            TRY(await_ready(fds, fds->read_fd, POLLIN));
        ssize_t got = read(fds->read_fd, buffer, capacity);
        if (got >= 0) {
            *length = (size_t)got;
            return 0;
        }
        if (errno != EINTR && errno != EAGAIN)
            return fail_errno(errno, "descriptor %d", fds->read_fd);
    }
}

static ssize_t write_some(const struct descriptors *fds, const void *buffer, size_t length)
{
    if (S_ISSOCK(fds->write_mode))
        return send(fds->write_fd, buffer, length, MSG_NOSIGNAL | MSG_DONTWAIT);
    /* A pipe that polls as writable promises only this much room. */
    if (S_ISFIFO(fds->write_mode) && fds->timeout_ms >= 0)
        length = MIN(length, PIPE_BUF);
    return write(fds->write_fd, buffer, length);
}

static int write_all(const struct descriptors *fds, const uint8_t *bytes, size_t length)
{
    bool wait = false;
    while (length) {
        if (wait || fds->timeout_ms >= 0)
            TRY(await_ready(fds, fds->write_fd, POLLOUT));
        ssize_t done = write_some(fds, bytes, length);
        wait = done < 0;
        if (wait && errno != EINTR && errno != EAGAIN)
            return fail_errno(errno, "descriptor %d", fds->write_fd);
        if (!wait) {
            bytes += done;
            length -= (size_t)done;
        }
    }
    return 0;
}

/* Pipes have no MSG_NOSIGNAL, so the signal is blocked on this thread and then taken back. */
static int write_to_pipe(const struct descriptors *fds, const void *buffer, size_t length)
{
    sigset_t broken_pipe, mask, pending;
    sigemptyset(&broken_pipe);
    sigaddset(&broken_pipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &broken_pipe, &mask);
    bool was_pending = sigpending(&pending) == 0 && sigismember(&pending, SIGPIPE) == 1;
    int rc = write_all(fds, buffer, length);
    if (rc && !was_pending)
        while (sigtimedwait(&broken_pipe, NULL, &(struct timespec){0}) < 0 && errno == EINTR)
            continue;
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    return rc;
}

static int fd_write(void *self, const void *buffer, size_t length)
{
    const struct descriptors *fds = self;
    return S_ISFIFO(fds->write_mode) ? write_to_pipe(fds, buffer, length)
                                     : write_all(fds, buffer, length);
}

static int mode_of(int fd, mode_t *mode)
{
    struct stat status = {0};
    if (fd != -1 && fstat(fd, &status))
        return fail(CBT_E_INVALID, "descriptor %d is not open", fd);
    *mode = status.st_mode;
    return 0;
}

int cbt_transport_open_fds(int read_fd, int write_fd, uint32_t timeout_ms,
                           cbt_transport **transport)
{
    mode_t read_mode, write_mode;
    TRY(mode_of(read_fd, &read_mode));
    TRY(mode_of(write_fd, &write_mode));
    struct descriptors *fds = malloc(sizeof *fds);
    if (!fds)
        return fail_memory();
    *fds = (struct descriptors){read_fd, write_fd, write_mode,
                                timeout_ms ? (int)MIN(timeout_ms, (uint32_t)INT_MAX) : -1};
    cbt_transport_ops ops = {.struct_size = sizeof ops,
                             .read = read_fd == -1 ? NULL : fd_read,
                             .write = write_fd == -1 ? NULL : fd_write,
                             .close = free};
    int rc = cbt_transport_new(&ops, fds, transport);
    if (rc)
        free(fds);
    return rc;
}
