/* What a fuzz target defines, and what it may call. It can use support/check.h as well. */
#ifndef TESTS_FUZZ_FUZZ_H
#define TESTS_FUZZ_FUZZ_H

#include "support/check.h"

/* Defined by the target: tries one input, and returns 0. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Defined by the target and called once, first: sets up, and gives valid inputs to fuzz_seed(). */
void fuzz_prepare(void);

void fuzz_seed(const void *data, size_t size);

#endif
