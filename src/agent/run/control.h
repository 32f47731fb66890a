/*
 * The control socket, through which the process that owns a store runs commands for others.
 *
 * A request is one packet: the protocol's name, the working directory, $CEPH_CONF and the
 * arguments, each ending in NUL, with the caller's descriptors attached. The owner answers with one
 * byte when it starts the command, and with the exit status when it is over. The caller cancels by
 * closing its side, which its death does too.
 */
#ifndef CBT_AGENT_CONTROL_H
#define CBT_AGENT_CONTROL_H

#include "agent/run/job.h"

#include <sys/socket.h>
#include <sys/un.h>

#define CONTROL_SOCKET "control"
#define CONTROL_PROTOCOL "cbtctl-1"

enum { CONTROL_REQUEST_MAX = 32768, CONTROL_ARGUMENTS_MAX = 64, CONTROL_STARTED = 'S' };

union control_descriptors {
    struct cmsghdr header;
    char space[CMSG_SPACE(FD_COUNT * sizeof(int))];
};

/* An address through the store's open directory, so that a path of any length fits. */
struct sockaddr_un control_address(int directory);

struct control;

/* Listens, and logs the store's events, on a thread. */
int control_start(struct host *host, struct control **started);

/* Finds out whether that could listen, and runs no command. */
int control_try(struct host *host);

/* Goes on listening until no command is running, or `cancel` is readable. Then stop it. */
void control_outlast_clients(struct control *control, int cancel);

/* Stops listening, cancels the commands that are running, and waits for them. */
void control_stop(struct control *control);

/*
 * Has the store's owner run the job. CBT_E_AGAIN means that nobody listens, and that nothing was
 * done.
 */
int control_call(const struct job *job, int argc, char **argv, int *status);

#endif
