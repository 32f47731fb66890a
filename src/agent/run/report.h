/*
 * A report is built as JSON, and then printed as that or as tables, so the two cannot disagree.
 * Building ignores NULL objects and remembers a lack of memory, which report_print() then returns.
 */
#ifndef CBT_AGENT_REPORT_H
#define CBT_AGENT_REPORT_H

#include "agent/run/options.h"

#include <jansson.h>

/* Takes over `value`, and returns it. */
json_t *put(json_t *object, const char *key, json_t *value);

/* Appends a new object to an array, and returns it. */
json_t *put_row(json_t *array);

/*
 * NULL is null. JSON strings are Unicode, so text that is not UTF-8 appears with \xNN escapes, and
 * its exact bytes appear under the key with "_hex" added.
 */
void put_text(json_t *object, const char *key, const char *text);
void put_number(json_t *object, const char *key, uint64_t number);
void put_number_or_null(json_t *object, const char *key, uint64_t number, bool known);
void put_bool(json_t *object, const char *key, bool value);
void put_guid(json_t *object, const char *key, const cbt_guid *guid);
void put_time(json_t *object, const char *key, int64_t ns);
void put_exact_time(json_t *object, const char *key, int64_t ns);

/* Puts the name of an enumeration's value. */
void put_enumerator(json_t *object, const char *key, const char *const *names, size_t count,
                    uint32_t value);
#define PUT_NAME(object, key, names, value)                                                        \
    put_enumerator(object, key, names, COUNT_OF(names), value)

struct column {
    const char *title;
    const char *key;
    bool is_size;
    const char *inner; /* for an array of objects, the key to show from each */
};

#define COLUMNS(...) ((const struct column[]){__VA_ARGS__, {0}})
#define TEXT_COLUMN(heading, name) BRACED(.title = (heading), .key = (name))
#define SIZE_COLUMN(heading, name) BRACED(.title = (heading), .key = (name), .is_size = true)
#define LIST_COLUMN(heading, name, each) BRACED(.title = (heading), .key = (name), .inner = (each))

/*
 * A part of the readable form: the member `key` of the report, or with NULL the report itself. An
 * array is a table, and an object is one line for each column.
 */
struct section {
    const char *key;
    const struct column *columns;
    const char *if_empty; /* NULL to print nothing */
};

#define SECTIONS(...) ((const struct section[]){__VA_ARGS__, {0}})

/* Prints the report unless `rc` is an error, frees it, and returns the outcome. */
int report_print(struct job *job, int rc, json_t *report, const struct section *sections);

#endif
