/*
 * Asynchronous creates, one at a time and in order. Nobody may wait for open writes on their
 * behalf, so one can stand between stages with the control lock free; whoever takes that lock next
 * deals with it first.
 */
#ifndef CBT_CONTROL_ASYNC_H
#define CBT_CONTROL_ASYNC_H

#include "control/creation.h"

/* Queues a copy of a new creation. */
int async_submit(const struct creation *request);

/*
 * Under control: takes the first one as far as it can go. Returns when to come back: 0 if more is
 * ready, NO_DEADLINE if none is queued, or else the deadline of one whose gates stay closed.
 */
uint64_t async_advance(cbt_store *store);

/* Under control: finishes or unwinds one that is part way. */
void async_step_aside(cbt_store *store);

void async_discard(cbt_store *store);

#endif
