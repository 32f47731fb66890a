/* What keeps a volume's copies in bounds: when they are loaded, spilled, merged and collected. */
#ifndef CBT_COW_UPKEEP_H
#define CBT_COW_UPKEEP_H

#include "cow/cow.h"

/* Reads the records of its segments, and claims their space. */
void cow_load_shelf(struct cow *cow, struct txn *txn);

/* Once every volume has its shelf: reads its other copies. Store format 1 can have any number. */
int cow_load_copies(struct cow *cow);

/* Does a bounded piece of it all. */
int cow_collect(struct cow *cow, bool *more);

/* For a writer with no claim: spills if background work has fallen too far behind. */
int cow_catch_up(struct cow *cow);

#endif
