/* Replication jobs: a sender and a receiver that talk over a two-way transport. */
#ifndef LIBCBT_REPLICA_H
#define LIBCBT_REPLICA_H

#include <libcbt/checkpoint.h>
#include <libcbt/stream.h>
#include <libcbt/transport.h>
#include <libcbt/volume.h>

CBT_BEGIN_DECLS

/*
 * The sender's calls wait for the transport and the receiver, and return the errors of cbt_send(),
 * of cbt_receive() and of the transport; cbt_error_is_retryable() tells whether running the call
 * again can help. They are durable on both sides. Several may follow each other on one transport.
 * Different jobs may run at once; run each job once at a time. Callbacks run on the caller's
 * thread.
 */

#define CBT_JOB_MAX 200 /* bytes in a job's name */

/* The job's name follows each of these. */
#define CBT_CURSOR_PREFIX CBT_RESERVED_PREFIX "cursor:" /* the sender's bookmark */
#define CBT_STEP_PREFIX CBT_RESERVED_PREFIX "step:"     /* the sender's holds during a step */
#define CBT_LAST_PREFIX CBT_RESERVED_PREFIX "last:"     /* the receiver's hold */

typedef struct cbt_serve_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    /*
     * Required. Gives the open volume that receives `source`, or a CBT_E_* code for the sender.
     * Only the name, size, block size and GUID of `source` are set. The sender may overwrite and
     * prune whatever this gives it.
     */
    int (*open)(void *user, const cbt_volume_info *source, cbt_volume **volume);
    /* Optional. Gives the volume back; one is out at a time. */
    void (*close)(void *user, cbt_volume *volume);
    void *user;
    /*
     * Optional. Called before a request takes the volume, for a receive of `job` or, with NULL, a
     * comparison. A session whose link has died keeps its volume until its transport fails, and
     * others get CBT_E_BUSY: this is the moment to break that transport and wait for its session.
     * A job runs once at a time, so an earlier session of the same job and source is a dead one.
     */
    int (*claiming)(void *user, cbt_volume *volume, const char *job);
    /*
     * Setting both lets clients read: list, fetch and restore. They learn the names of the store's
     * volumes, and read every checkpoint of those that the callback gives. `close` takes them back.
     * Nothing is written to them, and they may be in use.
     */
    cbt_store *store;
    int (*open_to_read)(void *user, const char *name, cbt_volume **volume);
} cbt_serve_options;

/*
 * Is the receiver until the sender hangs up. A request that fails is reported to the sender.
 * Sessions may run at once, each on its own thread. What it has reported as done is durable.
 * Errors: CBT_E_STREAM, CBT_E_VERSION, and the transport's. Waits: for the whole session.
 */
CBT_API int cbt_serve(cbt_transport *transport, const cbt_serve_options *options);

/*
 * A transport to a receiver in this process, which works on the sender's thread. Close it before
 * the receiving volumes; that saves the position of a broken receive, with a flush and a commit.
 * Never waits.
 */
CBT_API int cbt_transport_open_local(const cbt_serve_options *options, cbt_transport **transport);

/* Flags of cbt_job_options, beside CBT_COMPRESS and CBT_FORCE. */
#define CBT_VERIFY 0x4U /* compare the result with the source: CBT_E_MISMATCH if they differ */
#define CBT_REPAIR 0x8U /* compare, and rewrite what differs */

/* Why a step sent the whole disk, or compared it and sent what differed. */
enum {
    CBT_FULL_NONE = 0,      /* it did not */
    CBT_FULL_FIRST = 1,     /* the receiver had no checkpoint */
    CBT_FULL_NO_COMMON = 2, /* the two sides had no checkpoint in common */
    CBT_FULL_NO_BASE = 3,   /* the receiver could not go back to one, for lack of its data */
    CBT_FULL_RESUMED = 4,   /* an earlier run had begun one */
    CBT_FULL_UNTRACKED = 5  /* it had a base, but tracking was reset or lost since */
};

typedef struct cbt_step_report {
    uint32_t struct_size;
    uint32_t full_reason;
    const char *full_message; /* the reason in words, or NULL */
    const char *volume;
    const char *low; /* NULL for a full stream, or if nothing was sent */
    const cbt_stream_result *stream;
    uint64_t repaired_bytes;
    uint64_t matched_bytes; /* were in doubt, and were not sent since the receiver had them */
} cbt_step_report;

typedef struct cbt_job_options {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t keep; /* cbt_replicate*: how many of its checkpoints the receiver keeps; default all */
    uint32_t reserved;
    const char *target; /* the receiving volume's name; default the same. Not for realms. */
    /*
     * Called when the receiver holds the result and both ends are still protected; called again if
     * the step is. Non-zero leaves the step unfinished: CBT_E_CANCELLED.
     */
    int (*received)(void *user, const cbt_step_report *report);
    cbt_progress_fn progress;
    void *user;
    cbt_overwrite_fn overwriting; /* a receiver of release 1.0 cannot tell, and is not asked */
} cbt_job_options;

/*
 * Brings the checkpoint `high` to the receiver: holds both ends, transfers or resumes, has the
 * receiver hold the result, calls back, moves the job's cursor to `high`, and releases. After a
 * failure the holds stay, and calling it again converges. A NULL or empty `low` is the newest
 * checkpoint that both sides have, if any. Where tracking cannot tell what the receiver lacks, the
 * two compare checksums of the ranges in doubt, and only what differs is sent.
 * Errors: also CBT_E_AGAIN (the receiver lost `high` meanwhile), CBT_E_HELD (the cursor is held),
 * CBT_E_LIMIT (the job's name), those of the receiver's `open`, and with CBT_VERIFY or CBT_REPAIR
 * those of cbt_replica_verify().
 */
