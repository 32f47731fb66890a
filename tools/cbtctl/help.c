#include "help.h"

#include "listen.h"
#include "making.h"

enum { PAGE_WIDTH = 80 };

static const struct command_group own_groups[] = {
    {"Stores", making_commands}, {NULL, listen_commands}, {0}};

const struct command_group *help_group(size_t index)
{
    size_t own = COUNT_OF(own_groups) - 1;
    return index < own ? &own_groups[index] : &command_groups[index - own];
}

const struct command *help_find(const char *name)
{
    const struct command *own = table_find(own_groups, name);
    return own ? own : table_find(command_groups, name);
}

static void print_wrapped(FILE *out, int indent, const char *text)
{
    while (*text) {
        size_t length = strlen(text);
        size_t room = (size_t)(PAGE_WIDTH - indent);
        const char *space = length > room ? memrchr(text, ' ', room + 1) : NULL;
        if (space)
            length = (size_t)(space - text);
        fprintf(out, "%*s%.*s\n", indent, "", (int)length, text);
        text += length + (space != NULL);
    }
}

void help_overview(FILE *out)
{
    fputs("Usage: cbtctl COMMAND STORE [ARGUMENT...]\n"
          "Changed-block tracking and checkpoints for disk images.\n",
          out);
    const struct command_group *group;
    for (size_t i = 0; (group = help_group(i))->commands; i++) {
        if (group->title)
            fprintf(out, "\n%s:\n", group->title);
        for (const struct command *command = group->commands; command->name; command++)
            fprintf(out, "  %-16s%s\n", command->name, command->summary);
    }
    fputs("\n'cbtctl help COMMAND' says more. Sizes are bytes, or as in 64K and 1GiB.\n"
          "Exit status: 0, 1 for a failure, 2 for wrong usage.\n",
          out);
}

void help_usage(FILE *out, const struct command *command)
{
    fprintf(out, "Usage: cbtctl %s%s%s%s%s\n", command->name,
            command->flags & NO_STORE ? "" : " STORE", *command->operands ? " " : "",
            command->operands, command->options ? " [OPTION...]" : "");
}

void help_command(FILE *out, const struct command *command)
{
    help_usage(out, command);
    fprintf(out, "%s\n\n", command->summary);
    print_wrapped(out, 0, command->details);
    if (command->options)
        fputs("\nOptions:\n", out);
    for (const struct option_spec *option = command->options; option && option->name; option++) {
        fprintf(out, "  --%s%s%s\n", option->name, option->value ? " " : "",
                option->value ? option->value : "");
        print_wrapped(out, 6, option->help);
    }
}
