/*
 * Workloads. A script is a string of steps, each a letter with an optional count before it; the
 * world's random numbers choose the volume, range and checkpoint.
 *
 *   w write      W write with FUA   b write with a ticket  y write with CBT_NOWAIT
 *   z zero       x discard          f flush                k mark by hand
 *   g grow       s shrink           R reset                B roll back
 *   c normal     t transient        n no-data              l light             a asynchronous
 *   r on the realm                  T transient, on the realm
 *   d delete     D delete data      h hold                 H release a hold
 *   e release a range               i limit to a diff      v write in a view   A add the area
 *   m one piece of background work  M all of it            o reopen a volume   O reopen the store
 */
#ifndef TESTS_CRASH_SCRIPT_H
#define TESTS_CRASH_SCRIPT_H

#include "world.h"

/* Opens the world if it is closed. It stops early if a fault keeps the store from opening. */
void script_run(struct world *world, const char *script);

/* Runs it in a child, which is then killed. The world must be closed, and recording. */
void script_run_killed(struct world *world, const char *script);

/* Runs `steps` steps drawn from the letters of `choices`, while `writers` threads write. */
void script_run_random(struct world *world, const char *choices, unsigned steps, unsigned writers);

/* Every step, and those that can run beside writers, each as often as it should be drawn. */
extern const char all_steps[], concurrent_steps[];

/* Random settings; `threads` allows CBT_STORE_THREADS. */
struct config random_config(struct rng *rng, bool threads);

/* Finishes a rollback that a crash or a fault interrupted. */
void script_resume_rollback(struct world *world);

#endif
