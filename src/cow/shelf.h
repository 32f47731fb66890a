/*
 * A volume's segments at one moment. A shelf never changes, so it is read with no lock; NULL is an
 * empty one.
 *
 * Keys form a tree of aligned ranges, each a quarter of the one above. A segment belongs to the
 * smallest range that holds its keys. When four share a range they are merged, and the result is
 * cut into its quarters. So a look-up meets at most three on each level of the tree, each copy is
 * rewritten once a level, and copies that were made in order are never rewritten at all.
 */
#ifndef CBT_COW_SHELF_H
#define CBT_COW_SHELF_H

#include "cow/segment.h"

#define SHELF_CROWD 4U
#define SHELF_SPAN_STEP 2U /* bits of the key from one level to the next */

struct shelf {
    atomic_uint references;
    struct array segments; /* by the span of their range, and then by key */
    uint64_t newest_death;
    uint16_t levels;
    bool all_filtered;
};

static inline size_t shelf_count(const struct shelf *shelf)
{
    return shelf ? shelf->segments.count : 0;
}

static inline struct segment *shelf_at(const struct shelf *shelf, size_t index)
{
    return pointer_at(&shelf->segments, index);
}

/* The smallest range that holds these keys has 2^span of them. */
unsigned shelf_span(struct bounds keys);

/* Like `old`, without some segments and with others. It takes its own references. */
int shelf_make(const struct shelf *old, const struct array *removed, const struct array *added,
               struct shelf **shelf);
struct shelf *shelf_retain(struct shelf *shelf);
void shelf_release(struct shelf *shelf);

/* Where the first SHELF_CROWD segments start that should be merged; the count if there are none. */
size_t shelf_find_crowd(const struct shelf *shelf);

struct shelf_query {
    struct run chunks;
    uint64_t after;  /* only copies that died after this */
    unsigned levels; /* a bit for each that is wanted */
    unsigned likely; /* those of them that the filter does not rule out */
};

/* Visits the copies that cover any of the chunks, in no order. */
int shelf_scan(const struct shelf *shelf, const struct shelf_query *query, copy_fn visit,
               void *user);

#endif
