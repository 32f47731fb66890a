/* Seeded random numbers. */
#ifndef TESTS_SUPPORT_RNG_H
#define TESTS_SUPPORT_RNG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Any state is a good seed. */
struct rng {
    uint64_t state;
};

/* CBT_TEST_SEED, or 1. From then on a failure prints how to replay it. */
uint64_t test_seed(void);

uint64_t rng_next(struct rng *rng);
/* From 0 to bound - 1; 0 if the bound is 0. */
uint64_t rng_below(struct rng *rng, uint64_t bound);
bool rng_one_in(struct rng *rng, uint64_t count);
void rng_fill(struct rng *rng, void *buffer, size_t length);

#endif
