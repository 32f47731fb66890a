/* Stores: opening, background work, counters, checking and attributes. */
#ifndef LIBCBT_STORE_H
#define LIBCBT_STORE_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

#define CBT_STORE_CREATE 0x1U    /* create the directory and the store if they are missing */
#define CBT_STORE_EXCLUSIVE 0x2U /* with CREATE: fail if the store exists */
#define CBT_STORE_THREADS 0x4U   /* the library runs background work on threads of its own */

typedef struct cbt_store_options {
    uint32_t struct_size;
    uint32_t flags;
    /*
     * Holds the live maps; it should be a tmpfs, and the same at every open. The default is where
     * the symbolic link "runtime" in the store leads, or without one /dev/shm.
     */
    const char *runtime_dir;
    uint64_t metadata_limit;      /* bytes; default 64 GiB */
    uint32_t history_retention_s; /* default 7 days */
    uint32_t settle_ms;           /* a volume settles after this long unwritten; default 15000 */
    /*
     * Since 1.1. The most threads that may wait for devices at once; default 64. Without
     * CBT_STORE_THREADS, how many call cbt_store_maintain(); by default those that have.
     */
    uint32_t workers;
    uint32_t reserved;
    /* Each of the store's threads calls this first, to be placed. It must not call the library. */
    void (*thread_started)(void *user, const char *name);
    void *user;
} cbt_store_options;

/*
 * Opens the store in the directory `path` for this process alone, and recovers it if need be.
 * Errors: CBT_E_NOT_FOUND, CBT_E_EXISTS, CBT_E_BUSY (it is open, on any host),
 * CBT_E_PERMISSION, CBT_E_VERSION, CBT_E_LIMIT (no descriptors).
 * Waits: reads all metadata; syncs and commits. Creation and recovery are durable.
 */
CBT_API int cbt_store_open(const char *path, const cbt_store_options *options, cbt_store **store);

/*
 * The same for a host that has only descriptors, which may have O_PATH. `runtime_directory` stands
 * for the option runtime_dir, or is -1. The store keeps none of the two. Without /proc, this starts
 * a thread and joins it. Since 1.1.
 */
CBT_API int cbt_store_open_fd(int directory, int runtime_directory,
                              const cbt_store_options *options, cbt_store **store);

/*
 * Seals and closes the store; NULL is ignored. After CBT_E_BUSY (a volume is open) or CBT_E_FORKED
 * nothing has changed. After any other error the handle is gone and the next open recovers. Events
 * that were not taken, and asynchronous creates that have not begun, are dropped.
 * Waits: reads all metadata; syncs, commits, and I/O that is stalled in an area. Durable.
 */
CBT_API int cbt_store_close(cbt_store *store);

/*
 * The way back from a store that no longer opens: renames its files to *.damaged and leaves an
 * empty store. Volumes must be added again, and their next backups are full. Disks are untouched.
 * Errors: CBT_E_NOT_FOUND, CBT_E_BUSY, CBT_E_VERSION. Waits: syncs and commits. Durable.
 */
CBT_API int cbt_store_rebuild(const char *path);

#define CBT_MAINTAIN_ALL 0x1U /* finish all work now, and settle every volume, idle or not */

/*
 * Does one bounded piece of background work: what CBT_NOWAIT writes and asynchronous creates wait
 * for, settling, collection and pruning. Without CBT_STORE_THREADS, call it on CBT_EVENT_WORK and
 * again after *wait_ms (which may be NULL); 0 means that more is ready. Work that fails is tried
 * again later, and *wait_ms is set all the same.
 * Waits: a few syncs, and the devices' reads and flushes, but never for open writes, so an event
 * loop may call it. Calls from several threads overlap their waits for devices.
 * With CBT_MAINTAIN_ALL it is a control call.
 */
CBT_API int cbt_store_maintain(cbt_store *store, uint32_t flags, uint32_t *wait_ms);

enum {
    CBT_RECOVERY_NONE = 0,      /* the store had been closed */
    CBT_RECOVERY_EXACT = 1,     /* from the live maps of a killed process */
    CBT_RECOVERY_POWER_LOSS = 2 /* from the intent log */
};

/* Flags of cbt_store_stats. */
#define CBT_STATS_NO_SHARED_MEMORY 0x1U /* a kill would now be recovered as a power loss */
#define CBT_STATS_INTENT_LOST 0x2U      /* a power loss would now mark open volumes all changed */
#define CBT_STATS_METADATA_FAILED 0x4U  /* nothing commits until the store is opened again */
#define CBT_STATS_WIDENED 0x8U /* some volume has CBT_VOLUME_WIDENED; no event tells of it */
/*
 * The store's file system is full, as of the last background work or cbt_pool_get_stats(). A
 * reserve lets the store open and delete; creating checkpoints fails once half of that is used.
 */
#define CBT_STATS_NO_SPACE 0x10U
#define CBT_STATS_COMMIT_FAILED 0x20U /* the last commit failed; no event tells of it */

/* Counters start at zero at each open. */
typedef struct cbt_store_stats {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t recovery;
    uint32_t volumes;
    cbt_guid guid;
    uint64_t commit_id;
    uint64_t metadata_commits;
    uint64_t metadata_bytes;
    uint64_t bitmap_bytes_written; /* change sets and intent */
    uint64_t live_map_bytes;
    uint64_t checkpoints_lost; /* counted on each volume */
    uint64_t intent_syncs;
} cbt_store_stats;

/* Waits: never for I/O. */
CBT_API int cbt_store_get_stats(cbt_store *store, cbt_store_stats *stats);

/*
 * A descriptor of the store's directory, and the runtime directory in use. Both are the store's
 * and last until it closes: do not close or flock() the descriptor. Never waits.
 */
CBT_API int cbt_store_get_directories(cbt_store *store, int *directory, const char **runtime_dir);

typedef struct cbt_verify_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    cbt_progress_fn progress;
    void (*problem)(void *user, const char *message); /* called for each fault found */
    void *user;
} cbt_verify_options;

/*
 * Checks every record, and every preserved chunk in an attached area. It changes nothing, and
 * writes go on meanwhile. Errors: CBT_E_CORRUPT, CBT_E_CANCELLED. Waits: reads all of that.
 */
CBT_API int cbt_store_verify(cbt_store *store, const cbt_verify_options *options);

/*
 * Attributes are the host's own small values, such as an image's path. They belong to the named
 * volume, open or not, or with a NULL `volume` to the store.
 */

/*
 * Sets one, or removes it if `value` is NULL.
 * Errors: CBT_E_NOT_FOUND, CBT_E_LIMIT. Waits: one commit. Durable.
 */
CBT_API int cbt_attribute_set(cbt_store *store, const char *volume, const char *key,
                              const void *value, size_t length);

/* Errors: CBT_E_NOT_FOUND, CBT_E_RANGE (*length is set all the same). Waits: a metadata read. */
CBT_API int cbt_attribute_get(cbt_store *store, const char *volume, const char *key, void *value,
                              size_t capacity, size_t *length);

typedef int (*cbt_attribute_fn)(void *user, const char *key, const void *value, size_t length);

/* Visits them in key order. Errors: CBT_E_NOT_FOUND. Waits: metadata reads. */
CBT_API int cbt_attribute_list(cbt_store *store, const char *volume, cbt_attribute_fn visit,
                               void *user);

CBT_END_DECLS

#endif
