/* All that the NBD server needs from whoever runs it. */
#ifndef CBT_AGENT_NBD_HOST_H
#define CBT_AGENT_NBD_HOST_H

#include <libcbt/cbt.h>

/* The operations are called from many threads at once. */
struct nbd_host {
    cbt_store *store;
    void *user;
    /*
     * Gives a volume with its disk, which stays open until `release` gets the *lease. To have it
     * back sooner, the host shuts down `socket`.
     */
    int (*acquire)(void *user, const char *name, int socket, cbt_volume **volume, void **lease);
    void (*release)(void *user, void *lease);
    /* For what a client cannot be told, or may not pass on. The text is safe to print. */
    void (*log)(void *user, const char *message);
};

#endif
