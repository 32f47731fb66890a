/* The NBD server on a host's volumes, and its socket in the store. */
#ifndef CBT_AGENT_NBD_SOCKET_H
#define CBT_AGENT_NBD_SOCKET_H

#include "agent/host/host.h"
#include "agent/nbd/server.h"

#define NBD_SOCKET "nbd"

/* `directory` is the store's, which this process owns. */
int nbd_socket_start(struct host *host, int directory, struct nbd_server **server);

/* NULL is ignored. */
void nbd_socket_stop(struct nbd_server *server, int directory);

#endif
