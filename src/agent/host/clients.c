#include "agent/host/clients.h"

#include "base/os.h"

#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

bool client_start(struct client_thread **list, struct client_thread *client, const char *name,
                  void *(*serve)(void *))
{
    if (thread_start(&client->thread, name, serve, client)) {
        free(client);
        return false;
    }
    client->next = *list;
    *list = client;
    return true;
}

void client_finish(struct client_thread *client)
{
    /* A child that the host has forked may have a copy. */
    shutdown(client->socket, SHUT_RDWR);
    close(client->socket);
    client->socket = -1;
}

void clients_reap(struct client_thread **list, bool all)
{
    while (*list) {
        struct client_thread *client = *list;
        if (!all && client->socket >= 0) {
            list = &client->next;
            continue;
        }
        pthread_join(client->thread, NULL);
        *list = client->next;
        free(client);
    }
}
