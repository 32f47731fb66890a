/* A server's list of clients, each with a socket and a thread. The server's lock guards it. */
#ifndef CBT_AGENT_CLIENTS_H
#define CBT_AGENT_CLIENTS_H

#include <pthread.h>
#include <stdbool.h>

/* The first member of a server's own record, which comes from malloc(). */
struct client_thread {
    struct client_thread *next;
    pthread_t thread;
    int socket; /* -1 once the thread has only to be joined */
};

/* Lists the client and runs `serve` on it. A failure frees the record, and not its socket. */
bool client_start(struct client_thread **list, struct client_thread *client, const char *name,
                  void *(*serve)(void *));

/* The last thing that its thread does under the lock. */
void client_finish(struct client_thread *client);

/* Frees those that have finished. With `all` it waits for the rest, and so must not have the lock.
 */
void clients_reap(struct client_thread **list, bool all);

#endif
