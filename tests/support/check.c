#include "support/check.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static char note[512];
static pid_t main_thread;

__attribute__((constructor)) static void remember_main_thread(void)
{
    main_thread = gettid();
}

void test_note(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(note, sizeof note, format, arguments);
    va_end(arguments);
}

void test_fail_at(const char *file, int line, const char *format, ...)
{
    char text[2048];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    fflush(stdout);
    fprintf(stderr, "%s:%d: %s\n%s%s", file, line, text, note, note[0] ? "\n" : "");
    /* cmocka leaves a test with longjmp(), which only the thread that entered it may do. */
    if (gettid() == main_thread)
        _fail(file, line);
    _exit(1);
}

static const char *code_name(int code)
{
    return code ? cbt_error_name(code) : "success";
}

void test_check_code(int expected, int actual, const char *call, const char *file, int line)
{
    if (actual != expected)
        test_fail_at(file, line, "%s\n  wanted %s, got %s (%d): %s", call, code_name(expected),
                     code_name(actual), actual, actual ? cbt_error_message() : "");
    if (actual < 0 && !cbt_error_message()[0])
        test_fail_at(file, line, "%s\n  failed with no message", call);
}

void test_check_message(const char *text, const char *file, int line)
{
    if (!strstr(cbt_error_message(), text))
        test_fail_at(file, line, "the message \"%s\" lacks \"%s\"", cbt_error_message(), text);
}

void *test_zalloc(size_t size)
{
    void *memory = calloc(size ? size : 1, 1);
    require(memory);
    return memory;
}

unsigned test_amount(unsigned normal, unsigned quick)
{
    const char *scale = getenv("CBT_TEST_SCALE");
    unsigned factor = scale ? (unsigned)strtoul(scale, NULL, 10) : 1;
    return (getenv("CBT_TEST_QUICK") ? quick : normal) * (factor ? factor : 1);
}
