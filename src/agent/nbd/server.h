/* Read-only NBD, with dirty bitmaps, for a store's checkpoints. */
#ifndef CBT_AGENT_NBD_SERVER_H
#define CBT_AGENT_NBD_SERVER_H

#include "agent/nbd/host.h"

#define NBD_LISTENERS_MAX 16

struct nbd_server;

/*
 * Both accept clients on a duplicate of a listening stream socket, which they make non-blocking.
 * The first must be a Unix socket of our own, and admits only this user and root. The host is
 * copied.
 */
int nbd_server_start(const struct nbd_host *host, int fd, struct nbd_server **started);
int nbd_server_listen(struct nbd_server *server, int fd);

/* Disconnects every client, and waits only for reads of the disks. NULL is ignored. */
void nbd_server_stop(struct nbd_server *server);

#endif
