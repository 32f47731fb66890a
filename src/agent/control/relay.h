/*
 * A read or write of a file cannot be cancelled, and can stall for ever on a frozen or distant file
 * system. So the store's owner never gets the caller's files, but sockets to threads of the caller.
 */
#ifndef CBT_AGENT_RELAY_H
#define CBT_AGENT_RELAY_H

#include "agent/run/job.h"

struct relay {
    int file, socket; /* -1 if there is no relay */
    bool reading, started;
    pthread_t thread;
    struct saved_error failure;
};

struct relays {
    int fds[FD_COUNT]; /* what the owner gets */
    struct relay relays[FD_ERROR + 1];
};

/* Close them even if this fails. */
int relays_open(const struct job *job, struct relays *relays);

/* Until this is called, no input is consumed. */
int relays_start(struct relays *relays);

/* Waits until the owner's output has been written, and returns the first failure. */
int relays_close(struct relays *relays);

#endif
