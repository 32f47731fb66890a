#include "agent/control/listener.h"

#include "agent/commands/table.h"
#include "agent/control/nbd_socket.h"
#include "agent/control/protocol.h"
#include "agent/host/clients.h"
#include "agent/host/events.h"
#include "agent/run/arguments.h"
#include "agent/run/runner.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

enum { RETRY_MS = 100, OUTLAST_STEP_MS = 5, REQUEST_TIMEOUT_S = 10 };

/* A command takes up to a dozen descriptors, and most of the process's must stay its own. */
enum { CLIENTS_LEAST = 8, DESCRIPTORS_PER_CLIENT = 32 };

struct client {
    struct client_thread base;
    struct control *control;
    char request[CONTROL_REQUEST_MAX];
    struct job job;
};

struct control {
    struct host *host;
    int directory, events; /* the store's */
    int listener;
    size_t clients_max; /* beyond it, callers wait in the backlog */
    struct nbd_server *nbd;
    pthread_t thread;

    pthread_mutex_t lock; /* the rest */
    struct client_thread *clients;
    size_t running;
    bool stopping;
};

static void close_all(int *fds, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (fds[i] >= 0)
            close(fds[i]);
        fds[i] = -1;
    }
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
    setsockopt(client->base.socket, SOL_SOCKET, SO_RCVTIMEO,
               &(struct timeval){.tv_sec = REQUEST_TIMEOUT_S}, sizeof(struct timeval));
    ssize_t length = TEMP_FAILURE_RETRY(recvmsg(client->base.socket, &message, MSG_CMSG_CLOEXEC));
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
    if (!(job->command->flags & (READS_INPUT | HAS_PEER)))
        close_all(&job->fds[FD_IN], 1);
    bool lacks_peer = (job->command->flags & HAS_PEER) && job->fds[FD_TO_PEER] < 0;
    return job->wants_help || lacks_peer || (job->command->flags & RUNS_ALONE) ? CBT_E_INVALID : 0;
}

static bool reply(const struct client *client, int value)
{
    char byte = (char)value;
    return send(client->base.socket, &byte, 1, MSG_NOSIGNAL) == 1;
}

static void *serve_client(void *argument)
{
    struct client *client = argument;
    struct control *control = client->control;
    size_t length = receive_request(client);
    /* Its caller gave up while it was queued, or we are stopping and the next owner can run it. */
    if (job_check_cancelled(&client->job))
        length = 0;
    int status = EXIT_USAGE;
    if (length && !parse_request(client, length) && reply(client, CONTROL_STARTED))
        status = job_run(&client->job);
    close_all(client->job.fds, FD_COUNT);
    if (length)
        reply(client, status);
    pthread_mutex_lock(&control->lock);
    client_finish(&client->base);
    control->running--;
    pthread_mutex_unlock(&control->lock);
    return NULL;
}

/* Under the lock. False if there is no room for a client now. */
static bool accept_client(struct control *control)
{
    if (control->running >= control->clients_max)
        return false;
    int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);
    if (socket < 0)
        return errno == EAGAIN;
    struct client *client = store_socket_admits(socket) ? malloc(sizeof *client) : NULL;
    if (client) {
        client->control = control;
        client->base.socket = socket;
        client->job = (struct job){
            .fds = {-1, -1, -1, -1, -1}, .cancel = socket, .host = control->host, .served = true};
    }
    if (client && client_start(&control->clients, &client->base, "cbt-command", serve_client))
        control->running++;
    else
        close(socket);
    return true;
}

static void *listen_for_clients(void *argument)
{
    struct control *control = argument;
    for (bool stopping = false, has_room = true; !stopping;) {
        /* Whatever we ask for, the listener's shutdown wakes us. */
        struct pollfd fds[] = {{control->listener, has_room ? POLLIN : 0, 0},
                               {control->events, POLLIN, 0}};
        if (poll(fds, COUNT_OF(fds), has_room ? -1 : RETRY_MS) > 0 && fds[1].revents)
            host_log_events(control->host);
        pthread_mutex_lock(&control->lock);
        clients_reap(&control->clients, false);
        stopping = control->stopping;
        has_room = !stopping && accept_client(control);
        pthread_mutex_unlock(&control->lock);
    }
    return NULL;
}

bool control_is_listening(int directory)
{
    struct sockaddr_un address = store_socket_address(directory, CONTROL_SOCKET);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool listening =
        fd >= 0 && (!connect(fd, (struct sockaddr *)&address, sizeof address) || errno == EAGAIN);
    close_all(&fd, 1);
    return listening;
}

static int open_listener(struct control *control)
{
    control->directory = host_directory(control->host);
    control->listener = store_socket_listen(control->directory, CONTROL_SOCKET, SOCK_SEQPACKET);
    if (control->listener < 0)
        return fail_errno(errno, "cannot listen on %s/" CONTROL_SOCKET, host_path(control->host));
    return 0;
}

static void close_listener(struct control *control)
{
    if (control->listener >= 0)
        unlinkat(control->directory, CONTROL_SOCKET, 0);
    close_all(&control->listener, 1);
}

int control_try(struct host *host)
{
    struct control control = {.host = host};
    TRY(open_listener(&control));
    close_listener(&control);
    return 0;
}

static int start_listening(struct control *control)
{
    if (host_opens_disks(control->host))
        TRY(cbt_event_get_fd(host_store(control->host), &control->events));
    TRY(open_listener(control));
    return thread_start(&control->thread, "cbt-control", listen_for_clients, control);
}

int control_start(struct host *host, struct control **started)
{
    struct rlimit limit = {0};
    struct control *control = malloc(sizeof *control);
    if (!control)
        return fail_memory();
    getrlimit(RLIMIT_NOFILE, &limit);
    *control =
        (struct control){.host = host,
                         .events = -1,
                         .listener = -1,
                         .clients_max = MAX(limit.rlim_cur / DESCRIPTORS_PER_CLIENT, CLIENTS_LEAST),
                         .lock = PTHREAD_MUTEX_INITIALIZER};
    int rc = start_listening(control);
    if (rc) {
        close_listener(control);
        free(control);
    } else {
        *started = control;
    }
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

void control_outlast_clients(struct control *control, int cancel)
{
    bool idle;
    do {
        pthread_mutex_lock(&control->lock);
        idle = control->stopping = !control->running;
        pthread_mutex_unlock(&control->lock);
    } while (!idle && poll(&(struct pollfd){cancel, POLLIN, 0}, 1, OUTLAST_STEP_MS) <= 0);
}

void control_stop(struct control *control)
{
    pthread_mutex_lock(&control->lock);
    control->stopping = true;
    for (struct client_thread *client = control->clients; client; client = client->next) {
        ((struct client *)client)->job.dismissed = true;
        shutdown(client->socket, SHUT_RD);
    }
    pthread_mutex_unlock(&control->lock);
    shutdown(control->listener, SHUT_RDWR);
    pthread_join(control->thread, NULL);
    close_listener(control);
    nbd_socket_stop(control->nbd, control->directory);
    clients_reap(&control->clients, true);
    pthread_mutex_destroy(&control->lock);
    free(control);
}
