/* All of cbtctl's commands, and their help. */
#ifndef CBTCTL_HELP_H
#define CBTCTL_HELP_H

#include "agent/commands/table.h"

/* cbtctl's own commands and then the agent's. The last group has no commands. */
const struct command_group *help_group(size_t index);
const struct command *help_find(const char *name);

void help_overview(FILE *out);
void help_usage(FILE *out, const struct command *command);
void help_command(FILE *out, const struct command *command);

#endif
