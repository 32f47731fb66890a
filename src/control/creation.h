/*
 * Creating a checkpoint, in stages, so that it can also be done without waiting. Under control; it
 * has its volumes' turns from its beginning to its end.
 */
#ifndef CBT_CONTROL_CREATION_H
#define CBT_CONTROL_CREATION_H

#include "live/cut.h"

/* A checkpoint that was first created elsewhere. */
struct transfer_checkpoint {
    const char *id;
    uint32_t type; /* normal or no-data */
    cbt_guid guid; /* none: a new one. A deleted id may come back under the GUID that it had. */
    int64_t created_ns; /* 0: now */
    bool has_size;      /* for an import: record `size`, and not the volume's */
    uint64_t size;
    const char *hold; /* or NULL */
    uint32_t hold_flags;
    bool finish;                /* clear the unfinished state */
    const cbt_guid *generation; /* or NULL; if the volume has another, CBT_E_AGAIN */
};

enum creation_stage {
    CREATION_NEW,
    CREATION_DRAINING,  /* the gates are closed */
    CREATION_CUT,       /* they are open again, and nothing is durable yet */
    CREATION_FINISHING, /* a thread is flushing and committing it */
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
    struct cut cut;

    /* See async.c. */
    struct creation *next;
    struct event_node *event;
};

/* Checks everything, and closes the gates; with `unattended`, nobody is going to wait for them. */
void creation_begin(struct creation *job, bool unattended);

/* Cuts if the open writes have ended, and fails past the deadline. With `wait`, one of the two. */
void creation_cut(struct creation *job, bool wait);

/* Opens the gates again and goes back to the start, unless it can be cut now. */
bool creation_retreat(struct creation *job);

/* Flushes and commits. */
void creation_finish(struct creation *job);

/* All the stages that are left. */
int creation_run(struct creation *job);

/* Whether the id is free for a new checkpoint or bookmark. */
int creation_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid);

#endif
