/* Creating a checkpoint, in stages, so that it can also be done without waiting. Under control. */
#ifndef CBT_CORE_CREATE_H
#define CBT_CORE_CREATE_H

#include "core/volume.h"

enum creation_stage {
    CREATION_NEW,
    CREATION_DRAINING, /* the gates are closed */
    CREATION_CUT,      /* they are open again, and nothing is durable yet */
    CREATION_DONE
};

struct creation {
    cbt_store *store;
    cbt_volume *volume; /* or NULL, for a realm */
    const char *path;
    const char *id;
    cbt_checkpoint_options options;
    const struct transfer_checkpoint *origin; /* or NULL */

    enum creation_stage stage;
    int rc; /* once it is done */
    struct array members;
    uint64_t deadline;
    uint64_t closed_at;
    uint64_t drained_ns; /* how long the gates were closed before it last stepped aside */

    /* See async.c. */
    struct creation *next;
    struct event_node *event;
};

/* Checks everything, and closes the gates; with `unattended`, nobody is going to wait for them. */
void creation_begin(struct creation *job, bool unattended);

/* Cuts if the open writes have ended, and fails past the deadline. With `wait`, one of the two. */
void creation_cut(struct creation *job, bool wait);

/* Opens the gates again, and goes back to the start. */
void creation_retreat(struct creation *job);

/* Flushes and commits. */
void creation_finish(struct creation *job);

/* All the stages that are left. */
int creation_run(struct creation *job);

/* Whether the id is free for a new checkpoint or bookmark. */
int creation_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid);

#endif
