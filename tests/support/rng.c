#include "support/rng.h"

#include "support/check.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

uint64_t test_seed(void)
{
    const char *text = getenv("CBT_TEST_SEED");
    uint64_t seed = text ? strtoull(text, NULL, 0) : 1;
    test_note("replay with: CBT_TEST_SEED=%" PRIu64 " %s", seed, program_invocation_name);
    return seed;
}

/* SplitMix64. */
uint64_t rng_next(struct rng *rng)
{
    uint64_t value = rng->state += UINT64_C(0x9e3779b97f4a7c15);
    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}

uint64_t rng_below(struct rng *rng, uint64_t bound)
{
    return bound ? rng_next(rng) % bound : 0;
}

bool rng_one_in(struct rng *rng, uint64_t count)
{
    return rng_below(rng, count) == 0;
}

void rng_fill(struct rng *rng, void *buffer, size_t length)
{
    for (size_t done = 0; done < length; done += 8) {
        uint64_t value = rng_next(rng);
        memcpy((uint8_t *)buffer + done, &value, length - done < 8 ? length - done : 8);
    }
}
