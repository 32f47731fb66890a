/* Error messages, and the ways that names and sizes are written for people. */
#ifndef CBT_AGENT_TEXT_H
#define CBT_AGENT_TEXT_H

#include <libcbt/cbt.h>
#include <stdbool.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define PRINTF_LIKE(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))

enum { MESSAGE_SIZE = 2048, SIZE_TEXT = 24 };

/* Our failures travel as the library's do: a CBT_E_* code, and the thread's message. */
PRINTF_LIKE(1) void message_set(const char *format, ...);
#define fail(code, ...) (message_set(__VA_ARGS__), (code))
#define fail_memory() fail(CBT_E_NO_MEMORY, "out of memory")

/* Adds errno's text to the message, and returns the nearest code. */
PRINTF_LIKE(1) int fail_errno(const char *format, ...);

/* Keeps the first of several failures across calls that may replace the thread's message. */
struct failure {
    int code;
    char message[MESSAGE_SIZE];
};
void failure_note(struct failure *failure, int code);
int failure_return(const struct failure *failure);

/* The length of the UTF-8 character at `text`, or 0 if it is malformed. */
size_t text_decode(const char *text, uint32_t *point);
bool text_is_utf8(const char *text);

/* The length of the character at `text`, or 0 if it is malformed or could steer a terminal. */
size_t text_printable(const char *text);

/* A copy to free, with each byte that is not printable as \xNN; NULL without memory. */
char *text_escape(const char *text);

/* The columns that escaped text takes on a terminal. */
size_t text_width(const char *text);

/* The value of a hexadecimal digit, or -1. */
int text_hex_digit(char digit);

/* As 2.3 GiB. Every unit is a power of 1024. */
const char *size_format(uint64_t size, char text[SIZE_TEXT]);

int64_t monotonic_ms(void);

#endif
