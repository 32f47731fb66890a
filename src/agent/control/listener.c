#include "agent/control/listener.h"

#include "agent/commands/table.h"
#include "agent/control/nbd_socket.h"
#include "agent/control/protocol.h"
#include "agent/host/events.h"
#include "agent/run/arguments.h"
#include "agent/run/runner.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { ACCEPT_RETRY_MS = 100 };

struct client {
    struct client *next;
    struct control *control;
    pthread_t thread;
    int socket;
    atomic_bool finished;
    char request[CONTROL_REQUEST_MAX];
    struct job job;
};

struct control {
    struct host *host;
    int directory, listener, wake, events;
    struct nbd_server *nbd;
    pthread_t thread;
    atomic_bool stopping;
    struct client *clients; /* the listening thread's alone, until that has been joined */
};

static void close_all(const int *fds, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (fds[i] >= 0)
            close(fds[i]);
}

/* Returns the request's length, or 0 if it is not whole. */
static size_t receive_request(struct client *client)
{
    union control_descriptors attached;
    struct iovec vector = {client->request, sizeof client->request};
    struct msghdr message = {.msg_iov = &vector,
                             .msg_iovlen = 1,
                             .msg_control = &attached,
                             .msg_controllen = CMSG_LEN(sizeof client->job.fds)};
    ssize_t length = TEMP_FAILURE_RETRY(recvmsg(client->socket, &message, MSG_CMSG_CLOEXEC));
    struct cmsghdr *header = length >= 0 ? CMSG_FIRSTHDR(&message) : NULL;
    if (header && header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS)
        memcpy(client->job.fds, CMSG_DATA(header), header->cmsg_len - CMSG_LEN(0));
    bool whole = length > 0 && !(message.msg_flags & (MSG_TRUNC | MSG_CTRUNC)) &&
                 !client->request[length - 1] && client->job.fds[FD_ERROR] >= 0;
    return whole ? (size_t)length : 0;
}

static int parse_request(struct client *client, size_t length)
{
    char *words[CONTROL_ARGUMENTS_MAX];
    int count = 0;
    for (size_t at = 0; at < length; at += strlen(client->request + at) + 1) {
        if (count == (int)COUNT_OF(words))
            return CBT_E_INVALID;
        words[count++] = client->request + at;
    }
    struct job *job = &client->job;
    job->command = count < 4 ? NULL : table_find(command_groups, words[3]);
    if (!job->command || strcmp(words[0], CONTROL_PROTOCOL) ||
        arguments_parse(job, count - 3, words + 3))
        return CBT_E_INVALID;
    job->directory = words[1];
    job->ceph_conf = words[2];
    bool lacks_peer = (job->command->flags & HAS_PEER) && job->fds[FD_TO_PEER] < 0;
    return job->wants_help || lacks_peer || (job->command->flags & RUNS_ALONE) ? CBT_E_INVALID : 0;
}

static bool reply(const struct client *client, int value)
{
    char byte = (char)value;
    return send(client->socket, &byte, 1, MSG_NOSIGNAL) == 1;
}

static void *serve_client(void *argument)
{
    struct client *client = argument;
    struct control *control = client->control;
    struct job *job = &client->job;
    *job = (struct job){.fds = {-1, -1, -1, -1, -1},
                        .cancel = client->socket,
                        .host = control->host,
                        .served = true};
    size_t length = receive_request(client);
    int status = EXIT_USAGE;
    if (length && !parse_request(client, length) && reply(client, CONTROL_STARTED))
        status = job_run(job);
    close_all(job->fds, FD_COUNT);
    if (length)
        reply(client, status);
    client->finished = true;
    eventfd_write(control->wake, 1);
    return NULL;
}

