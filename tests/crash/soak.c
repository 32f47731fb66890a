/* Random workloads, with and without writer threads, until enough power cuts have been checked. */
#include "harness/cuts.h"

#include <inttypes.h>
#include <stdlib.h>

#define CUTS_PER_WORKLOAD 100
#define REPORT_EVERY 10000

static uint64_t wanted = 1;

static void random_cuts_recover(void **state)
{
    (void)state;
    /* Each workload has a seed of its own, so a replay starts at the one that failed. */
    for (uint64_t seed = test_seed(); cuts_checked() < wanted; seed++) {
        char text[24];
        snprintf(text, sizeof text, "%" PRIu64, seed);
        setenv("CBT_TEST_SEED", text, 1);
        describe_run("the soak");
        uint64_t before = cuts_checked();
        struct rng rng = {seed};
        unsigned writers = rng_one_in(&rng, 2) ? 0 : 2 + (unsigned)rng_below(&rng, 3);
        cut_random_workload(rng_next(&rng), writers, CUTS_PER_WORKLOAD);
        if (cuts_checked() / REPORT_EVERY != before / REPORT_EVERY) {
            printf("%" PRIu64 " power cuts so far, at seed %" PRIu64 "\n", cuts_checked(), seed);
            fflush(stdout);
        }
    }
    printf("%" PRIu64 " power cuts checked\n", cuts_checked());
}

int main(int argc, char **argv)
{
    char *end = NULL;
    if (argc == 2)
        wanted = strtoull(argv[1], &end, 10);
    if (argc > 2 || !wanted || (end && *end)) {
        fprintf(stderr, "usage: %s [CUTS]\n", argv[0]);
        return 2;
    }
    const struct CMUnitTest tests[] = {world_test(random_cuts_recover)};
    return cmocka_run_group_tests(tests, NULL, NULL) != 0;
}
