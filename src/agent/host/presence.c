#include "agent/host/presence.h"

#include <fcntl.h>
#include <unistd.h>

void presence_announce(int directory)
{
    fcntl(directory, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK});
}

void presence_retract(int directory)
{
    fcntl(directory, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK});
}

bool presence_is_announced(const char *store)
{
    struct flock lock = {.l_type = F_WRLCK};
    int fd = open(store, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool announced = fd >= 0 && !fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK;
    if (fd >= 0)
        close(fd);
    return announced;
}
