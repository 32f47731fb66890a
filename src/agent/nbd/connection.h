/* One client, from its greeting to its last request. */
#ifndef CBT_AGENT_NBD_CONNECTION_H
#define CBT_AGENT_NBD_CONNECTION_H

#include "agent/nbd/host.h"

/*
 * Returns when the client has left or the socket is shut down, and does not close it. With a
 * `refusal` the client is only told that.
 */
void nbd_connection_run(const struct nbd_host *host, int socket, const char *refusal);

#endif
