/* The sockets in a store, which only their owner and root may use. */
#ifndef CBT_AGENT_SOCKETS_H
#define CBT_AGENT_SOCKETS_H

#include <stdbool.h>
#include <sys/socket.h>
#include <sys/un.h>

/* An address through the store's open directory, so that a path of any length fits. */
struct sockaddr_un store_socket_address(int directory, const char *name);

/* For the store's owner. Returns a socket that does not block, or -1 with errno. */
int store_socket_listen(int directory, const char *name, int type);

/* Whether the other end is this user's or root's. */
bool store_socket_admits(int socket);

#endif
