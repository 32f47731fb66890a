/* Checkpoints: their life cycle, data, views and history. */
#ifndef LIBCBT_CHECKPOINT_H
#define LIBCBT_CHECKPOINT_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

enum {
    CBT_CHECKPOINT_NORMAL = 0,  /* readable; changes are persisted */
    CBT_CHECKPOINT_NO_DATA = 1, /* not readable; changes are persisted */
    CBT_CHECKPOINT_LIGHT = 2    /* reads give the live disk; changes are kept in memory */
};

/* Flags of cbt_checkpoint_options. */
#define CBT_CHECKPOINT_TRANSIENT 0x1U /* copies are not synced: power loss may take the data */
#define CBT_CHECKPOINT_ASYNC 0x2U     /* return at once; CBT_EVENT_CREATED reports the result */

/* Flags of cbt_checkpoint_info, beside CBT_CHECKPOINT_TRANSIENT. */
#define CBT_CHECKPOINT_HAS_DATA 0x100U
#define CBT_CHECKPOINT_BOOKMARK 0x200U
#define CBT_CHECKPOINT_IN_REALM 0x400U /* created on a realm, and deleted there */
#define CBT_CHECKPOINT_PARTIAL 0x800U  /* some of its data was released */
#define CBT_CHECKPOINT_HELD 0x1000U

typedef struct cbt_checkpoint_options {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t type;
    uint32_t drain_timeout_ms; /* for open writes to end; default 5000 */
    uint64_t tag;              /* comes back in the event of an asynchronous create */
    uint32_t
        reserved[2]; /* since 1.1; without it, asynchronous creates keep one order in a store */
} cbt_checkpoint_options;

typedef struct cbt_checkpoint_info {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t type; /* as created */
    uint32_t reserved;
    uint64_t commit_id;
    uint64_t volume_size; /* at the cut; in a realm's list, the sum over its volumes */
    int64_t created_ns;   /* since the Unix epoch */
    cbt_guid guid;
    char id[CBT_NAME_MAX + 1];
} cbt_checkpoint_info;

typedef int (*cbt_checkpoint_fn)(void *user, const cbt_checkpoint_info *info);

/*
 * Closes the volume's gate until its open writes have ended, cuts, lets writes flow again, then
 * flushes the device and commits. Repeating a live id with its first type changes nothing: it stays
 * transient, or without data, if it is. A thread that has writes open must use
 * CBT_CHECKPOINT_ASYNC.
 *
 * With that flag the call only checks its arguments, and never waits. Background work runs the
 * creates of a volume in order, and each ends in one CBT_EVENT_CREATED, whose code is 0 or an error
 * below. The cut falls between the call and the event, and the checkpoint is durable at the event.
 *
 * Errors: CBT_E_EXISTS (another type, a bookmark, or a realm's), CBT_E_DELETED, CBT_E_LIMIT,
 * CBT_E_TIMEOUT, CBT_E_UNFINISHED, CBT_E_NO_DEVICE.
 * Waits: a control call; open writes, a flush and commits. Durable.
 */
CBT_API int cbt_checkpoint_create(cbt_volume *volume, const char *id,
                                  const cbt_checkpoint_options *options);

/*
 * Deletes a checkpoint or bookmark; if `guid` is not NULL, only if it has that GUID. An unknown id
 * succeeds. No other diff changes. Background work frees the space.
 * Errors: CBT_E_HELD, CBT_E_MISMATCH, CBT_E_UNFINISHED (a rollback needs it), CBT_E_IN_REALM.
 * Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_checkpoint_delete(cbt_volume *volume, const char *id, const cbt_guid *guid);

/*
 * Deletes the data and keeps the checkpoint as an end for diffs.
 * Errors: those of cbt_checkpoint_delete(), CBT_E_NOT_FOUND, CBT_E_INVALID (a light checkpoint).
 * Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_checkpoint_delete_data(cbt_volume *volume, const char *id);

/* Errors: CBT_E_NOT_FOUND. Waits: never for I/O. */
CBT_API int cbt_checkpoint_get_info(cbt_volume *volume, const char *id, cbt_checkpoint_info *info);

/* Visits live checkpoints and bookmarks, oldest first. Waits: never for I/O. */
CBT_API int cbt_checkpoint_list(cbt_volume *volume, cbt_checkpoint_fn visit, void *user);

/*
 * Reads the disk as it was at the cut. It never holds up a write, and one that races with deletion
 * gives the right bytes or an error. A light checkpoint reads as the live disk.
 * Errors: CBT_E_NOT_FOUND, CBT_E_NO_DATA, CBT_E_RELEASED, CBT_E_RANGE, CBT_E_NO_DEVICE.
 * Waits: reads of the device and the pool.
 */
