#include "agent/run/arguments.h"

#include "agent/run/amounts.h"
#include "agent/run/options.h"
#include "agent/run/times.h"

#include <inttypes.h>
#include <time.h>

enum kind { KIND_SIZE, KIND_NUMBER, KIND_DURATION, KIND_TIME, KIND_GUID, KIND_TEXT };

/* A value is checked by the name that the table gives it. */
static enum kind kind_of(const char *name, size_t length)
{
    static const char *const names[] = {"SIZE|OFFSET|LENGTH", "N", "SECONDS", "TIME", "GUID"};
    char word[16];
    snprintf(word, sizeof word, "%.*s", (int)length, name);
    enum kind kind = KIND_SIZE;
    while (kind < KIND_TEXT && choice_index(names[kind], word) < 0)
        kind++;
    return kind;
}

/* What is pasted has line ends, byte-order marks, and the spaces that do not break. */
static int trim(const char *value, char text[RESPELLED_SIZE])
{
    static const char *const spaces[] = {" ",        "\t",           "\r",          "\n",
                                         "\xc2\xa0", "\xe2\x80\xaf", "\xef\xbb\xbf"};
    size_t used = 0;
    for (const char *at = value; *at;) {
        size_t space = 0;
        for (size_t i = 0; !space && i < COUNT_OF(spaces); i++)
            space = strncmp(at, spaces[i], strlen(spaces[i])) ? 0 : strlen(spaces[i]);
        if (used == RESPELLED_SIZE / 2)
            return fail(CBT_E_INVALID, "'%.64s...' is too long", value);
        if (!space || used)
            text[used++] = (char)(space ? ' ' : *at);
        at += space ? space : 1;
    }
    while (used && text[used - 1] == ' ')
        used--;
    text[used] = 0;
    return 0;
}

static void spell_time(int64_t ns, char text[RESPELLED_SIZE])
{
    struct tm utc;
    size_t used = strftime(text, RESPELLED_SIZE, "%Y-%m-%dT%H:%M:%S",
                           gmtime_r(&(time_t){ns / 1000000000}, &utc));
    snprintf(text + used, RESPELLED_SIZE - used, ".%09" PRId64 "Z", ns % 1000000000);
}

/* A size that was rounded can stay as it is, so that the command knows how little was meant. */
static int respell(enum kind kind, const char *value, bool keep_rounded, char text[RESPELLED_SIZE])
{
    uint64_t number = 0;
    int64_t ns = 0;
    bool rounded = false;
    cbt_guid guid;
    int rc = trim(value, text);
    if (!rc)
        rc = kind == KIND_SIZE       ? size_parse(text, &number, &rounded)
             : kind == KIND_NUMBER   ? number_parse(text, &number)
             : kind == KIND_DURATION ? duration_parse(text, &number)
             : kind == KIND_TIME     ? time_parse(text, &ns)
                                     : cbt_guid_parse(text, &guid);
    if (rc || kind == KIND_GUID || (rounded && keep_rounded))
        return rc;
    if (kind == KIND_TIME)
        spell_time(ns, text);
    else if (kind == KIND_DURATION && number % 1000)
        snprintf(text, RESPELLED_SIZE, "%" PRIu64 "ms",
                 number > INT64_MAX ? (uint64_t)INT64_MAX : number);
    else
        snprintf(text, RESPELLED_SIZE, "%" PRIu64, kind == KIND_DURATION ? number / 1000 : number);
    return 0;
}

static int take_option(struct job *job, int index, char **word)
{
    const struct option_spec *option = &job->command->options[index];
    const char *value = job->values[index];
    enum kind kind = kind_of(option->value, strcspn(option->value, "|"));
    bool choice = strchr(option->value, '|');
    if (choice && choice_index(option->value, value) >= (kind == KIND_TEXT ? 0 : 1))
        return 0;
    if (kind == KIND_TEXT)
        return choice ? fail(CBT_E_INVALID, "--%s takes %s, not '%s'", option->name, option->value,
                             value)
                      : 0;
    char text[RESPELLED_SIZE];
    int rc = respell(kind, value, false, text);
    if (rc)
        return fail_within(rc, "--%s%s%s", option->name, choice ? " " : "",
                           choice ? option->value : "");
    int before = (int)(value - *word); /* "--name=", or nothing */
    snprintf(job->respelled[index], RESPELLED_SIZE, "%.*s%.64s", before, *word, text);
    *word = job->respelled[index];
    job->values[index] = *word + before;
    return 0;
}

static int take_operand(struct job *job, int index, const char *name, size_t length, char **word)
{
    if (is_word(name, length, "/REALM") && **word != '/')
        return fail(CBT_E_INVALID, "'%s' is not a realm: a realm's path starts with '/'", *word);
    if (is_word(name, length, "VOL") && **word == '/')
        return fail(CBT_E_INVALID, "'%s' is a realm's path, and a volume's name is needed", *word);
    enum kind kind = kind_of(name, length);
    if (kind == KIND_TEXT)
        return 0;
    char *text = job->respelled[OPTIONS_MAX + index];
    int rc = respell(kind, *word, true, text);
    job->operands[index] = *word = text;
    return rc;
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
    /* Or 'add --size 2 GiB' would take GiB for an image's name. */
    const char *next = *at + 1 < argc ? argv[*at + 1] : "";
    if (kind_of(option->value, strcspn(option->value, "|")) == KIND_SIZE &&
        choice_index("KiB|MiB|GiB|TiB|PiB", next) >= 0)
        return fail(CBT_E_INVALID, "--%s: write '%s %s' in quotes, or without the space",
                    option->name, job->values[index], next);
    return take_option(job, index, &argv[*at]);
}

static int check_operands(struct job *job, char **const *words, int count)
{
    if (!job->store_path || !*job->store_path)
        return fail(CBT_E_INVALID, "STORE is missing");
    const char *kind = job->command->operands;
    for (int index = 0; index < count || *kind; index++) {
        size_t length = strcspn(kind, " ");
        size_t optional = *kind == '[';
        if (index >= count)
            return optional ? 0 : fail(CBT_E_INVALID, "%.*s is missing", (int)length, kind);
        if (!*kind)
            return fail(CBT_E_INVALID, "'%s' is one argument too many", *words[index]);
        int rc = take_operand(job, index, kind + optional, length - 2 * optional, words[index]);
        if (rc)
            return rc;
        kind += length + (kind[length] != 0);
    }
    return 0;
}

int arguments_parse(struct job *job, int argc, char **argv)
{
    if (job->command->flags & NO_STORE)
        job->store_path = ".";
    bool options_ended = false;
    char **words[OPERANDS_MAX] = {0};
    int count = 0;
    for (int at = 1; at < argc; at++) {
        const char *word = argv[at];
        if (options_ended || word[0] != '-' || !word[1]) {
            if (!job->store_path) {
                job->store_path = word;
            } else if (count < OPERANDS_MAX) {
                words[count] = &argv[at];
                job->operands[count++] = word;
            }
        } else if (!strcmp(word, "--")) {
            options_ended = true;
        } else if (!strcmp(word, "--help") || !strcmp(word, "-h")) {
            job->wants_help = true;
            return 0;
        } else if (parse_option(job, argc, argv, &at)) {
            return CBT_E_INVALID;
        }
    }
    int rc = check_operands(job, words, count);
    return !rc && job->command->check ? job->command->check(job) : rc;
}
