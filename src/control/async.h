/*
 * Asynchronous creates, in order where they share a volume. Nobody may wait for open writes on
 * their behalf, so one can stand between stages; a control call on its volumes deals with it first.
 */
#ifndef CBT_CONTROL_ASYNC_H
#define CBT_CONTROL_ASYNC_H

#include "control/creation.h"

/* Queues a copy of a new creation. */
int async_submit(const struct creation *request);

/*
 * The rest are under control. This begins and cuts those that it can, and says whether some are
 * left to finish. Returns the first deadline of one whose gates stay closed.
 */
uint64_t async_advance(cbt_store *store, bool *unfinished);

/* Flushes and commits one that has been cut. False if there is none. */
bool async_finish(cbt_store *store);

/* Unwinds or finishes a creation that nobody is running. False for any other, or NULL. */
bool async_step_aside(struct creation *job);

void async_discard(cbt_store *store);

#endif
