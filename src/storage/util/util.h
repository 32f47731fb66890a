/* What all of this library uses: the helpers of src/base, and a few of its own. */
#ifndef STORAGE_UTIL_UTIL_H
#define STORAGE_UTIL_UTIL_H

#include "base/args.h"
#include "base/crc.h"
#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "base/util.h"

#include <inttypes.h>
#include <libcbt/storage.h>
#include <stdlib.h>

#define ST_TEXT_SIZE (CBT_STORAGE_TEXT_MAX + 1)

/* Checks and fills a result, which here can be larger than struct_check() allows. */
int st_export(void *theirs, const void *ours, size_t size, const char *type);

/* NULL is taken as empty. */
int st_copy_text(char *to, size_t size, const char *text, const char *what);
/* The same, with the working directory put before a relative path. */
int st_copy_path(char to[ST_TEXT_SIZE], const char *path, const char *what);

/* Sorts a list of uint64_t and drops repeats. */
void st_sort_numbers(struct array *list);
bool st_has_number(const struct array *sorted, uint64_t number);

static inline bool st_power_of_two_in(uint64_t value, uint64_t low, uint64_t high)
{
    return value >= low && value <= high && is_power_of_two(value);
}

#endif
