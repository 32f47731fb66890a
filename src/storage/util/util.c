#include "storage/util/util.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>
#include <zlib.h>

__attribute__((format(printf, 2, 0))) static void report(const char *cause, const char *format,
                                                         va_list arguments)
{
    char subject[ST_MESSAGE_SIZE / 2];
    char whole[ST_MESSAGE_SIZE * 2];
    vsnprintf(subject, sizeof subject, format, arguments);
    snprintf(whole, sizeof whole, "%s%s%s", subject, cause ? ": " : "", cause ? cause : "");
    cbt_error_set(CBT_E_IO, whole);
}

void st_report(const char *cause, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    report(cause, format, arguments);
    va_end(arguments);
}

int st_report_errno(int error, const char *format, ...)
{
    char text[128];
    va_list arguments;
    va_start(arguments, format);
    report(strerror_r(error, text, sizeof text), format, arguments);
    va_end(arguments);
    return cbt_error_from_errno(error);
}

void st_note(struct st_outcome *outcome, int code)
{
    if (!code || outcome->code)
        return;
    outcome->code = code;
    snprintf(outcome->message, sizeof outcome->message, "%s", cbt_error_message());
}

static int host_size(const void *theirs, const char *type, size_t *size)
{
    *size = *(const uint32_t *)theirs;
    if (*size < 8 || *size > 65536 || *size % sizeof(void *))
        return st_fail(CBT_E_INVALID, "struct_size is %zu; set it to sizeof(%s)", *size, type);
    return 0;
}

int st_import(void *ours, size_t size, const void *theirs, const char *type)
{
    size_t given = 0;
    memset(ours, 0, size);
    if (!theirs)
        return 0;
    ST_TRY(host_size(theirs, type, &given));
    size_t common = st_min(given, size);
    if (!st_all_zero((const char *)theirs + common, given - common))
        return st_fail(CBT_E_UNSUPPORTED, "%s sets a field that this release does not have", type);
    memcpy(ours, theirs, common);
    return 0;
}

int st_export(void *theirs, const void *ours, size_t size, const char *type)
{
    const size_t skip = sizeof(uint32_t);
    size_t given = 0;
    if (!theirs)
        return st_fail(CBT_E_INVALID, "the %s is NULL", type);
    ST_TRY(host_size(theirs, type, &given));
    memset((char *)theirs + skip, 0, given - skip);
    memcpy((char *)theirs + skip, (const char *)ours + skip, st_min(given, size) - skip);
    return 0;
}

int st_check_flags(uint32_t flags, uint32_t known, const char *type)
{
    uint32_t unknown = flags & ~known;
    return unknown ? st_fail(CBT_E_INVALID, "%s has unknown flags 0x%x", type, unknown) : 0;
}

int st_copy_text(char *to, size_t size, const char *text, const char *what)
{
    if (text && strnlen(text, size) == size)
        return st_fail(CBT_E_LIMIT, "the %s is longer than %zu bytes", what, size - 1);
    snprintf(to, size, "%s", text ? text : "");
    return 0;
}

int st_copy_path(char to[ST_TEXT_SIZE], const char *path, const char *what)
{
    size_t used = 0;
    if (path && *path && *path != '/') {
        if (!getcwd(to, ST_TEXT_SIZE - 1))
            return st_fail_errno(errno, "cannot resolve the %s '%s'", what, path);
        used = strlen(to);
        to[used++] = '/';
    }
    return st_copy_text(to + used, ST_TEXT_SIZE - used, path, what);
}

int st_progress(cbt_progress_fn progress, void *user, uint64_t done, uint64_t total)
{
    bool stop = progress && progress(user, done, total);
    return stop ? st_fail(CBT_E_CANCELLED, "cancelled by the progress callback") : 0;
}

int st_list_add(struct st_list *list, const void *item, size_t size)
{
    if (list->count == list->room) {
        size_t room = list->room * 2 + 8;
        void *items = realloc(list->items, room * size);
        if (!items)
            return st_no_memory();
        list->items = items;
        list->room = room;
    }
    memcpy((char *)list->items + list->count++ * size, item, size);
    return 0;
}

static int compare_numbers(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

void st_list_sort_numbers(struct st_list *list)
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

int st_guid_new(cbt_guid *guid)
{
    if (getentropy(guid->bytes, sizeof guid->bytes))
        return st_fail_errno(errno, "cannot get random bytes");
    guid->bytes[6] = (uint8_t)(0x40 + guid->bytes[6] % 0x10);
    guid->bytes[8] = (uint8_t)(0x80 + guid->bytes[8] % 0x40);
    return 0;
}

int64_t st_now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

uint32_t st_crc(uint32_t crc, const void *data, size_t length)
{
    return length ? (uint32_t)crc32_z(crc, data, length) : crc;
}

bool st_all_zero(const void *data, size_t length)
{
    static const char zeros[512];
    for (size_t at = 0; at < length; at += sizeof zeros)
        if (memcmp((const char *)data + at, zeros, st_min(sizeof zeros, length - at)) != 0)
            return false;
    return true;
}
