#include "agent/nbd/wire.h"

#include "base/os.h"
#include "base/util.h"

#include <errno.h>
#include <poll.h>
#include <sys/socket.h>

static int call_flags(const struct wire *wire)
{
    return MSG_NOSIGNAL | (wire->deadline == NO_DEADLINE ? 0 : MSG_DONTWAIT);
}

/* After a call has failed: whether to make it again. */
static bool await_ready(const struct wire *wire, short events)
{
    if (errno != EAGAIN)
        return errno == EINTR;
    uint64_t now = monotonic_ns();
    if (now >= wire->deadline)
        return false;
    int wait_ms = (int)MIN((wire->deadline - now) / NS_PER_MS + 1, INT32_MAX);
    return poll(&(struct pollfd){wire->fd, events, 0}, 1, wait_ms) >= 0 || errno == EINTR;
}

static bool refill(struct wire *wire)
{
    ssize_t got;
    while ((got = recv(wire->fd, wire->input, sizeof wire->input, call_flags(wire))) < 0)
        if (!await_ready(wire, POLLIN))
            return false;
    wire->taken = 0;
    wire->filled = (size_t)got;
    return got > 0;
}

bool wire_read(struct wire *wire, void *buffer, size_t length)
{
    for (size_t done = 0, part; done < length; done += part) {
        if (wire->taken == wire->filled && !refill(wire))
            return false;
        part = MIN(length - done, wire->filled - wire->taken);
        if (buffer)
            memcpy((uint8_t *)buffer + done, wire->input + wire->taken, part);
        wire->taken += part;
    }
    return true;
}

bool wire_write(const struct wire *wire, struct iovec *vectors, size_t count)
{
    while (count) {
        struct msghdr message = {.msg_iov = vectors, .msg_iovlen = count};
        ssize_t sent = sendmsg(wire->fd, &message, call_flags(wire));
        if (sent < 0 && !await_ready(wire, POLLOUT))
            return false;
        size_t done = sent < 0 ? 0 : (size_t)sent;
        for (; count && done >= vectors->iov_len; count--)
            done -= vectors++->iov_len;
        if (count)
            *vectors = (struct iovec){(uint8_t *)vectors->iov_base + done, vectors->iov_len - done};
    }
    return true;
}
