/* Power cuts in a world that has been recorded. */
#ifndef TESTS_CRASH_CUTS_H
#define TESTS_CRASH_CUTS_H

#include "oracle.h"
#include "script.h"

/* Names what is being run in every later failure, with the command that replays it. */
__attribute__((format(printf, 1, 2))) void describe_run(const char *format, ...);

/*
 * Each of these closes the world and ends its recording, and then recovers and checks crash images
 * of it. Some images go on to more work, and some to a second cut during their recovery.
 */

/* At every position from `from` on: with SIM_DROP_ALL, DISKS_KEEP_ALL and `tries` seeds. */
void cut_everywhere(struct world *world, uint64_t from, unsigned tries);
/* At `count` random positions from `from` on. */
void cut_at_random(struct world *world, uint64_t from, unsigned count);
/* At one position, `count` times. */
void cut_at(struct world *world, uint64_t position, unsigned count);
/* At one position, and then at every position of the recovery and of `script` after it. */
void cut_during_recovery(struct world *world, uint64_t position, uint64_t seed, const char *script);

/* Makes a world with random settings, runs a random script in it, and cuts that `count` times. */
void cut_random_workload(uint64_t seed, unsigned writers, unsigned count);

/* The step of a loop over every I/O or allocation: 1, or more under CBT_TEST_QUICK. */
unsigned test_stride(void);

/* How many crash images this process has checked. */
uint64_t cuts_checked(void);

#endif
