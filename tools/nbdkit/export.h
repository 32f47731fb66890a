/* What one NBD connection is looking at. */
#ifndef CBT_NBDKIT_EXPORT_H
#define CBT_NBDKIT_EXPORT_H

#include "agent/host/export_names.h"
#include "agent/host/volumes.h"

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>
#include <pthread.h>

/* A device's answer: from `from` on, the first range that may be non-zero is `data`. */
struct allocation {
    uint64_t from, to; /* it answers for any offset in [from, to) */
    cbt_extent data;
};

/* Only `known` and `next` change while it is open, so reads and writes take no lock. */
struct export
{
    struct export *next; /* of those that are open */
    cbt_volume *handle;
    cbt_device *view; /* NULL: reads go to the live disk, unless there is `no_data` */
    bool no_data;
    bool writable;
    uint64_t size;
    struct volume *volume;
    uint64_t low_commit_id, high_commit_id; /* an id can come to mean another moment */
    struct export_name name;
    pthread_mutex_t lock;
    struct allocation known; /* under the lock; only for a checkpoint that cannot be written */
};

int export_open(struct host *host, const char *name, struct export **opened);
void export_close(struct export *export);

/* Closes those that are left. No request may be running. */
void export_close_all(void);

/* Fails if an end of the diff is no longer the checkpoint that was opened. */
int export_check_ends(const struct export *export);

int export_list(struct host *host, struct nbdkit_exports *exports);

#endif
