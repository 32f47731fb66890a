/* What a command is. */
#ifndef CBT_AGENT_COMMAND_H
#define CBT_AGENT_COMMAND_H

#include "agent/host/volumes.h"

#include <stdio.h>

enum { EXIT_USAGE = 2, OPERANDS_MAX = 6, OPTIONS_MAX = 24 };

struct job;

/*
 * `value` is NULL for a switch. It is checked by its name, as operands are: SIZE, OFFSET and LENGTH
 * are sizes, N is a number, SECONDS a duration, TIME and GUID are what they say, and "a|b" is a
 * choice. "SIZE|auto" is a size or that word.
 */
struct option_spec {
    const char *name;
    const char *value;
    const char *help;
};

/* An initialiser that clang-format leaves on one line of a macro. */
#define BRACED(...)                                                                                \
    {                                                                                              \
        __VA_ARGS__                                                                                \
    }

#define OPTIONS(...) ((const struct option_spec[]){__VA_ARGS__, {0}})
#define OPTION_JSON BRACED("json", NULL, "Print JSON.")

/* Flags of a command. */
enum {
    OPENS_VOLUME = 0x1, /* job->volume is the first operand, unless that is a realm or absent */
    RUNS_ALONE = 0x2,   /* it always runs in cbtctl, with no job->host */
    RUNS_LONG = 0x4,    /* on an idle store, other commands may join it */
    FREES_SPACE = 0x8,  /* on an idle store, collection follows */
    MAY_CRASH = 0x10,   /* it reads a store that is suspected of damage, so a child runs it */
    HAS_PEER = 0x20,    /* it talks to the 'cbtctl serve' that --into, --from or --via names */
    NO_STORE = 0x40,    /* with RUNS_ALONE: it takes no STORE at all */
    READS_INPUT = 0x80  /* standard input is its stream */
};

struct command {
    const char *name;
    const char *operands; /* after STORE; optional ones are in brackets */
    const char *summary;
    const char *details;
    const struct option_spec *options;
    unsigned flags;
    enum use use;
    int (*check)(const struct job *job); /* usage that the table cannot express */
    int (*run)(struct job *job);
};

#endif
