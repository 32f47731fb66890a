/* The stores that this process has open, each shared by the nodes that name it. */
#ifndef QCBT_STORE_H
#define QCBT_STORE_H

#include <libcbt/agent.h>

struct qcbt_store {
    cbt_store *handle;
    cbt_agent *agent;

    /* Counts CBT_EVENT_WRITABLE. Read it before the attempt that may have to wait. */
    unsigned chances;

    /* Guards `parked`, and the bridges of this store's nodes. It is never held across I/O. */
    QemuMutex lock;
    QemuCond admission;
    GSList *parked;  /* coroutines */
    GSList *bridges; /* see bridge.c */

    /* The rest is store.c's own. */
    struct stat directory;
    unsigned users;
    EventNotifier stop;
    QemuThread listener;
};

/* These two wait, so they are for a thread that runs no event loop. */
int qcbt_store_acquire(const char *path, struct qcbt_store **store);
int qcbt_store_release(struct qcbt_store *store);

/* With the lock held, which it drops meanwhile: yields until `chances` has moved on from that. */
void coroutine_fn qcbt_store_park(struct qcbt_store *store, unsigned chances);

#endif
