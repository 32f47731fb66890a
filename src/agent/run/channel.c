#include "agent/run/channel.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

void channel_open(struct channel *channel, int fd, bool writing, int cancel)
{
    *channel = (struct channel){
        .fd = fd, .own_fd = -1, .cancel = cancel, .timeout_ms = -1, .piece = SSIZE_MAX};
    struct stat status;
    if (fstat(fd, &status))
        return;
    channel->socket = S_ISSOCK(status.st_mode);
    if (writing && S_ISFIFO(status.st_mode) && (fcntl(fd, F_GETFL) & O_ACCMODE) != O_RDONLY) {
        char path[32];
        snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
        channel->own_fd = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
    }
    if (channel->own_fd >= 0)
        channel->fd = channel->own_fd;
    else if (S_ISFIFO(status.st_mode))
        channel->piece = PIPE_BUF;
    else if (isatty(fd))
        channel->piece = 128;
}

void channel_close(struct channel *channel)
{
    if (channel->own_fd >= 0)
        close(channel->own_fd);
    channel->own_fd = -1;
}

static int wait_until_ready(const struct channel *channel, short events)
{
    struct pollfd fds[] = {{channel->fd, events, 0}, {channel->cancel, POLLIN, 0}};
    int ready;
    while ((ready = poll(fds, COUNT_OF(fds), channel->timeout_ms)) < 0)
        if (errno != EINTR)
            return fail_errno(errno, "poll");
    if (fds[1].revents)
        return fail(CBT_E_CANCELLED, "cancelled");
    if (!ready)
        return fail(CBT_E_TIMEOUT, "the other side was silent for %g seconds",
                    channel->timeout_ms / 1000.0);
    return 0;
}

int channel_read(struct channel *channel, void *buffer, size_t capacity, size_t *length)
{
    for (;;) {
        int rc = wait_until_ready(channel, POLLIN);
        if (rc)
            return rc;
        ssize_t got = read(channel->fd, buffer, capacity);
        if (got >= 0) {
            *length = (size_t)got;
            return 0;
        }
        if (errno != EINTR && errno != EAGAIN)
            return fail_errno(errno, "cannot read the input");
    }
}

static int write_all(const struct channel *channel, const char *bytes, size_t length)
{
    while (length) {
        int rc = wait_until_ready(channel, POLLOUT);
        if (rc)
            return rc;
        size_t piece = length < channel->piece ? length : channel->piece;
        ssize_t put = channel->socket ? send(channel->fd, bytes, piece, MSG_DONTWAIT | MSG_NOSIGNAL)
                                      : write(channel->fd, bytes, piece);
        if (put >= 0) {
            bytes += put;
            length -= (size_t)put;
        } else if (errno != EINTR && errno != EAGAIN) {
            return fail_errno(errno, "cannot write the output");
        }
    }
    return 0;
}

int channel_write(struct channel *channel, const void *buffer, size_t length)
{
    if (!channel->failure.code)
        error_note(&channel->failure, write_all(channel, buffer, length));
    return error_restore(&channel->failure);
}
