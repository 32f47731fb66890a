/* Changed blocks between two checkpoints. */
#ifndef LIBCBT_CHANGED_H
#define LIBCBT_CHANGED_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/*
 * A diff runs from `low` to `high`, and covers the disk at its size at `high`. A NULL or empty
 * `high` is now. A NULL or empty `low` asks for everything that may be non-zero.
 *
 * Errors of the three queries: CBT_E_NOT_FOUND, CBT_E_RANGE, CBT_E_INVALID (light with non-light,
 * low newer than high, a count of 0), CBT_E_NO_DEVICE (an empty end), CBT_E_UNFINISHED (an import).
 * They wait for metadata reads, and with an empty low for the device; they never hold up a write.
 * No state is kept between calls, so each page of a diff up to now has its own "now".
 */

#define CBT_DIFF_NO_TEMPLATE 0x1U /* with an empty low: leave out what a template supplies */

typedef struct cbt_diff_options {
    uint32_t struct_size;
    uint32_t flags;
    uint64_t end; /* extents and bytes: stop at this offset; default the end of the disk */
} cbt_diff_options;

typedef struct cbt_diff_result {
    uint32_t struct_size;
    uint32_t exact; /* 0 if the diff may hold blocks that did not change */
    uint32_t block_size;
    uint32_t more; /* 1 if extents remain: ask again from next_offset */
    uint64_t volume_size;
    uint64_t count; /* extents in this answer, whatever its form */
    uint64_t bytes; /* changed bytes in this answer */
    uint64_t next_offset;
} cbt_diff_result;

/* Sorted, merged extents from `offset` on. One that straddles `offset` or the end is cut there. */
CBT_API int cbt_changed_extents(cbt_volume *volume, const char *low, const char *high,
                                uint64_t offset, cbt_extent *extents, uint32_t capacity,
                                const cbt_diff_options *options, cbt_diff_result *result);

/*
 * Fills (block_count + 7) / 8 bytes: bit i % 8 of byte i / 8 is block first_block + i, and spare
 * bits are zero. A block past the end gives CBT_E_RANGE.
 */
CBT_API int cbt_changed_bitmask(cbt_volume *volume, const char *low, const char *high,
                                uint64_t first_block, uint8_t *bits, uint64_t block_count,
                                const cbt_diff_options *options, cbt_diff_result *result);

/* Gives `count` and `bytes` for the whole diff. */
CBT_API int cbt_changed_bytes(cbt_volume *volume, const char *low, const char *high,
                              const cbt_diff_options *options, cbt_diff_result *result);

/*
 * Counts the extents as changed now. It preserves nothing: checkpoint data is right only if the
 * bytes there did not really change.
 * Errors: CBT_E_RANGE, CBT_E_NO_DEVICE. Waits: a control call; commits. Durable.
 */
CBT_API int cbt_changed_mark(cbt_volume *volume, const cbt_extent *extents, uint32_t count);

CBT_END_DECLS

#endif
