/* The pool: difference storage that all of a store's volumes share. */
#ifndef LIBCBT_POOL_H
#define LIBCBT_POOL_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

typedef struct cbt_pool_settings {
    uint32_t struct_size;
    /*
     * How long a write waits for an added area, or for another write's copy or sync; default 30000.
     * Without CBT_STORE_THREADS, a write that has called the stalled device goes on waiting for it.
     */
    uint32_t stall_timeout_ms;
    uint64_t file_limit; /* bytes of chunks in the store's own file; default none; 1 disables it */
    /*
     * CBT_EVENT_LOW_SPACE comes when less than this is free. The default is a quarter of the
     * capacity, or 1 GiB while the file has no limit.
     */
    uint64_t low_space;
} cbt_pool_settings;

/*
 * Replaces the stored settings. A limit below what is in use stops growth and drops nothing.
 * Waits: one commit. Durable.
 */
CBT_API int cbt_pool_set_settings(cbt_store *store, const cbt_pool_settings *settings);

/* As they were set, with zero for a default. Waits: at most for a hole to be punched. */
CBT_API int cbt_pool_get_settings(cbt_store *store, cbt_pool_settings *settings);

typedef struct cbt_pool_stats {
    uint32_t struct_size;
    uint32_t areas;
    uint64_t used_bytes;
    uint64_t free_bytes; /* in attached areas, and under the file's limit on its file system */
    uint64_t copied_bytes;
    uint64_t syncs;
} cbt_pool_stats;

/* Waits: a statvfs(). */
CBT_API int cbt_pool_get_stats(cbt_store *store, cbt_pool_stats *stats);

/*
 * Gives the pool a range of a device (a `length` of 0 is all the rest), whose contents are lost.
 * The store remembers the area, but not the device: repeat the call after each open. Until then,
 * reading a chunk kept there gives CBT_E_NO_DEVICE.
 * Errors: CBT_E_RANGE, CBT_E_LIMIT, CBT_E_READ_ONLY, CBT_E_BUSY (it overlaps a volume or an area),
 * CBT_E_MISMATCH (not the device or range of that name).
 * Waits: a flush and one commit. Durable.
 */
CBT_API int cbt_pool_add_area(cbt_store *store, const char *name, cbt_device *device,
                              uint64_t length, uint64_t offset);

/*
 * Forgets an area that holds no chunks. An unknown name succeeds.
 * Errors: CBT_E_BUSY. Waits: one commit, and I/O that is stalled in it. Durable.
 */
CBT_API int cbt_pool_remove_area(cbt_store *store, const char *name);

#define CBT_AREA_ATTACHED 0x1U
#define CBT_AREA_FAILED 0x2U /* it takes no new chunks until the store is opened again */

typedef struct cbt_area_info {
    uint32_t struct_size;
    uint32_t flags;
    uint64_t offset;
    uint64_t length;
    uint64_t used_bytes;
    char name[CBT_NAME_MAX + 1];
} cbt_area_info;

typedef int (*cbt_area_fn)(void *user, const cbt_area_info *info);

/* Visits the added areas. Waits: at most for a hole to be punched. */
CBT_API int cbt_pool_list_areas(cbt_store *store, cbt_area_fn visit, void *user);

CBT_END_DECLS

#endif
