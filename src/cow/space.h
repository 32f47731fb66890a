/* Allocates aligned slots of 512 bytes times a power of two, lowest first. Not thread-safe. */
#ifndef CBT_COW_SPACE_H
#define CBT_COW_SPACE_H

#include "base/util.h"

#include <libcbt/types.h>

#define SPACE_UNIT_SHIFT 9U
#define SPACE_SHIFT_MAX 26U

/* Zeroed, with `capacity` set, is empty. Memory follows the highest slot ever in use. */
struct space {
    uint64_t capacity;
    uint64_t used;
    struct array words; /* a bit for each unit */
    struct array stale; /* a byte for each word: something there was freed since the last trim */
    size_t hints[SPACE_SHIFT_MAX - SPACE_UNIT_SHIFT + 1]; /* no lower word has such a slot */
    size_t trim_from;
};

/* Makes it empty again. */
void space_clear(struct space *space);

/* CBT_E_NO_SPACE comes without a message. */
int space_take(struct space *space, unsigned shift, uint64_t *offset);

/* Takes a given slot. One that is misaligned or outside is CBT_E_CORRUPT, and so is one in use. */
int space_claim(struct space *space, unsigned shift, uint64_t offset);
void space_give(struct space *space, unsigned shift, uint64_t offset);

/* The end of the highest slot in use, rounded up. */
uint64_t space_extent(const struct space *space);

/* No slot has reached past this since the space was cleared. */
uint64_t space_high_water(const struct space *space);

/* Treats all free space as newly freed. */
void space_make_stale(struct space *space);

/* The next free range around something that was freed, or false. */
bool space_next_stale(struct space *space, cbt_extent *range);

#endif
