/* A build tool: copies the manual page from standard input, and fills in its list of commands. */
#include "help.h"

#include <string.h>

#define MARKER ".\\\" COMMANDS\n"

static void print_text(const char *text)
{
    fputs("\\&", stdout);
    for (; *text; text++) {
        if (*text == '-' || *text == '\'' || *text == '\\')
            fputs(*text == '-' ? "\\-" : *text == '\'' ? "\\(aq" : "\\e", stdout);
        else
            putchar(*text);
    }
}

static void print_term(const char *prefix, const char *name, const char *middle, const char *rest)
{
    printf(".TP\n\\fB%s", prefix);
    print_text(name);
    printf("\\fR \\fI%s", middle);
    print_text(rest);
    puts("\\fR");
}

static void print_command(const struct command *command)
{
    print_term("", command->name, command->flags & NO_STORE ? "" : "STORE ", command->operands);
    print_text(command->summary);
    putchar('\n');
    print_text(command->details);
    puts("\n.RS");
    for (const struct option_spec *option = command->options; option && option->name; option++) {
        print_term("\\-\\-", option->name, "", option->value ? option->value : "");
        print_text(option->help);
        putchar('\n');
    }
    puts(".RE");
}

static void print_commands(void)
{
    const struct command_group *group;
    for (size_t i = 0; (group = help_group(i))->commands; i++) {
        if (group->title)
            printf(".SS %s\n", group->title);
        for (const struct command *command = group->commands; command->name; command++)
            print_command(command);
    }
}

int main(void)
{
    char line[256];
    while (fgets(line, sizeof line, stdin)) {
        if (strcmp(line, MARKER))
            fputs(line, stdout);
        else
            print_commands();
    }
    return ferror(stdin) || fflush(stdout);
}
