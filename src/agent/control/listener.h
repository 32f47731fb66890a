/* The owner's end of the control socket. */
#ifndef CBT_AGENT_LISTENER_H
#define CBT_AGENT_LISTENER_H

#include "agent/host/host.h"

struct control;

/* Listens on a thread, which also logs the events of a store that the host has opened. */
int control_start(struct host *host, struct control **started);

/* Serves NBD on STORE/nbd too. It is for an owner that stays, and not for one command. */
int control_serve_nbd(struct control *control);

/* After that, also on a duplicate of this listening socket. */
int control_listen_nbd(struct control *control, int fd);

/* Whether some agent listens in the store that has this directory. */
bool control_is_listening(int directory);

/* Finds out whether control_start() could listen, and runs no command. */
int control_try(struct host *host);

/* Goes on listening until no command is running, or `cancel` is readable. Then stop it. */
void control_outlast_clients(struct control *control, int cancel);

/* Stops listening, cancels the commands that are running, and waits for them. */
void control_stop(struct control *control);

#endif