CBT_API int cbt_checkpoint_read(cbt_volume *volume, const char *id, void *buffer, uint64_t length,
                                uint64_t offset);

#define CBT_VIEW_WRITABLE 0x1U

/*
 * Opens a view: a device that reads as the checkpoint. Close it before the volume. Writes to a
 * writable view go to the pool and last until it is closed; their blocks count, durably, as changed
 * both before and after the checkpoint. A full pool fails the view's write.
 * Errors: CBT_E_NOT_FOUND, CBT_E_NO_DATA, CBT_E_NO_DEVICE. Waits: never for I/O. Its reads are as
 * cbt_checkpoint_read(), and its first write to a block waits for a commit.
 */
CBT_API int cbt_checkpoint_open_view(cbt_volume *volume, const char *id, uint32_t flags,
                                     cbt_device **view);

/*
 * Gives up the whole blocks inside a range of the checkpoint's data, so that they are never copied.
 * Errors: CBT_E_NOT_FOUND, CBT_E_NO_DATA, CBT_E_RANGE, CBT_E_HELD, CBT_E_UNFINISHED.
 * Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_checkpoint_release_data(cbt_volume *volume, const char *id, uint64_t length,
                                        uint64_t offset);

/*
 * Gives up every block that did not change between the checkpoints `since` and `id`.
 * Errors, waits and durability: as cbt_checkpoint_release_data(), after the diff's own.
 */
CBT_API int cbt_checkpoint_limit_data(cbt_volume *volume, const char *id, const char *since);

typedef struct cbt_usage {
    uint32_t struct_size;
    uint32_t reserved;
    uint64_t pinned_bytes;    /* old data that the checkpoint keeps */
    uint64_t exclusive_bytes; /* the part of it that nothing else keeps */
} cbt_usage;

/*
 * The space that a checkpoint, and so any hold on its data, keeps. Zero without data.
 * Errors: CBT_E_NOT_FOUND, CBT_E_UNSUPPORTED (a versioned device that cannot tell).
 * Waits: a scan of the volume's index, or the device.
 */
CBT_API int cbt_checkpoint_get_usage(cbt_volume *volume, const char *id, cbt_usage *usage);

typedef struct cbt_rollback_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    cbt_progress_fn progress;
    void *user;
} cbt_rollback_options;

/*
 * Makes the live disk equal to the checkpoint by rewriting, with tracking, the blocks that changed
 * since. From its start to its success the volume is unfinished: live I/O and new checkpoints are
 * refused, also after a crash. Call it again to resume. A full pool fails the call and costs no
 * checkpoint its data. One volume can go back to a realm's checkpoint by itself.
 * Errors: CBT_E_NOT_FOUND, CBT_E_NO_DATA, CBT_E_RELEASED, CBT_E_TIMEOUT, CBT_E_CANCELLED,
 * CBT_E_BUSY (a rollback or receive is running), CBT_E_UNFINISHED (a receive), CBT_E_NO_DEVICE,
 * CBT_E_READ_ONLY, CBT_E_UNSUPPORTED (the size differs, and the device cannot resize),
 * CBT_E_FROZEN (likewise, on a frozen volume).
 * Waits: open writes, the whole copy, and a control call before and after that. Durable.
 */
CBT_API int cbt_checkpoint_rollback(cbt_volume *volume, const char *id,
                                    const cbt_rollback_options *options);

enum {
    CBT_HISTORY_CREATE = 1,
    CBT_HISTORY_DELETE_DATA = 2,
    CBT_HISTORY_DELETE = 3,
    CBT_HISTORY_DATA_LOST = 4
};

typedef struct cbt_history_entry {
    uint32_t struct_size;
    uint32_t action;
    uint32_t type;  /* the checkpoint's */
    int32_t reason; /* for CBT_HISTORY_DATA_LOST, a CBT_E_* code */
    uint64_t sequence;
    uint64_t commit_id;
    int64_t time_ns;
    cbt_guid guid;
    char id[CBT_NAME_MAX + 1];
} cbt_history_entry;

typedef int (*cbt_history_fn)(void *user, const cbt_history_entry *entry);

/* Visits the requests that changed something, oldest first. Waits: metadata reads. */
CBT_API int cbt_history_list(cbt_volume *volume, cbt_history_fn visit, void *user);

/*
 * Forgets entries older than `before_ns`, which frees the ids they deleted. Background work does
 * this by the store's retention. Waits: a control call; commits. Durable.
 */
CBT_API int cbt_history_prune(cbt_volume *volume, int64_t before_ns);

CBT_END_DECLS

#endif
