/* Commit ids and barriers: which old versions of a block must be kept. */
#ifndef LIBCBT_BARRIER_H
#define LIBCBT_BARRIER_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/*
 * A volume's snapshot context. A checkpoint holds exactly the writes whose commit id is at or below
 * its own, and one with data is a barrier at that id.
 */
typedef struct cbt_context {
    uint32_t struct_size;
    uint32_t barrier_count;
    uint64_t commit_id;       /* what writes carry now; above every barrier */
    const uint64_t *barriers; /* ascending, so the first is the lowest */
} cbt_context;

/*
 * Copies the volume's context; `context->barriers` then points at the caller's array. Between
 * cbt_write_begin() and cbt_write_end() the commit id is that write's.
 * Errors: CBT_E_RANGE if `capacity` is too small; barrier_count is set all the same.
 * Waits: never for I/O.
 */
CBT_API int cbt_volume_get_context(cbt_volume *volume, uint64_t *barriers, uint32_t capacity,
                                   cbt_context *context);

/*
 * 1 if no checkpoint, present or future, can see a version that was written at commit id `born` and
 * replaced at `died`; else 0. An old context errs towards keeping. Never fails or waits.
 */
CBT_API int cbt_context_is_garbage(const cbt_context *context, uint64_t born, uint64_t died);

/*
 * Takes a counted, in-memory barrier at the commit id of a checkpoint with data. While it stands,
 * that data and the views already open on it outlive the checkpoint's deletion, though not a
 * failure of the difference storage. It is not durable.
 * Errors: CBT_E_NO_DATA if no barrier stands at that id. Waits: never for I/O.
 */
CBT_API int cbt_barrier_acquire(cbt_volume *volume, uint64_t commit_id);

/* Gives one back. Errors: CBT_E_NOT_FOUND. Waits: never for I/O. */
CBT_API int cbt_barrier_release(cbt_volume *volume, uint64_t commit_id);

CBT_END_DECLS

#endif
