#include "agent/commands/commands.h"

const struct command_group command_groups[] = {
    {"Stores", store_commands},
    {"Reports", report_commands},
    {NULL, changed_commands},
    {"Volumes", add_commands},
    {NULL, volume_commands},
    {"Checkpoints", checkpoint_commands},
    {NULL, hold_commands},
    {"Realms", realm_commands},
    {"Difference storage", pool_commands},
    {"Streams", stream_commands},
    {"Replication", replicate_commands},
    {NULL, serve_commands},
    {"Object storage and the transaction log", object_commands},
    {NULL, log_commands},
    {0},
};
