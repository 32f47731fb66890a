/* Linking segment_size.c lets a small test reach what takes thousands of copies in earnest. */
#ifndef TESTS_COW_SEGMENT_SIZE_H
#define TESTS_COW_SEGMENT_SIZE_H

#include <stddef.h>

/* The copies in a segment: 4 at first, and 0 for the real number. Set it while no store is open. */
extern size_t test_segment_size;

#endif
