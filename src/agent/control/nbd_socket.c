#include "agent/control/nbd_socket.h"

#include "agent/host/sockets.h"
#include "agent/host/volumes.h"

#include <unistd.h>

static int acquire(void *host, const char *name, int socket, cbt_volume **handle, void **lease)
{
    struct volume *volume;
    TRY(volume_acquire(host, name, USE_DISK, socket, &volume));
    *handle = volume_handle(volume);
    *lease = volume;
    return 0;
}

static void release(void *host, void *lease)
{
    (void)host;
    volume_release(lease);
}

static void log_message(void *host, const char *message)
{
    host_log(host, "%s", message);
}

int nbd_socket_start(struct host *host, int directory, struct nbd_server **server)
{
    const struct nbd_host seam = {host_store(host), host, acquire, release, log_message};
    int fd = store_socket_listen(directory, NBD_SOCKET, SOCK_STREAM);
    if (fd < 0)
        return fail_errno(errno, "cannot listen on %s/" NBD_SOCKET, host_path(host));
    int rc = nbd_server_start(&seam, fd, server);
    close(fd);
    if (rc)
        unlinkat(directory, NBD_SOCKET, 0);
    return rc;
}

void nbd_socket_stop(struct nbd_server *server, int directory)
{
    if (server)
        unlinkat(directory, NBD_SOCKET, 0);
    nbd_server_stop(server);
}
