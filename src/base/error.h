/* Setting the per-thread error message. */
#ifndef CBT_BASE_ERROR_H
#define CBT_BASE_ERROR_H

#include <libcbt/error.h>

#define ERROR_MESSAGE_SIZE 1024
#define PRINTF_LIKE(n) __attribute__((format(printf, n, (n) + 1), cold))

PRINTF_LIKE(1) void error_format(const char *format, ...);
PRINTF_LIKE(1) void error_prepend(const char *format, ...);
PRINTF_LIKE(2) int error_format_errno(int error, const char *format, ...);
void error_clear(void);

/*
 * The code for what a host's operation returned: a code, a -errno, or else `fallback`. The text
 * describes the failure if the operation set no message.
 */
PRINTF_LIKE(3) int error_from_host(int rc, int fallback, const char *format, ...);

/* These yield `code`, visibly to the compiler, so that it knows a failure is not 0. */
#define fail(code, ...) (error_format(__VA_ARGS__), (code))
/* Puts "<text>: " before the message of the failure that `code` came from. */
#define fail_within(code, ...) (error_prepend(__VA_ARGS__), (code))
#define fail_errno(error, ...) error_nonzero(error_format_errno(error, __VA_ARGS__))
#define fail_memory() fail(CBT_E_NO_MEMORY, "out of memory")
#define fail_null() fail(CBT_E_INVALID, "%s: a required argument is NULL", __func__)

static inline int error_nonzero(int code)
{
    return code < 0 ? code : CBT_E_IO;
}

/* Returns from the calling function if the call fails. Only where nothing needs undoing. */
#define TRY(call)                                                                                  \
    do {                                                                                           \
        int try_rc = (call);                                                                       \
        if (try_rc)                                                                                \
            return try_rc;                                                                         \
    } while (0)

/* Keeps a failure's message while clean-up makes other calls. */
struct saved_error {
    int code;
    char message[ERROR_MESSAGE_SIZE];
};

void error_save(struct saved_error *saved, int code);
/* Keeps the first failure of several steps that must all run. Start with {0}. */
void error_note(struct saved_error *first, int code);

static inline int error_restore(const struct saved_error *saved)
{
    if (saved->code)
        cbt_error_set(saved->code, saved->message);
    return saved->code;
}

#endif
