/* One receive, from the stream's head to its checkpoint. */
#ifndef CBT_REPLICA_INTAKE_H
#define CBT_REPLICA_INTAKE_H

#include "replica/streams/admit.h"

/* Beside the flags of admit(): pieces come in any order, with gaps, and nothing can resume. */
#define RECEIVE_UNORDERED 0x200U

/* No pieces follow, so the volume must have the checkpoint: else CBT_E_AGAIN. */
#define RECEIVE_NOTHING 0x400U

/*
 * A forced full stream onto a disk that may differ from what tracking says, so none of it is passed
 * over. The sender keeps the data, so the checkpoint gets none: it would only fill the pool.
 */
#define RECEIVE_RESTORE 0x800U

/* The caller sets the first six fields of a zeroed intake. */
struct intake {
    struct stream_head head;
    uint32_t flags;
    char hold[NAME_SIZE]; /* for the result; may be empty */
    cbt_progress_fn progress;
    cbt_overwrite_fn overwriting;
    void *user;

    bool present; /* the volume had the checkpoint, so pieces are not applied */
    bool past;    /* and its disk is at a later one, so they cannot be compared either */
    struct target target;
    uint64_t position;
    uint64_t unsaved_bytes;
};

int intake_begin(struct intake *intake, cbt_volume *volume);
int intake_apply(struct intake *intake, const struct piece *piece);
/* Below `position` the disk is right, though no piece may have said so; `compared` bytes were read.
 */
int intake_skip(struct intake *intake, uint64_t position, uint64_t compared);
int intake_finish(struct intake *intake);

/* Ends it at any stage, saving how far it came. It keeps the thread's error message. */
void intake_end(struct intake *intake);

int intake_abandon(cbt_volume *volume, cbt_progress_fn progress, void *user);

#endif
