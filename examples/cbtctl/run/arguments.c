/* Parses a command line. getopt() has global state, and the plugin parses on many threads. */
#include "run/job.h"

#include <string.h>

const struct command *command_find(const char *name)
{
    for (const struct command_group *group = command_groups; group->commands; group++)
        for (const struct command *command = group->commands; command->name; command++)
            if (!strcmp(command->name, name))
                return command;
    return NULL;
}

static bool is_word(const char *text, size_t length, const char *word)
{
    return strlen(word) == length && !memcmp(text, word, length);
}

static int option_index(const struct command *command, const char *name, size_t length)
{
    for (int i = 0; command->options && command->options[i].name; i++)
        if (is_word(name, length, command->options[i].name))
            return i;
    return -1;
}

static int choice_index(const char *choices, const char *value)
{
    for (int index = 0; *choices; index++) {
        size_t length = strcspn(choices, "|");
        if (is_word(choices, length, value))
            return index;
        choices += length + (choices[length] != 0);
    }
    return -1;
}

/* Checks a value by the name that the table gives it. */
static int check_value(const char *kind, size_t length, const char *value)
{
    uint64_t number;
    int64_t ns;
    cbt_guid guid;
    if (is_word(kind, length, "SIZE") || is_word(kind, length, "OFFSET") ||
        is_word(kind, length, "LENGTH"))
        return size_parse(value, &number);
    if (is_word(kind, length, "N") || is_word(kind, length, "SECONDS"))
        return number_parse(value, &number);
    if (is_word(kind, length, "TIME"))
        return time_parse(value, &ns);
    if (is_word(kind, length, "GUID"))
        return cbt_guid_parse(value, &guid);
    if (is_word(kind, length, "/REALM") && *value != '/')
        return fail(CBT_E_INVALID, "'%s' is not a realm: a realm's path starts with '/'", value);
    if (is_word(kind, length, "VOL") && *value == '/')
        return fail(CBT_E_INVALID, "'%s' is a realm's path, and a volume's name is needed", value);
    return 0;
}

static int check_option(const struct option_spec *option, const char *value)
{
    if (strchr(option->value, '|') && choice_index(option->value, value) < 0)
        return fail(CBT_E_INVALID, "--%s takes %s, not '%s'", option->name, option->value, value);
    int rc = check_value(option->value, strlen(option->value), value);
    return rc ? fail(rc, "--%s: %s", option->name, cbt_error_message()) : 0;
}

/* Takes the option at argv[*at], and its value. */
static int parse_option(struct job *job, int argc, char **argv, int *at)
{
    const char *word = argv[*at];
    const char *equals = strchrnul(word, '=');
    int index =
        word[1] == '-' ? option_index(job->command, word + 2, (size_t)(equals - word - 2)) : -1;
    if (index < 0)
        return fail(CBT_E_INVALID, "unknown option '%s'; put -- before a name that starts with '-'",
                    word);
    const struct option_spec *option = &job->command->options[index];
    if (job->values[index])
        return fail(CBT_E_INVALID, "--%s is given twice", option->name);
    if (!option->value) {
        job->values[index] = "";
        return *equals ? fail(CBT_E_INVALID, "--%s takes no value", option->name) : 0;
    }
    if (!*equals && *at + 1 == argc)
        return fail(CBT_E_INVALID, "--%s needs %s", option->name, option->value);
    job->values[index] = *equals ? equals + 1 : argv[++*at];
    return check_option(option, job->values[index]);
}

static int check_operands(const struct job *job)
{
    if (!job->store_path || !*job->store_path)
        return fail(CBT_E_INVALID, "STORE is missing");
    const char *kind = job->command->operands;
    for (const char *const *operand = job->operands; *operand || *kind; operand++) {
        size_t length = strcspn(kind, " ");
        size_t optional = *kind == '[';
        if (!*kind)
            return fail(CBT_E_INVALID, "'%s' is one argument too many", *operand);
        if (!*operand)
            return optional ? 0 : fail(CBT_E_INVALID, "%.*s is missing", (int)length, kind);
        int rc = check_value(kind + optional, length - 2 * optional, *operand);
        if (rc)
            return rc;
        kind += length + (kind[length] != 0);
    }
    return 0;
}

int command_parse(struct job *job, int argc, char **argv)
{
    job->command = argc ? command_find(argv[0]) : NULL;
    if (!job->command)
        return fail(CBT_E_INVALID, "unknown command '%s'", argc ? argv[0] : "");
    if (job->command->flags & NO_STORE)
        job->store_path = ".";
    bool options_ended = false;
    int count = 0;
    for (int at = 1; at < argc; at++) {
        const char *word = argv[at];
        if (options_ended || word[0] != '-' || !word[1]) {
            if (!job->store_path)
                job->store_path = word;
            else if (count < OPERANDS_MAX)
                job->operands[count++] = word;
        } else if (!strcmp(word, "--")) {
            options_ended = true;
        } else if (!strcmp(word, "--help") || !strcmp(word, "-h")) {
            job->wants_help = true;
            return 0;
        } else if (parse_option(job, argc, argv, &at)) {
            return CBT_E_INVALID;
        }
    }
    int rc = check_operands(job);
    return !rc && job->command->check ? job->command->check(job) : rc;
}

const char *job_option(const struct job *job, const char *name)
{
    int index = option_index(job->command, name, strlen(name));
    return index < 0 ? NULL : job->values[index];
}

uint64_t job_size(const char *checked)
{
    uint64_t size = 0;
    return checked && !size_parse(checked, &size) ? size : 0;
}

uint64_t job_number(const struct job *job, const char *name)
{
    return job_size(job_option(job, name));
}

uint32_t job_number32(const struct job *job, const char *name, uint32_t factor)
{
    uint64_t number = job_number(job, name);
    return number > UINT32_MAX / factor ? UINT32_MAX : (uint32_t)number * factor;
}

int64_t job_time(const struct job *job, const char *name)
{
    const char *text = job_option(job, name);
    int64_t ns = 0;
    return text && !time_parse(text, &ns) ? ns : 0;
}

uint32_t job_flag(const struct job *job, const char *name, uint32_t flag)
{
    return job_option(job, name) ? flag : 0;
}

uint32_t job_choice(const struct job *job, const char *name)
{
    int index = option_index(job->command, name, strlen(name));
    if (index < 0 || !job->values[index])
        return 0;
    return (uint32_t)choice_index(job->command->options[index].value, job->values[index]);
}

const cbt_guid *job_guid(const struct job *job, cbt_guid *guid)
{
    const char *text = job_option(job, "guid");
    return text && !cbt_guid_parse(text, guid) ? guid : NULL;
}

int job_require_one(const struct job *job, const char *one, const char *other)
{
    if (!job_option(job, one) == !job_option(job, other))
        return fail(CBT_E_INVALID, "give either --%s or --%s", one, other);
    return job_require(job, job_option(job, one) ? one : other);
}

int job_require(const struct job *job, const char *name)
{
    const char *value = job_option(job, name);
    return value && *value ? 0 : fail(CBT_E_INVALID, "--%s is needed, and cannot be empty", name);
}
