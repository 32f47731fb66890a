/*
 * The bridge between a node's event loop and the threads on which the library waits. The library's
 * reads and flushes cross it one way, as coroutines, and control calls the other, on a thread.
 */
#ifndef QCBT_BRIDGE_H
#define QCBT_BRIDGE_H

#include "images.h"
#include "store.h"

struct qcbt_resize {
    PreallocMode prealloc;
    BdrvRequestFlags flags;
    Error *error;
};

struct qcbt_bridge {
    BlockDriverState *bs;
    struct qcbt_store *store;
    struct qcbt_images *images;
    bool flush_failed;          /* atomic; the disk may have dropped writes */
    int64_t size;               /* atomic */
    struct qcbt_resize *resize; /* set while QEMU asks for one, and nobody else may */

    /* Under the store's lock. */
    AioContext *context; /* NULL while the node moves to another */
    unsigned parked;     /* writes that wait for the library */
    unsigned calls;      /* control calls that QEMU waits for */
};

/* From joining until leaving, the library may use the device. `bs`, `store` and `images` are set.
 */
void qcbt_bridge_join(struct qcbt_bridge *bridge);
void qcbt_bridge_leave(struct qcbt_bridge *bridge);
int qcbt_bridge_new_device(struct qcbt_bridge *bridge, cbt_device **device);

void qcbt_bridge_set_context(struct qcbt_bridge *bridge, AioContext *context);
/* To be called when a drained section begins or ends. */
void qcbt_bridge_review(struct qcbt_bridge *bridge);

/* Flushes the child, for the guest or the library, and remembers a failure. */
int coroutine_fn qcbt_bridge_flush(struct qcbt_bridge *bridge);

/* Yields after CBT_E_AGAIN, until it is worth another try. */
void coroutine_fn qcbt_bridge_park(struct qcbt_bridge *bridge, unsigned chances);

/*
 * Runs `run` on a thread while the event loops go on. Outside a coroutine, `held` is the context
 * whose lock the caller has, if any. Returns 0 or -errno, with the library's message in `errp`.
 */
int qcbt_bridge_call(struct qcbt_bridge *bridge, AioContext *held, int (*run)(void *),
                     void *argument, Error **errp);

#endif
