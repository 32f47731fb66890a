/* Handles, limits and the small types that every topic shares. */
#ifndef LIBCBT_TYPES_H
#define LIBCBT_TYPES_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
#define CBT_BEGIN_DECLS extern "C" {
#define CBT_END_DECLS }
#else
#define CBT_BEGIN_DECLS
#define CBT_END_DECLS
#endif

#ifdef __GNUC__
#define CBT_API __attribute__((visibility("default")))
#else
#define CBT_API
#endif

CBT_BEGIN_DECLS

#define CBT_VERSION_MAJOR 1
#define CBT_VERSION_MINOR 1
#define CBT_VERSION_PATCH 0

/* Past a limit, a call returns CBT_E_LIMIT. */
#define CBT_NAME_MAX 255
#define CBT_BLOCK_SIZE_MIN 512U
#define CBT_BLOCK_SIZE_MAX (64U << 20)
#define CBT_BLOCKS_MAX (UINT64_C(1) << 38) /* in a volume */
#define CBT_CHECKPOINTS_MAX 100000U        /* live, in a volume */
#define CBT_VOLUMES_MAX 4096U              /* in a store */
#define CBT_REALM_DEPTH_MAX 32U
#define CBT_AREAS_MAX 255U            /* added to a store's pool */
#define CBT_ATTRIBUTE_MAX (64U << 10) /* bytes in a value */

#define CBT_RESERVED_PREFIX "cbt:"

typedef struct cbt_store cbt_store;
typedef struct cbt_volume cbt_volume;
typedef struct cbt_device cbt_device;

/* A random (version 4) UUID. All zero means "none". This struct never grows. */
typedef struct cbt_guid {
    uint8_t bytes[16];
} cbt_guid;

/* A range of bytes. This struct never grows. */
typedef struct cbt_extent {
    uint64_t offset;
    uint64_t length;
} cbt_extent;

/* Reports a long call's progress, on the caller's thread. Non-zero cancels: CBT_E_CANCELLED. */
typedef int (*cbt_progress_fn)(void *user, uint64_t done, uint64_t total);

#define CBT_GUID_TEXT_SIZE 37

/* The running library's version, as "1.1.0". Never fails or waits. */
CBT_API const char *cbt_version(void);

/* Writes the usual 8-4-4-4-12 form and a NUL. Never waits. */
CBT_API int cbt_guid_format(const cbt_guid *guid, char text[CBT_GUID_TEXT_SIZE]);

/* Reads that form, in either case. Never waits. */
CBT_API int cbt_guid_parse(const char *text, cbt_guid *guid);

CBT_END_DECLS

#endif
