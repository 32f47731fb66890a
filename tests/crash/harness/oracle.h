/* Holds a store to its ledger. Every function fails the test on a broken promise. */
#ifndef TESTS_CRASH_ORACLE_H
#define TESTS_CRASH_ORACLE_H

#include "world.h"

/*
 * Opens a closed or crashed world and checks everything. Calls that were in doubt are entered as
 * they turned out, and a rollback is finished, so that the world can go on.
 */
void oracle_recover(struct world *world, enum crash crash);

/* Checks the checkpoints, their data and every diff of an open world. */
void oracle_check(struct world *world);

/* Deletes every checkpoint; then no space may be left in use. */
void oracle_check_no_leak(struct world *world);

/* For the oracle's own files: the diffs among these checkpoints, which exist, and up to now. */
void oracle_check_diffs(struct world *world, unsigned volume, const unsigned *marks,
                        const struct image *images, unsigned count);

/* The same: whether each cell of `disk` holds something that this crash could have left there. */
bool oracle_disk_is_possible(const struct world *world, unsigned volume, const struct image *disk,
                             enum crash crash, bool rolling_back);

#endif
