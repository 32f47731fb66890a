/* 'cbtctl listen': the agent as a server of its own. */
#ifndef CBTCTL_LISTEN_H
#define CBTCTL_LISTEN_H

#include "agent/run/command.h"

extern const struct command listen_commands[];

#endif
