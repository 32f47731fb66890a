/*
 * The cover: the units of a volume that may be written without waiting, and how lately each was.
 * Calls that do not say otherwise need the lock of the intent that owns it.
 */
#ifndef CBT_TRACK_COVER_H
#define CBT_TRACK_COVER_H

#include "bitmap/tile.h"

#define COVER_UNITS_MAX (1U << 22)
#define COVER_PER_WORD 32U

/*
 * A write makes an open unit hot. Ageing takes it to cool and then to cold, which is also where a
 * guess starts. So a unit that has stayed cold has had no write begin in it.
 */
enum unit_state { UNIT_SHUT, UNIT_COLD, UNIT_COOL, UNIT_HOT };

struct cover {
    /*
     * Two bits a unit, sequentially consistent like the live map's bits. A writer marks its blocks
     * and then makes their unit hot; retiring reads the marks after the unit was last hot. So
     * either the mark is saved, or the writer finds the unit shut and covers it again.
     */
    _Atomic uint64_t *states;
    unsigned shift; /* blocks to units; it and `states` change only at a drained gate */

    uint64_t *logged; /* a bit for each unit that the log covers, or will at its next sync */
    uint64_t size;    /* how many those are */
    uint64_t units;
    uint64_t room; /* units that the mappings can hold */
    uint64_t hand; /* where the search for a victim goes on */
};

/* The shift for a volume of this shape. Needs no lock. */
unsigned cover_shift(uint64_t blocks, unsigned block_shift);

/* At a drained gate: makes room for a volume of up to this size, so that a reset cannot fail. */
int cover_reserve(struct cover *cover, uint64_t blocks, unsigned block_shift);
void cover_reset(struct cover *cover, uint64_t blocks, unsigned block_shift);
void cover_free(struct cover *cover);

static inline struct run cover_units(const struct cover *cover, struct run blocks)
{
    return (struct run){blocks.start >> cover->shift, units_for(blocks.end, cover->shift)};
}

/* The usual write's test, without the lock. It may say no for blocks that are covered. */
static inline bool cover_is_hot(const struct cover *cover, uint64_t first, uint64_t last)
{
    uint64_t unit = first >> cover->shift;
    return unit == last >> cover->shift &&
           (atomic_load(&cover->states[unit / COVER_PER_WORD]) >> unit % COVER_PER_WORD * 2 & 3) ==
               UNIT_HOT;
}

/* Without the lock: makes the open ones hot. True if that was all of them. */
bool cover_touch(struct cover *cover, struct run units);

/* How many are not logged, and how many were written lately. */
uint64_t cover_count_missing(const struct cover *cover, struct run units);
uint64_t cover_count_written(const struct cover *cover, struct run units);

/* The first stretch of them that is not logged, or an empty one. */
struct run cover_next_missing(const struct cover *cover, struct run units);

/* A unit is logged, opened once the log is synced, shut, and unlogged once its marks are safe. */
void cover_set_logged(struct cover *cover, struct run units, bool logged);
void cover_open(struct cover *cover, struct run units, enum unit_state state);

/* Shuts up to `most` neighbours that were not written lately. None if writers keep all hot. */
struct run cover_shut_victims(struct cover *cover, uint64_t most);

/* The first stretch of cold ones, or an empty one; and the same, but shutting it. */
struct run cover_next_cold(const struct cover *cover, struct run units);
struct run cover_shut_cold(struct cover *cover, struct run units);

/* How many units were hot, and in how many separate places. */
struct cover_heat {
    uint64_t units;
    uint64_t places;
};

enum cooling { COOL_HOT, COOL_ONE_STEP, COOL_FULLY };

struct cover_heat cover_cool(struct cover *cover, enum cooling how);

#endif
