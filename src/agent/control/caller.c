#include "agent/control/caller.h"

#include "agent/control/protocol.h"
#include "agent/control/relay.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

static int connect_to_owner(const char *store, int *connected)
{
    int directory = open(store, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return CBT_E_AGAIN; /* opening the store will give the better message */
    struct sockaddr_un address = store_socket_address(directory, CONTROL_SOCKET);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    int rc = 0;
    if (fd >= 0 && !connect(fd, (struct sockaddr *)&address, sizeof address))
        *connected = fd;
    else if (errno == ENOENT || errno == ECONNREFUSED || errno == EINTR)
        rc = CBT_E_AGAIN;
    else if (errno == EACCES)
        rc = fail(CBT_E_PERMISSION, "store %s belongs to another user: run cbtctl as them", store);
    else
        rc = fail_errno(errno, "cannot connect to %s/" CONTROL_SOCKET, store);
    if (rc && fd >= 0)
        close(fd);
    close(directory);
    return rc;
}

static int send_request(int socket, const struct job *job, const int *fds, int argc, char **argv)
{
    const char *head[] = {CONTROL_PROTOCOL, job->directory, job->ceph_conf};
    char request[CONTROL_REQUEST_MAX];
    size_t used = 0;
    for (size_t i = 0; i < COUNT_OF(head) + (size_t)argc; i++) {
        const char *word = i < COUNT_OF(head) ? head[i] : argv[i - COUNT_OF(head)];
        size_t length = strlen(word) + 1;
        if (length > sizeof request - used || i == CONTROL_ARGUMENTS_MAX)
            return fail(CBT_E_LIMIT, "the arguments are over %d bytes", CONTROL_REQUEST_MAX);
        memcpy(request + used, word, length);
        used += length;
    }
    size_t bytes = (job->command->flags & HAS_PEER ? FD_COUNT : FD_FROM_PEER) * sizeof(int);
    union control_descriptors attached = {.space = {0}};
    attached.header.cmsg_len = CMSG_LEN(bytes);
    attached.header.cmsg_level = SOL_SOCKET;
    attached.header.cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(&attached.header), fds, bytes);
    struct iovec vector = {request, used};
    struct msghdr message = {.msg_iov = &vector,
                             .msg_iovlen = 1,
                             .msg_control = &attached,
                             .msg_controllen = CMSG_SPACE(bytes)};
    if (sendmsg(socket, &message, MSG_NOSIGNAL) >= 0)
        return 0;
    return errno == EPIPE || errno == ECONNRESET ? CBT_E_AGAIN
                                                 : fail_errno(errno, "cannot send a command");
}

/*
 * The owner's next byte, or -1 if it has gone. A cancellation is passed on, and we go on waiting.
 */
static int next_reply(int socket, int cancel)
{
    struct pollfd fds[] = {{socket, POLLIN, 0}, {cancel, POLLIN, 0}};
    while (!fds[0].revents) {
        if (poll(fds, COUNT_OF(fds), -1) > 0 && fds[1].revents) {
            shutdown(socket, SHUT_WR);
            fds[1].fd = -1;
        }
    }
    unsigned char byte;
    return TEMP_FAILURE_RETRY(recv(socket, &byte, 1, 0)) == 1 ? byte : -1;
}

static int await_status(int socket, const struct job *job, struct relays *relays, int *status)
{
    int first = next_reply(socket, job->cancel);
    if (first < 0)
        return CBT_E_AGAIN;
    if (first != CONTROL_STARTED)
        return fail(CBT_E_UNSUPPORTED,
                    "the server of store %s does not know this command: restart it with the "
                    "plugin or library that came with this cbtctl",
                    job->store_path);
    TRY(relays_start(relays));
    *status = next_reply(socket, job->cancel);
    if (*status < 0)
        return fail(CBT_E_TRANSPORT,
                    "the server of store %s stopped during the command: run it again",
                    job->store_path);
    return 0;
}

int control_call(const struct job *job, int argc, char **argv, int *status)
{
    int socket = -1;
    TRY(connect_to_owner(job->store_path, &socket));
    struct relays relays;
    struct saved_error failure;
    error_save(&failure, relays_open(job, &relays));
    if (!failure.code)
        error_save(&failure, send_request(socket, job, relays.fds, argc, argv));
    if (!failure.code)
        error_save(&failure, await_status(socket, job, &relays, status));
    close(socket);
    error_note(&failure, relays_close(&relays));
    return error_restore(&failure);
}
