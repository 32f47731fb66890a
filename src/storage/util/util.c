#include "storage/util/util.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

int st_export(void *theirs, const void *ours, size_t size, const char *type)
{
    uint32_t given = theirs ? *(const uint32_t *)theirs : 0;
    if (given < 8 || given > 65536 || given % sizeof(void *))
        TRY(struct_check(theirs, type));
    struct_write(theirs, ours, size);
    return 0;
}

int st_copy_text(char *to, size_t size, const char *text, const char *what)
{
    if (text && strnlen(text, size) == size)
        return fail(CBT_E_LIMIT, "the %s is longer than %zu bytes", what, size - 1);
    snprintf(to, size, "%s", text ? text : "");
    return 0;
}

int st_copy_path(char to[ST_TEXT_SIZE], const char *path, const char *what)
{
    size_t used = 0;
    if (path && *path && *path != '/') {
        if (!getcwd(to, ST_TEXT_SIZE - 1))
            return fail_errno(errno, "cannot resolve the %s '%s'", what, path);
        used = strlen(to);
        to[used++] = '/';
    }
    return st_copy_text(to + used, ST_TEXT_SIZE - used, path, what);
}

static int compare_numbers(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

void st_sort_numbers(struct array *list)
{
    uint64_t *numbers = list->items;
    size_t kept = 1;
    if (!list->count)
        return;
    qsort(numbers, list->count, sizeof *numbers, compare_numbers);
    for (size_t i = 1; i < list->count; i++)
        if (numbers[i] != numbers[kept - 1])
            numbers[kept++] = numbers[i];
    list->count = kept;
}

bool st_has_number(const struct array *sorted, uint64_t number)
{
    return sorted->count &&
           bsearch(&number, sorted->items, sorted->count, sizeof number, compare_numbers);
}
