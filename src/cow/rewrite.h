/*
 * The one step by which copies leave memory or move on the shelf: some are taken, the garbage among
 * them is freed, and the rest go to new segments, all by one commit. Spilling, merging and
 * collecting differ only in what they take. The caller holds `collecting`.
 */
#ifndef CBT_COW_REWRITE_H
#define CBT_COW_REWRITE_H

#include "cow/cow.h"

/* Takes nodes whose entries are folded. It sorts the list, and drops any that is in it twice. */
int rewrite_nodes(struct cow *cow, struct array *nodes);

/* Takes neighbours on the shelf. One that cannot be read is marked as damaged, with no error. */
int rewrite_segments(struct cow *cow, size_t first, size_t count);

/* Whether the barriers have changed since the segment was last rid of garbage. */
bool rewrite_is_due(struct cow *cow, const struct segment *segment);

#endif
