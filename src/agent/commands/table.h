/* The commands that a store's owner runs. Parsing, help and the manual page all come from it. */
#ifndef CBT_AGENT_TABLE_H
#define CBT_AGENT_TABLE_H

#include "agent/run/command.h"

struct command_group {
    const char *title;              /* NULL continues the group before */
    const struct command *commands; /* ends with a nameless one */
};

/* Ends with one that has no commands. */
extern const struct command_group command_groups[];

const struct command *table_find(const struct command_group *groups, const char *name);

#endif
