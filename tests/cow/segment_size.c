#include "cow/segment_size.h"

size_t test_segment_size = 4;

size_t real_segment_capacity(void) __asm__("__real_segment_capacity");
size_t test_segment_capacity(void) __asm__("__wrap_segment_capacity");

size_t test_segment_capacity(void)
{
    return test_segment_size ? test_segment_size : real_segment_capacity();
}
