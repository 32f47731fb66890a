/*
 * The control socket, through which the process that owns a store runs commands for others.
 *
 * A request is one packet: the protocol's name, the working directory, $CEPH_CONF and the
 * arguments, each ending in NUL, with the caller's descriptors attached. The owner answers with one
 * byte when it starts the command, and with the exit status when it is over. The caller cancels by
 * closing its side, which its death does too. A request that is cancelled before it starts gets no
 * answer.
 */
#ifndef CBT_AGENT_PROTOCOL_H
#define CBT_AGENT_PROTOCOL_H

#include "agent/host/sockets.h"
#include "agent/run/job.h"

#define CONTROL_SOCKET "control"
#define CONTROL_PROTOCOL "cbtctl-1"

enum { CONTROL_REQUEST_MAX = 32768, CONTROL_ARGUMENTS_MAX = 64, CONTROL_STARTED = 'S' };

union control_descriptors {
    struct cmsghdr header;
    char space[CMSG_SPACE(FD_COUNT * sizeof(int))];
};

#endif
