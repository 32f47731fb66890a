/* A node's volume, from opening to closing. These run the event loops while they wait. */
#ifndef QCBT_TRACKING_H
#define QCBT_TRACKING_H

#include "bridge.h"

struct qcbt_tracking {
    struct qcbt_bridge bridge;
    cbt_volume *volume;
    char *store_path;
    char *name;
    cbt_volume_options options;
    uint8_t stamp[CBT_STAMP_SIZE]; /* as the volume closed */
};

/* The names, the options and bridge.bs must be set. Call qcbt_tracking_end() even if it fails. */
int qcbt_tracking_begin(struct qcbt_tracking *tracking, Error **errp);

/* Closes the volume. `held` is the context whose lock the caller has, if any. */
void qcbt_tracking_stop(struct qcbt_tracking *tracking, AioContext *held);
/* After a stop, and then the closing of the child, which may have written to its files. */
void qcbt_tracking_restamp(struct qcbt_tracking *tracking, AioContext *held);
/* Gives up the store. */
void qcbt_tracking_end(struct qcbt_tracking *tracking, AioContext *held);

int coroutine_fn qcbt_tracking_resize(struct qcbt_tracking *tracking, int64_t size,
                                      struct qcbt_resize *how, Error **errp);

#endif
