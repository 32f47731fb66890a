/* cmocka, and assertions that explain a library failure, on any thread and in children. */
#ifndef TESTS_SUPPORT_CHECK_H
#define TESTS_SUPPORT_CHECK_H

#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <libcbt/cbt.h>

/* cmocka's would clash with the library's own. */
#undef fail
#define fail_test(...) test_fail_at(__FILE__, __LINE__, __VA_ARGS__)
#define require(condition) ((condition) ? (void)0 : fail_test("not true: %s", #condition))
#define assert_ok(call) assert_code(0, call)
#define assert_code(code, call) test_check_code(code, call, #call, __FILE__, __LINE__)
/* This thread's last error message contains the text. */
#define assert_message(text) test_check_message(text, __FILE__, __LINE__)

__attribute__((format(printf, 3, 4))) _Noreturn void test_fail_at(const char *file, int line,
                                                                  const char *format, ...);
void test_check_code(int expected, int actual, const char *call, const char *file, int line);
void test_check_message(const char *text, const char *file, int line);

/* Sets a line that every later failure prints, such as how to replay it. */
__attribute__((format(printf, 1, 2))) void test_note(const char *format, ...);

/* Zeroed memory for free(); running out fails the test. */
__attribute__((returns_nonnull)) void *test_zalloc(size_t size);

/* An amount of work: `quick` under CBT_TEST_QUICK, else `normal`; times CBT_TEST_SCALE. */
unsigned test_amount(unsigned normal, unsigned quick);

/* Runs the tests whose names match the pattern in argv[1], or all of them. */
#define run_tests_matching(tests, argc, argv)                                                      \
    (cmocka_set_test_filter((argc) > 1 ? (argv)[1] : "*"),                                         \
     cmocka_run_group_tests(tests, NULL, NULL) != 0)

#endif
