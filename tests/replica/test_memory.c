/* Both sides of a transfer, on a huge disk and through much data, in one small process. */
#include "host.h"

#include <stdio.h>
#include <sys/resource.h>

#define TIB (KIB * GIB)
#define SPOTS 2000U

static void memory_is_bounded_at_any_size(void **state)
{
    (void)state;
    struct pair *p = pair_new(4 * TIB, (cbt_volume_options){.block_size = 64 * KIB},
                              (cbt_volume_options){.block_size = 64 * KIB});
    cbt_volume *source = p->source.volume;
    struct outcome outcome;
    for (int round = 1; round <= 2; round++) {
        for (uint64_t i = 0; i < 96; i++)
            assert_ok(write_fill(source, round, MIB, i * MIB));
        for (uint64_t i = 1; i <= SPOTS; i++)
            assert_ok(write_fill(source, round, 1, i * (4 * TIB / SPOTS) - 1));
        assert_ok(replicate(p, 0, 1, &outcome));
        assert_int_equal(outcome.stream.data_bytes, 96 * MIB + SPOTS * BLOCK);
        for (uint64_t i = 0; i < 96; i++)
            assert_filled(p->replica.volume, NULL, round, MIB, i * MIB);
        for (uint64_t i = 1; i <= SPOTS; i++)
            assert_filled(p->replica.volume, NULL, round, 1, i * (4 * TIB / SPOTS) - 1);
    }
    struct rusage usage;
    require(!getrusage(RUSAGE_SELF, &usage));
    printf("peak resident memory: %ld KiB\n", usage.ru_maxrss);
    assert_in_range(usage.ru_maxrss, 1, 64 * KIB);
    pair_free(p);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(memory_is_bounded_at_any_size),
    };
    return run_tests_matching(tests, argc, argv);
}