static void accept_client(struct control *control)
{
    int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);
    if (socket < 0) {
        /* Out of descriptors, the listener stays readable. */
        poll(NULL, 0, errno == EAGAIN ? 0 : ACCEPT_RETRY_MS);
        return;
    }
    struct client *client = store_socket_admits(socket) ? calloc(1, sizeof *client) : NULL;
    if (client) {
        client->control = control;
        client->socket = socket;
        client->next = control->clients;
    }
    if (client && !thread_start(&client->thread, serve_client, client)) {
        control->clients = client;
        return;
    }
    free(client);
    close(socket);
}

static void reap_clients(struct control *control, bool wait)
{
    for (struct client **link = &control->clients; *link;) {
        struct client *client = *link;
        if (!client->finished && !wait) {
            link = &client->next;
            continue;
        }
        pthread_join(client->thread, NULL);
        *link = client->next;
        close(client->socket);
        free(client);
    }
}

/* Waits for something to do, and does it. False once `cancel` is readable. */
static bool listen_once(struct control *control, int cancel)
{
    struct pollfd fds[] = {{control->wake, POLLIN, 0},
                           {control->events, POLLIN, 0},
                           {control->listener, POLLIN, 0},
                           {cancel, POLLIN, 0}};
    eventfd_t count;
    if (poll(fds, COUNT_OF(fds), -1) < 0)
        return true;
    if (fds[0].revents && !eventfd_read(control->wake, &count))
        reap_clients(control, false);
    if (fds[1].revents)
        host_log_events(control->host);
    if (fds[2].revents)
        accept_client(control);
    return !fds[3].revents;
}

static void *listen_for_clients(void *argument)
{
    struct control *control = argument;
    while (!control->stopping)
        listen_once(control, -1);
    return NULL;
}

static int open_listener(struct control *control)
{
    const char *path = host_path(control->host);
    control->directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    control->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    control->listener =
        control->directory < 0 || control->wake < 0
            ? -1
            : store_socket_listen(control->directory, CONTROL_SOCKET, SOCK_SEQPACKET);
    if (control->listener < 0)
        return fail_errno(errno, "cannot listen on %s/" CONTROL_SOCKET, path);
    return 0;
}

static void control_free(struct control *control)
{
    close_all((int[]){control->directory, control->wake, control->listener}, 3);
    free(control);
}

int control_try(struct host *host)
{
    struct control control = {.host = host};
    int rc = open_listener(&control);
    if (!rc)
        unlinkat(control.directory, CONTROL_SOCKET, 0);
    close_all((int[]){control.directory, control.wake, control.listener}, 3);
    return rc;
}

int control_start(struct host *host, struct control **started)
{
    struct control *control = calloc(1, sizeof *control);
    if (!control)
        return fail_memory();
    control->host = host;
    int rc = open_listener(control);
    if (!rc)
        rc = cbt_event_get_fd(host_store(host), &control->events);
    if (!rc)
        rc = thread_start(&control->thread, listen_for_clients, control);
    if (rc)
        control_free(control);
    else
        *started = control;
    return rc;
}

int control_serve_nbd(struct control *control)
{
    return nbd_socket_start(control->host, control->directory, &control->nbd);
}

int control_listen_nbd(struct control *control, int fd)
{
    return nbd_server_listen(control->nbd, fd);
}

static void end_listening_thread(struct control *control)
{
    if (atomic_exchange(&control->stopping, true))
        return;
    eventfd_write(control->wake, 1);
    pthread_join(control->thread, NULL);
}

void control_outlast_clients(struct control *control, int cancel)
{
    end_listening_thread(control);
    while (control->clients && listen_once(control, cancel))
        continue;
}

void control_stop(struct control *control)
{
    end_listening_thread(control);
    unlinkat(control->directory, CONTROL_SOCKET, 0);
    close(control->listener);
    control->listener = -1;
    for (struct client *client = control->clients; client; client = client->next)
        shutdown(client->socket, SHUT_RD);
    nbd_socket_stop(control->nbd, control->directory);
    reap_clients(control, true);
    control_free(control);
}
