#include "agent/commands/table.h"

#include "agent/commands/commands.h"

const struct command_group command_groups[] = {
    {NULL, store_commands},
    {"Reports", report_commands},
    {NULL, status_commands},
    {NULL, changed_commands},
    {"Volumes", add_commands},
    {NULL, volume_commands},
    {"Checkpoints", checkpoint_commands},
    {NULL, hold_commands},
    {"Realms", realm_commands},
    {"Difference storage", pool_commands},
    {"Dirty bitmaps over NBD", publish_commands},
    {"Streams", stream_commands},
    {"Replication", replicate_commands},
    {NULL, serve_commands},
    {NULL, restore_commands},
    {"Object storage and the transaction log", object_commands},
    {NULL, log_commands},
    {0},
};

const struct command *table_find(const struct command_group *groups, const char *name)
{
    for (const struct command_group *group = groups; group->commands; group++)
        for (const struct command *command = group->commands; command->name; command++)
            if (!strcmp(command->name, name))
                return command;
    return NULL;
}
