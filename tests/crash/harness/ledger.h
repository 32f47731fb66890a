/*
 * The model: a list of what a test asked of the library, and when each call began and returned.
 * From it follows what a crash at any moment must keep and what it may. It holds no pointers and
 * takes no locks, so it can lie in shared memory and be read after its writer was killed.
 *
 * Volumes are sparse. Writes fall in a few small windows, each astride a multiple of STRIDE so
 * that they meet the library's internal boundaries. A cell is a sector of a window, and its
 * contents are a tag: the write that filled it, or 0 for zeros.
 */
#ifndef TESTS_CRASH_LEDGER_H
#define TESTS_CRASH_LEDGER_H

#include "base/util.h"

#include <libcbt/cbt.h>
#include <stdatomic.h>
#include <stdio.h>

#define VOLUMES 2U
#define CELL UINT64_C(512)
#define WINDOW_CELLS 16U
#define WINDOW (WINDOW_CELLS * CELL)
#define WINDOWS 20U
#define CELLS (WINDOWS * WINDOW_CELLS)
#define STRIDE (4 * MIB)
#define CAPACITY ((WINDOWS + 1) * STRIDE)

#define FIRST_TAG 1U /* what a disk that does not start empty holds */
#define ENTRIES_MAX 4096U
#define MARKS_MAX 96U
#define SNAPSHOTS_MAX 64U

/* `tick` orders the test's own events, from 1; `position` is the simulator's. */
struct moment {
    _Atomic uint32_t tick;
    uint32_t position;
};

/* One call. One that began and is not done may or may not have taken effect. */
struct span {
    struct moment begin, end;
    bool ok;
};

struct image {
    uint64_t size;
    uint16_t tags[CELLS];
};

enum crash {
    NO_CRASH,
    KILLED,
    MAPS_LOST, /* killed, and the live maps cannot be used */
    POWER_CUT
};

enum entry_kind {
    WRITE, /* or zero or discard */
    FLUSH,
    MARK,
    RESIZE, /* from `offset` to `length` */
    RESET,
    ROLLBACK,
    VIEW_WRITE,
    RELEASE,
    LIMIT, /* to what changed since the checkpoint `offset` */
    SETTLE,
    CLOSE,
    OPEN,
    OBSERVE /* the disk was read after a crash or a failed call */
};

struct entry {
    struct span span;
    enum entry_kind kind;
    unsigned volumes; /* a bit for each */
    uint64_t offset, length;
    uint64_t commit_id; /* of a write's ticket */
    unsigned first_cell;
    uint16_t cells; /* from first_cell, a bit for each that took `tag` */
    uint16_t tag;
    bool fua;
    unsigned mark;     /* the checkpoint that it acts on */
    unsigned snapshot; /* OBSERVE */
    enum crash crash;  /* OBSERVE */
    bool blurs;        /* OBSERVE: diffs across it may be inexact */
};

/* A checkpoint. Its index gives its id and its order. */
struct mark {
    struct span create, drop, remove, hold, unhold;
    unsigned volumes;
    bool in_realm;
    uint32_t type;
    bool transient;
    uint64_t commit_id; /* 0 until it is known */
    cbt_guid guid;
};

/* As a mark: after every checkpoint. */
#define NOW MARKS_MAX

struct ledger {
    _Atomic uint32_t clock;
    _Atomic unsigned entry_count;
    unsigned mark_count, snapshot_count;
    struct span setup, area;
    struct image start[VOLUMES];
    struct mark marks[MARKS_MAX];
    struct image snapshots[SNAPSHOTS_MAX];
    struct entry entries[ENTRIES_MAX];
};

static inline bool began(const struct span *span)
{
    return span->begin.tick != 0;
}

static inline bool done(const struct span *span)
{
    return span->end.tick && span->ok;
}

/* Whether `first` had returned when `second` began. */
static inline bool precedes(const struct span *first, const struct span *second)
{
    return first->end.tick && first->end.tick < second->begin.tick;
}

static inline bool concerns(const struct entry *entry, unsigned volume)
{
    return began(&entry->span) && entry->volumes >> volume & 1;
}

static inline uint64_t cell_offset(unsigned cell)
{
    return (cell / WINDOW_CELLS + 1) * STRIDE - WINDOW / 2 + cell % WINDOW_CELLS * CELL;
}

struct mark_id {
    char text[12];
};

/* Empty for NOW. */
struct mark_id mark_id(unsigned mark);

void cell_fill(uint8_t *bytes, unsigned cell, uint16_t tag);
/* UINT16_MAX if nothing that was ever written to the cell looks like that. */
uint16_t cell_tag(const uint8_t *bytes, unsigned cell);

/* The ledger as it stood just before the simulator moved past `position`. */
void ledger_copy_until(struct ledger *copy, const struct ledger *ledger, uint64_t position);

enum side { BEFORE, AFTER, EITHER };

enum side ledger_side(const struct ledger *ledger, const struct entry *entry, unsigned mark);

/* Changes `image` as the entry does if it takes effect. */
void ledger_apply(const struct ledger *ledger, const struct entry *entry, unsigned volume,
                  struct image *image);
void ledger_image(const struct ledger *ledger, unsigned volume, unsigned mark, struct image *image);

void ledger_print(const struct ledger *ledger, FILE *out);

#endif
