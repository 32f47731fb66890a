/*
 * Errors, arguments and small helpers. libcbt's own are not part of its API, and the st_ prefix
 * keeps these apart from them in a program that links the objects of both.
 */
#ifndef STORAGE_UTIL_UTIL_H
#define STORAGE_UTIL_UTIL_H

#include <inttypes.h>
#include <libcbt/storage.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#define ST_NAME_SIZE (CBT_NAME_MAX + 1)
#define ST_TEXT_SIZE (CBT_STORAGE_TEXT_MAX + 1)
#define ST_MESSAGE_SIZE 1024
#define ST_MIB (UINT64_C(1) << 20)

#define ST_TRY(call)                                                                               \
    do {                                                                                           \
        int failure_ = (call);                                                                     \
        if (failure_)                                                                              \
            return failure_;                                                                       \
    } while (0)

/*
 * Each sets this thread's message and gives a code. st_wrap() keeps the old message as the cause.
 */
#define st_fail(code, ...) (st_report(NULL, __VA_ARGS__), (code))
#define st_wrap(code, ...) (st_report(cbt_error_message(), __VA_ARGS__), (code))
#define st_fail_errno(error, ...) st_nonzero(st_report_errno(error, __VA_ARGS__))
#define st_no_memory() st_fail(CBT_E_NO_MEMORY, "out of memory")

__attribute__((format(printf, 2, 3))) void st_report(const char *cause, const char *format, ...);
__attribute__((format(printf, 2, 3))) int st_report_errno(int error, const char *format, ...);

static inline int st_nonzero(int code)
{
    return code ? code : CBT_E_IO;
}

/* The first failure of several steps that must all run. Start with {0}. */
struct st_outcome {
    int code;
    char message[ST_MESSAGE_SIZE];
};

void st_note(struct st_outcome *outcome, int code);

static inline int st_conclude(const struct st_outcome *outcome)
{
    if (outcome->code)
        cbt_error_set(outcome->code, outcome->message);
    return outcome->code;
}

/* Copy a struct that starts with its size, from and to a host that may be older or newer. */
int st_import(void *ours, size_t size, const void *theirs, const char *type);
int st_export(void *theirs, const void *ours, size_t size, const char *type);

int st_check_flags(uint32_t flags, uint32_t known, const char *type);
/* NULL is taken as empty. */
int st_copy_text(char *to, size_t size, const char *text, const char *what);
/* The same, with the working directory put before a relative path. */
int st_copy_path(char to[ST_TEXT_SIZE], const char *path, const char *what);
int st_progress(cbt_progress_fn progress, void *user, uint64_t done, uint64_t total);

/* A growing array. Zeroed is empty; free `items` when done. */
struct st_list {
    void *items;
    size_t count;
    size_t room;
};

int st_list_add(struct st_list *list, const void *item, size_t size);
/* Sorts a list of uint64_t and drops repeats. */
void st_list_sort_numbers(struct st_list *list);

int st_guid_new(cbt_guid *guid);
int64_t st_now_ns(void);
uint32_t st_crc(uint32_t crc, const void *data, size_t length);
bool st_all_zero(const void *data, size_t length);

static inline bool st_guid_equal(const cbt_guid *a, const cbt_guid *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

static inline bool st_power_of_two_in(uint64_t value, uint64_t low, uint64_t high)
{
    return value >= low && value <= high && __builtin_popcountll(value) == 1;
}

static inline uint64_t st_min(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t st_max(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

#endif
