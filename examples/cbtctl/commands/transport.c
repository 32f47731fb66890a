#include "commands/commands.h"

#include <unistd.h>

static int read_link(void *self, void *buffer, size_t capacity, size_t *length)
{
    struct link *link = self;
    return channel_read(&link->in, buffer, capacity, length);
}

static int write_link(void *self, const void *buffer, size_t length)
{
    struct link *link = self;
    return channel_write(&link->out, buffer, length);
}

static void open_end(struct job *job, int index, bool writing, struct channel *channel)
{
    channel_open(channel, index < 0 ? -1 : job->fds[index], writing, job->cancel);
    uint32_t timeout = job_number32(job, "timeout", 1000);
    if (timeout)
        channel->timeout_ms = timeout > INT_MAX ? INT_MAX : (int)timeout;
}

int link_open(struct job *job, int in, int out, struct link *link)
{
    link->transport = NULL;
    open_end(job, in, false, &link->in);
    open_end(job, out, true, &link->out);
    if (isatty(link->in.fd) || isatty(link->out.fd))
        return fail(CBT_E_INVALID, "a stream is not for a terminal: use a file or a pipe");
    cbt_transport_ops ops = {.struct_size = sizeof ops,
                             .read = in < 0 ? NULL : read_link,
                             .write = out < 0 ? NULL : write_link};
    return cbt_transport_new(&ops, link, &link->transport);
}

void link_close(struct link *link)
{
    cbt_transport_close(link->transport);
    channel_close(&link->in);
    channel_close(&link->out);
}
