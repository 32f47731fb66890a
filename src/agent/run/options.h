/* The values of a job's options. */
#ifndef CBT_AGENT_OPTIONS_H
#define CBT_AGENT_OPTIONS_H

#include "agent/run/job.h"

/* An option's value, "" for a switch, or NULL if it was not given. */
const char *job_option(const struct job *job, const char *name);

/* These give 0 or NULL for what was not given. The parser has checked the values. */
uint64_t job_size(const char *checked);
bool job_size_is_rounded(const char *checked);                /* for an operand such as 2.3G */
uint64_t job_number(const struct job *job, const char *name); /* a duration in whole seconds */
/* It saturates. A factor of 1000 gives a duration's milliseconds. */
uint32_t job_number32(const struct job *job, const char *name, uint32_t factor);
int64_t job_time(const struct job *job, const char *name);
uint32_t job_flag(const struct job *job, const char *name, uint32_t flag);
uint32_t job_choice(const struct job *job, const char *name);
const cbt_guid *job_guid(const struct job *job, cbt_guid *guid);

/* For a command's `check`: fails unless the option has a value. */
int job_require(const struct job *job, const char *name);

/* For a command's `check`: fails unless exactly one of the two is given. */
int job_require_one(const struct job *job, const char *one, const char *other);

/* For the parser. An index is -1 if there is none. */
bool is_word(const char *text, size_t length, const char *word);
int option_index(const struct command *command, const char *name, size_t length);
int choice_index(const char *choices, const char *value);

#endif
