/*
 * An owner that takes commands, or will soon close the store, has a shared fcntl() lock on the
 * store's directory. That is apart from the library's flock(), and tells cbtctl whether to wait.
 */
#ifndef CBT_AGENT_PRESENCE_H
#define CBT_AGENT_PRESENCE_H

#include <stdbool.h>

/* The lock is only a courtesy, so these cannot fail. It also ends when the descriptor closes. */
void presence_announce(int directory);
void presence_retract(int directory);

bool presence_is_announced(const char *store);

#endif