CBT_API int cbt_replica_step(cbt_volume *volume, const char *job, const char *low, const char *high,
                             cbt_transport *transport, const cbt_job_options *options);

/*
 * The whole loop: finishes the job's unfinished step, creates a checkpoint named after the job and
 * the time, steps to it, drops its data, deletes the job's older checkpoints here, and prunes them
 * on the receiver to `keep`. Held checkpoints stay. After CBT_E_NO_SPACE it still prunes.
 * Errors: those of cbt_replica_step() and cbt_checkpoint_create(); CBT_E_AGAIN also if the new
 * checkpoint lost its data.
 */
CBT_API int cbt_replicate(cbt_volume *volume, const char *job, cbt_transport *transport,
                          const cbt_job_options *options);

/*
 * The same with one checkpoint of a realm. `volumes` must include every volume below it
 * (CBT_E_NO_DEVICE); others are ignored. The receiver is pruned once it has them all.
 * A realm without volumes is CBT_E_NOT_FOUND.
 */
CBT_API int cbt_replicate_realm(cbt_store *store, const char *path, cbt_volume *const *volumes,
                                uint32_t count, const char *job, cbt_transport *transport,
                                const cbt_job_options *options);

/*
 * Retires a job on either side: releases its holds and deletes its cursor. Checkpoints stay.
 * Errors: CBT_E_HELD. Waits: control calls; commits. Durable.
 */
CBT_API int cbt_replica_forget(cbt_volume *volume, const char *job);

typedef struct cbt_compare_options {
    uint32_t struct_size;
    uint32_t flags;     /* CBT_REPAIR */
    const char *target; /* as in cbt_job_options */
    void (*differs)(void *user, const cbt_extent *range);
    cbt_progress_fn progress;
    void *user;
} cbt_compare_options;

typedef struct cbt_compare_result {
    uint32_t struct_size;
    uint32_t reserved;
    uint64_t compared_bytes;
    uint64_t skipped_bytes;   /* the source no longer has them */
    uint64_t differing_bytes; /* in whole ranges of 64 KiB, before any repair */
    uint64_t repaired_bytes;
    char id[CBT_NAME_MAX + 1]; /* the receiver's name for the checkpoint */
} cbt_compare_result;

/*
 * Compares checksums of the checkpoint `id` with the receiver's; a NULL or empty `id` is the last
 * one received. For that one the receiver's live disk is compared too, and CBT_REPAIR mends both.
 * Where `id` has no data here, what has not changed since is compared. `result` may be NULL.
 * Errors: CBT_E_MISMATCH (they differ, and `result` is set), CBT_E_NOT_FOUND, CBT_E_NO_DATA; for a
 * repair CBT_E_DIVERGED (it is not the last one) and CBT_E_HELD (by anything but one job).
 */
CBT_API int cbt_replica_verify(cbt_volume *volume, const char *id, cbt_transport *transport,
                               const cbt_compare_options *options, cbt_compare_result *result);

/*
 * Reading from a receiver. These calls also return CBT_E_PERMISSION if it does not allow that, and
 * CBT_E_UNSUPPORTED if it is of release 1.0. A local transport can list, but not fetch or restore.
 */

typedef int (*cbt_replica_fn)(void *user, const char *volume, const cbt_checkpoint_info *info);

/*
 * Visits the checkpoints that have all their data, oldest first, of one volume or with NULL of
 * each. Errors: CBT_E_NOT_FOUND.
 */
CBT_API int cbt_replica_list(cbt_transport *transport, const char *volume, cbt_replica_fn visit,
                             void *user);

typedef struct cbt_restore_options {
    uint32_t struct_size;
    uint32_t flags;      /* CBT_COMPRESS, CBT_FORCE */
    const char *replica; /* restoring one volume: its name on the receiver; default the same */
    /* Called when a volume has been restored. */
    void (*restored)(void *user, const char *volume, const cbt_stream_result *result);
    cbt_progress_fn progress;
    void *user;
} cbt_restore_options;

/*
 * Makes a device that serves no volume equal to a checkpoint; if `guid` is not NULL, only if that
 * has this GUID. Holes stay holes. After a failure the device may hold anything.
 * Errors: CBT_E_NOT_FOUND, CBT_E_MISMATCH, CBT_E_NO_DATA, CBT_E_UNSUPPORTED (the size differs, and
 * the device cannot resize), and the device's own. Waits: for the whole copy. Durable.
 */
CBT_API int cbt_replica_fetch(cbt_transport *transport, const char *volume, const char *id,
                              const cbt_guid *guid, cbt_device *device,
                              const cbt_restore_options *options);

/*
 * Makes each volume's disk equal to its replica's checkpoint `id`. It does not trust tracking:
 * every call compares the whole disk by checksum, and sends what differs. Several volumes need a
 * checkpoint that was taken of them together, as a realm's is; a NULL or empty `id` is the newest.
 * Nothing is written unless all the replicas have it; from then on each volume is unfinished until
 * it is restored. After a failure, call it again. The checkpoint stays here as a base, without
 * data; but data that it had here already is kept as it is, and neither compared nor mended.
 * Errors: CBT_E_NOT_FOUND, CBT_E_MISMATCH (the checkpoints `id` are of different moments),
 * CBT_E_DIVERGED (without CBT_FORCE: a volume that is not blank, its replica's source or restored
 * from it before, or one that is part way through a receive from elsewhere), and those of
 * cbt_receive(). Waits: for both sides to read the disk, holes aside. Durable.
 */
CBT_API int cbt_replica_restore(cbt_volume *const *volumes, uint32_t count, const char *id,
                                cbt_transport *transport, const cbt_restore_options *options);

CBT_END_DECLS

#endif
