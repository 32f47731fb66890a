/*
 * Told to stop, nbdkit waits for its clients and fails their requests, which guests take for a
 * broken disk. So the plugin takes those signals first and hangs up, and clients can reconnect.
 */
#ifndef CBT_NBDKIT_STOPPING_H
#define CBT_NBDKIT_STOPPING_H

#include <stdbool.h>

/* Call it once nbdkit listens and catches signals, and before anything else listens. */
int stopping_watch(void);

/* Gives the signals back to nbdkit. */
void stopping_unwatch(void);

bool stopping_has_begun(void);

#endif
