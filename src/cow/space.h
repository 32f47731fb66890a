/* Allocates aligned slots of 512 bytes times a power of two, lowest first. Not thread-safe. */
#ifndef CBT_COW_SPACE_H
#define CBT_COW_SPACE_H

#include "base/util.h"

#include <libcbt/types.h>

#define SPACE_UNIT_SHIFT 9U
#define SPACE_SHIFT_MAX 26U

/*
 * Zeroed, with `capacity` set, is empty. It takes a bit for each slot in a stretch of 64 MiB that
 * is partly used, and next to nothing for one that is full or empty.
 */
struct space {
    uint64_t capacity;
    uint64_t used;
    uint64_t high_water; /* no slot has reached past this since the space was cleared */
    struct array groups;
    uint64_t hints[SPACE_SHIFT_MAX - SPACE_UNIT_SHIFT + 1]; /* no such slot is free below */
    uint64_t trim_from;
};

/* Makes it empty again. */
void space_clear(struct space *space);

/* CBT_E_NO_SPACE comes without a message. */
int space_take(struct space *space, unsigned shift, uint64_t *offset);

/* Takes `count` given slots. Any that is misaligned, outside or in use is CBT_E_CORRUPT. */
int space_claim(struct space *space, unsigned shift, uint64_t offset, uint64_t count);

/* Ignores what is not in use. For lack of memory, slots of a full stretch may stay taken. */
void space_give(struct space *space, unsigned shift, uint64_t offset, uint64_t count);

/* The end of the highest slot in use. */
uint64_t space_extent(const struct space *space);

/* Treats all free space as newly freed. */
void space_make_stale(struct space *space);

/* The next free range around something that was freed, or false. */
bool space_next_stale(struct space *space, cbt_extent *range);

#endif
