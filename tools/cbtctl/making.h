/* The commands that make a store, which no store's owner can run. */
#ifndef CBTCTL_MAKING_H
#define CBTCTL_MAKING_H

#include "agent/run/command.h"

extern const struct command making_commands[];

/* Whether a process that died of this signal did so by itself. */
bool signal_is_crash(int number);

#endif
