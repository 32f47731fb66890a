#include "base/error.h"

#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#define ERRNO_MAX 4095

__attribute__((format(printf, 2, 0))) static void set_joined(const char *cause, const char *format,
                                                             va_list args)
{
    char text[ERROR_MESSAGE_SIZE];
    int length = vsnprintf(text, sizeof text, format, args);
    if (*cause && length >= 0 && (size_t)length + 3 < sizeof text) {
        size_t room = sizeof text - (size_t)length;
        snprintf(text + length, room, ": %.*s", (int)room - 3, cause);
    }
    cbt_error_set(0, text);
}

void error_format(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    set_joined("", format, args);
    va_end(args);
}

void error_prepend(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    set_joined(cbt_error_message(), format, args);
    va_end(args);
}

int error_format_errno(int error, const char *format, ...)
{
    char buffer[128];
    va_list args;
    va_start(args, format);
    set_joined(strerror_r(error, buffer, sizeof buffer), format, args);
    va_end(args);
    return cbt_error_from_errno(error);
}

static bool is_known(int code)
{
    return strncmp(cbt_error_name(code), "CBT_E_", strlen("CBT_E_")) == 0;
}

int error_from_host(int rc, int fallback, const char *format, ...)
{
    char buffer[128];
    bool is_errno = rc < 0 && rc >= -ERRNO_MAX;
    if (!*cbt_error_message()) {
        va_list args;
        va_start(args, format);
        set_joined(is_errno ? strerror_r(-rc, buffer, sizeof buffer) : cbt_error_name(rc), format,
                   args);
        va_end(args);
    }
    int code = is_errno ? cbt_error_from_errno(-rc) : rc;
    /* CBT_E_AGAIN would promise the host an event that never comes. */
    return !is_known(code) || code == CBT_E_AGAIN || (is_errno && code == CBT_E_IO) ? fallback
                                                                                    : code;
}

void error_clear(void)
{
    if (*cbt_error_message())
        cbt_error_set(0, "");
}

void error_save(struct saved_error *saved, int code)
{
    saved->code = code;
    if (code)
        snprintf(saved->message, sizeof saved->message, "%s", cbt_error_message());
}

void error_note(struct saved_error *first, int code)
{
    if (!first->code)
        error_save(first, code);
}
