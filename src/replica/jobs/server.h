/* The receiver's side of a session, advanced a preamble or a frame at a time. */
#ifndef CBT_REPLICA_SERVER_H
#define CBT_REPLICA_SERVER_H

#include "replica/jobs/requests.h"

struct server;

int server_new(cbt_transport *transport, const cbt_serve_options *options, struct server **server);
/* It keeps the thread's error message. NULL is ignored. */
void server_free(struct server *server);

/* Whether the next turn, which would read these bytes, has enough of them. */
bool server_can_turn(const struct server *server, const uint8_t *input, size_t length);

/* Reads one thing and answers it. *ended tells that the input ended between conversations. */
int server_turn(struct server *server, bool *ended);

/* Is the receiver for one conversation. */
int server_borrow(cbt_transport *transport, struct borrowing *borrowing);

#endif
