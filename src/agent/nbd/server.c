#include "agent/nbd/server.h"

#include "agent/host/clients.h"
#include "agent/host/sockets.h"
#include "agent/nbd/connection.h"
#include "agent/nbd/limits.h"
#include "base/error.h"
#include "base/os.h"
#include "base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

enum { ACCEPT_RETRY_MS = 100, SEND_BUFFER_SIZE = 1 << 20 };

struct client {
    struct client_thread base;
    struct nbd_server *server;
    bool refused;
};

struct listener {
    struct nbd_server *server;
    pthread_t thread;
    int fd;
};

struct nbd_server {
    struct nbd_host host;
    pthread_mutex_t lock; /* the rest, and each client's socket */
    /* The first is our own. Shutting it down stops them all, which spares a descriptor. */
    struct listener listeners[NBD_LISTENERS_MAX];
    size_t listener_count;
    struct client_thread *clients;
    size_t counts[2]; /* served, and refused */
};

static void *serve_client(void *argument)
{
    struct client *client = argument;
    struct nbd_server *server = client->server;
    nbd_connection_run(&server->host, client->base.socket,
                       client->refused ? "the server has too many connections" : NULL);
    pthread_mutex_lock(&server->lock);
    server->counts[client->refused]--;
    client_finish(&client->base);
    pthread_mutex_unlock(&server->lock);
    return NULL;
}

static bool has_option(int fd, int option, int expected)
{
    int value = 0;
    return !getsockopt(fd, SOL_SOCKET, option, &value, &(socklen_t){sizeof value}) &&
           value == expected;
}

/* None of this is needed, and not all of it applies to every kind of socket. */
static void tune(int socket)
{
    if (has_option(socket, SO_DOMAIN, AF_UNIX)) {
        setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &(int){SEND_BUFFER_SIZE}, sizeof(int));
    } else {
        setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    }
}

/* Under the lock. */
static bool start_client(struct nbd_server *server, int socket)
{
    clients_reap(&server->clients, false);
    bool refused = server->counts[false] == NBD_CONNECTIONS_MAX;
    struct client *client =
        refused && server->counts[true] == NBD_REFUSALS_MAX ? NULL : malloc(sizeof *client);
    if (!client)
        return false;
    *client = (struct client){.base.socket = socket, .server = server, .refused = refused};
    tune(socket);
    if (!client_start(&server->clients, &client->base, "cbt-nbd", serve_client))
        return false;
    server->counts[refused]++;
    return true;
}

static void *accept_clients(void *argument)
{
    const struct listener *listener = argument;
    struct nbd_server *server = listener->server;
    struct pollfd fds[] = {{server->listeners[0].fd, 0, 0}, {listener->fd, POLLIN, 0}};
    while (poll(fds, COUNT_OF(fds), -1) < 0 || !((fds[0].revents | fds[1].revents) & POLLHUP)) {
        int socket = accept4(listener->fd, NULL, NULL, SOCK_CLOEXEC);
        if (socket < 0) {
            /* Out of descriptors, the listener stays readable. */
            poll(fds, 1, errno == EAGAIN ? 0 : ACCEPT_RETRY_MS);
            continue;
        }
        bool admitted = listener != server->listeners || store_socket_admits(socket);
        pthread_mutex_lock(&server->lock);
        if (!admitted || !start_client(server, socket))
            close(socket);
        pthread_mutex_unlock(&server->lock);
    }
    return NULL;
}

/* Under the lock. */
static int add_listener(struct nbd_server *server, int fd)
{
    if (server->listener_count == NBD_LISTENERS_MAX)
        return fail(CBT_E_LIMIT, "NBD is served on %d sockets already", NBD_LISTENERS_MAX);
    bool ready = !fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK);
    struct listener *listener = &server->listeners[server->listener_count];
    *listener =
        (struct listener){.server = server, .fd = ready ? fcntl(fd, F_DUPFD_CLOEXEC, 3) : -1};
    if (listener->fd < 0)
        return fail_errno(errno, "cannot serve NBD on descriptor %d", fd);
    int rc = thread_start(&listener->thread, "cbt-nbd-accept", accept_clients, listener);
    if (rc)
        close(listener->fd);
    server->listener_count += !rc;
    return rc;
}

int nbd_server_listen(struct nbd_server *server, int fd)
{
    if (!has_option(fd, SO_TYPE, SOCK_STREAM) || !has_option(fd, SO_ACCEPTCONN, 1))
        return fail(CBT_E_INVALID, "descriptor %d is not a listening stream socket", fd);
    pthread_mutex_lock(&server->lock);
    int rc = add_listener(server, fd);
    pthread_mutex_unlock(&server->lock);
    return rc;
}

int nbd_server_start(const struct nbd_host *host, int fd, struct nbd_server **started)
{
    struct nbd_server *server = calloc(1, sizeof *server);
    if (!server)
        return fail_memory();
    server->host = *host;
    pthread_mutex_init(&server->lock, NULL);
    int rc = nbd_server_listen(server, fd);
    if (rc)
        nbd_server_stop(server);
    else
        *started = server;
    return rc;
}

void nbd_server_stop(struct nbd_server *server)
{
    if (!server)
        return;
    if (server->listener_count)
        shutdown(server->listeners[0].fd, SHUT_RDWR);
    for (size_t i = server->listener_count; i--;) {
        pthread_join(server->listeners[i].thread, NULL);
        close(server->listeners[i].fd);
    }
    pthread_mutex_lock(&server->lock);
    for (struct client_thread *client = server->clients; client; client = client->next)
        if (client->socket >= 0)
            shutdown(client->socket, SHUT_RDWR);
    pthread_mutex_unlock(&server->lock);
    clients_reap(&server->clients, true);
    pthread_mutex_destroy(&server->lock);
    free(server);
}
