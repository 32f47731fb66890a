/*
 * Closing a volume sleeps out the clock's tick, so that a write behind its back changes the stamp.
 * The programs that link this make no such write, and close thousands of volumes.
 */
#include <time.h>

int wrap_nanosleep(const struct timespec *time, struct timespec *left) __asm__("__wrap_nanosleep");

int wrap_nanosleep(const struct timespec *time, struct timespec *left)
{
    (void)time, (void)left;
    return 0;
}
