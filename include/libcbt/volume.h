/* Volumes: tracked disks. */
#ifndef LIBCBT_VOLUME_H
#define LIBCBT_VOLUME_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/* How a volume keeps checkpoint data. */
enum {
    CBT_MODE_DEFAULT = 0, /* as stored; if new, versioned where the device has read_at */
    CBT_MODE_COPY_ON_WRITE = 1,
    CBT_MODE_VERSIONED = 2,
    CBT_MODE_FROZEN = 3
};

/* Flags of cbt_volume_options. */
#define CBT_VOLUME_EXCLUSIVE 0x1U  /* it must be new */
#define CBT_VOLUME_EXISTING 0x2U   /* it must not be new */
#define CBT_VOLUME_EMPTY 0x4U      /* if new: the disk is all zeros, its template aside */
#define CBT_VOLUME_TRUST_DISK 0x8U /* if the stamp differs: the contents are as they were */
#define CBT_VOLUME_RESET 0x10U     /* if the stamp differs: do cbt_volume_reset() */
/* If the disk has only grown: open at the recorded size, for cbt_volume_resize() to follow. */
#define CBT_VOLUME_GROWN 0x20U

/* Flags of cbt_volume_info, beside CBT_VOLUME_EMPTY. */
#define CBT_VOLUME_OPEN 0x100U
#define CBT_VOLUME_FLUSH_FAILED 0x200U /* flushes and creates fail until the device is reopened */
#define CBT_VOLUME_WIDENED 0x400U      /* intent_bytes may be past power_loss_allowance for now */
#define CBT_VOLUME_ENDED_TWICE 0x800U  /* see cbt_ticket */

/* Sizes and mode are fixed when the volume is added; later, give zero or the same value. */
typedef struct cbt_volume_options {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t block_size; /* a power of two; default 4096 */
    uint32_t chunk_size; /* the unit of copy-on-write: a power of two, one block up to 64 MiB */
    uint32_t mode;
    uint32_t reserved;
} cbt_volume_options;

/*
 * Opens a volume on `device`, adding it to the root realm if it is new. With a NULL device an
 * existing volume opens for what needs no disk: lists, holds, deletes and diffs between
 * checkpoints. The volume takes its own reference to the device.
 * Errors: CBT_E_STAMP (another disk, or its stamp or size has changed), CBT_E_BUSY (the volume is
 * open, or the device serves another or an area), CBT_E_EXISTS, CBT_E_NOT_FOUND, CBT_E_MISMATCH,
 * CBT_E_LIMIT, CBT_E_UNSUPPORTED (a versioned volume needs read_at). Waits: a control call; the
 * device's stamp, and one commit. Durable.
 */
CBT_API int cbt_volume_open(cbt_store *store, const char *name, cbt_device *device,
                            const cbt_volume_options *options, cbt_volume **volume);

/*
 * Flushes the device, persists the changes and saves the stamp; NULL is ignored. After CBT_E_BUSY
 * (a write, view, barrier or asynchronous create is open) or CBT_E_FORKED nothing has changed.
 * After any other error the handle is gone, and tracking is kept as after a crash.
 * Waits: a control call; a flush and commits. Durable.
 */
CBT_API int cbt_volume_close(cbt_volume *volume);

/*
 * Forgets a closed volume with its checkpoints, history and attributes. The disk is untouched.
 * An unknown name succeeds.
 * Errors: CBT_E_BUSY, CBT_E_HELD. Waits: a control call; commits. Durable.
 */
CBT_API int cbt_volume_remove(cbt_store *store, const char *name);

enum {
    CBT_UNFINISHED_NONE = 0,
    CBT_UNFINISHED_ROLLBACK = 1,
    CBT_UNFINISHED_RECEIVE = 2,
    CBT_UNFINISHED_IMPORT = 3
};

/* Counters start at zero at each open of the store. */
typedef struct cbt_volume_info {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t block_size;
    uint32_t chunk_size;
    uint32_t mode;
    uint32_t unfinished;
    uint64_t size;
    cbt_guid guid;       /* fixed for life */
    cbt_guid generation; /* changes when tracking is reset */
    uint64_t checkpoints;
    uint64_t commit_id;      /* what writes carry now */
    uint64_t lowest_barrier; /* 0 if there is none */
    uint64_t writes;
    uint64_t open_writes;
    uint64_t intent_bytes;  /* what a power loss could add to the open diff */
    uint64_t copied_bytes;  /* written to the pool */
    uint64_t pool_bytes;    /* held in the pool now */
    uint64_t last_pause_ns; /* how long the last cut kept the gate closed */
    char name[CBT_NAME_MAX + 1];
    uint64_t power_loss_limit; /* as it was set, or 0 */
    uint64_t
        power_loss_allowance; /* the limit or, without one, 1% of the size and at least 2 GiB */
    uint64_t intent_waits;    /* writes that waited for the intent log */
    uint64_t intent_wait_ns;  /* how long their threads waited in all */
} cbt_volume_info;

typedef int (*cbt_volume_fn)(void *user, const cbt_volume_info *info);

/* Waits: never for I/O. */
CBT_API int cbt_volume_get_info(cbt_volume *volume, cbt_volume_info *info);

/* Visits every volume, open or not, in name order. Waits: never for I/O. */
CBT_API int cbt_volume_list(cbt_store *store, cbt_volume_fn visit, void *user);

/*
 * Resizes the device and marks the range gained or lost; checkpoints keep their own size and data.
 * A device that cannot resize must already have grown to `size`.
 * Errors: CBT_E_LIMIT, CBT_E_UNSUPPORTED, CBT_E_FROZEN, CBT_E_TIMEOUT, CBT_E_UNFINISHED,
 * CBT_E_NO_DEVICE, CBT_E_READ_ONLY.
 * Waits: a control call; open writes, for up to 5 s, and new ones wait for it. Durable.
 */
CBT_API int cbt_volume_resize(cbt_volume *volume, uint64_t size);

/*
 * Limits what a power loss can add to the diffs of a volume, open or not, under any load: writes
 * wait instead. It holds from the return on. With 0 the volume has the usual allowance, which is
 * exceeded while its writers would otherwise spend most of their time waiting.
 * Errors: CBT_E_NOT_FOUND, CBT_E_LIMIT (too small; the message gives the least).
 * Waits: a control call; commits. Durable.
 */
CBT_API int cbt_volume_set_power_loss_limit(cbt_store *store, const char *name, uint64_t limit);

/*
 * For a disk that was written behind the library's back. Starts a new generation: every diff across
 * this moment, light ones too, is the whole disk, flagged inexact, and checkpoints lose their data
 * unless the volume is versioned. Holds do not prevent that. Waits: a control call; one commit.
 * Durable.
 */
CBT_API int cbt_volume_reset(cbt_volume *volume);

/*
 * Gives up an unfinished rollback or receive that cannot be completed, and takes the half-written
 * disk as it is. Tracking stays right.
 * Errors: CBT_E_BUSY (it is running), CBT_E_UNFINISHED (an import cannot be accepted).
 * Waits: a control call; one commit. Durable.
 */
CBT_API int cbt_volume_accept_unfinished(cbt_volume *volume);

/*
 * The smallest block size, from 4 KiB up, at which a fully changed disk of `size` bytes is tracked
 * within `memory` bytes. Errors: CBT_E_LIMIT. Never waits.
 */
CBT_API int cbt_suggest_block_size(uint64_t size, uint64_t memory, uint32_t *block_size);

CBT_END_DECLS

#endif
