/*
 * I/O on a descriptor that belongs to the user's shell. It may stall for ever, and its flags are
 * shared, so these calls wait in poll(), where a second descriptor can cancel them.
 */
#ifndef CBT_AGENT_CHANNEL_H
#define CBT_AGENT_CHANNEL_H

#include "agent/host/text.h"

struct channel {
    int fd;
    int own_fd; /* the same pipe opened again without blocking, or -1 */
    int cancel;
    int timeout_ms; /* for one wait; -1 for none */
    bool socket;
    size_t piece; /* what can be written without blocking once poll() allows it */
    struct saved_error failure;
};

void channel_open(struct channel *channel, int fd, bool writing, int cancel);
void channel_close(struct channel *channel);

/* Reads at least one byte, or none at the end. */
int channel_read(struct channel *channel, void *buffer, size_t capacity, size_t *length);

/* Writes everything. After one failure, all writes fail the same way. */
int channel_write(struct channel *channel, const void *buffer, size_t length);

#endif
