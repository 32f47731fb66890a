#include "agent/run/options.h"

#include "agent/run/amounts.h"
#include "agent/run/times.h"

bool is_word(const char *text, size_t length, const char *word)
{
    return strlen(word) == length && !memcmp(text, word, length);
}

int option_index(const struct command *command, const char *name, size_t length)
{
    for (int i = 0; command->options && command->options[i].name; i++)
        if (is_word(name, length, command->options[i].name))
            return i;
    return -1;
}

int choice_index(const char *choices, const char *value)
{
    for (int index = 0; *choices; index++) {
        size_t length = strcspn(choices, "|");
        if (is_word(choices, length, value))
            return index;
        choices += length + (choices[length] != 0);
    }
    return -1;
}

const char *job_option(const struct job *job, const char *name)
{
    int index = option_index(job->command, name, strlen(name));
    return index < 0 ? NULL : job->values[index];
}

uint64_t job_size(const char *checked)
{
    uint64_t size = 0;
    bool rounded;
    return checked && !size_parse(checked, &size, &rounded) ? size : 0;
}

bool job_size_is_rounded(const char *checked)
{
    uint64_t size;
    bool rounded = false;
    return !size_parse(checked, &size, &rounded) && rounded;
}

/* False unless the option is a duration, and is given. */
static bool get_duration(const struct job *job, const char *name, uint64_t *ms)
{
    int index = option_index(job->command, name, strlen(name));
    return index >= 0 && job->values[index] &&
           !strncmp(job->command->options[index].value, "SECONDS", strlen("SECONDS")) &&
           !duration_parse(job->values[index], ms);
}

uint64_t job_number(const struct job *job, const char *name)
{
    uint64_t ms;
    return get_duration(job, name, &ms) ? ms / 1000 + (ms % 1000 != 0)
                                        : job_size(job_option(job, name));
}

uint32_t job_number32(const struct job *job, const char *name, uint32_t factor)
{
    uint64_t ms, number = job_number(job, name);
    if (number > UINT32_MAX / factor)
        return UINT32_MAX;
    return (uint32_t)(factor == 1000 && get_duration(job, name, &ms) ? ms : number * factor);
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
