#include "agent/host/sockets.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

enum { BACKLOG = 128 };

struct sockaddr_un store_socket_address(int directory, const char *name)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/%s", directory, name);
    return address;
}

int store_socket_listen(int directory, const char *name, int type)
{
    struct sockaddr_un address = store_socket_address(directory, name);
    int fd = socket(AF_UNIX, type | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    /* We own the store, so a socket that is there is a dead process's. bind() takes this mode. */
    if (fd >= 0 &&
        ((unlinkat(directory, name, 0) && errno != ENOENT) || fchmod(fd, S_IRUSR | S_IWUSR) ||
         bind(fd, (struct sockaddr *)&address, sizeof address) || listen(fd, BACKLOG))) {
        int error = errno;
        close(fd);
        errno = error;
        return -1;
    }
    return fd;
}

bool store_socket_admits(int socket)
{
    struct ucred peer;
    socklen_t length = sizeof peer;
    return !getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &length) &&
           (peer.uid == geteuid() || peer.uid == 0);
}
