/* Fails the Nth allocation of a job, for every N. The linker sends the library's calls here. */
#include "replica/host.h"

#include <errno.h>

static unsigned countdown; /* 0: never fail */

static bool must_fail(void)
{
    return countdown && !--countdown;
}

// NOLINTBEGIN(bugprone-reserved-identifier): the linker's --wrap chooses these names
#define WRAP(type, name, failure, arguments, ...)                                                  \
    type __real_##name(__VA_ARGS__);                                                               \
    type __wrap_##name(__VA_ARGS__);                                                               \
    type __wrap_##name(__VA_ARGS__)                                                                \
    {                                                                                              \
        return must_fail() ? (failure) : __real_##name arguments;                                  \
    }

WRAP(void *, malloc, NULL, (size), size_t size)
WRAP(void *, calloc, NULL, (count, size), size_t count, size_t size)
WRAP(void *, realloc, NULL, (old, size), void *old, size_t size)
WRAP(int, posix_memalign, ENOMEM, (out, align, size), void **out, size_t align, size_t size)
// NOLINTEND(bugprone-reserved-identifier)

static void a_job_converges_after_any_allocation_fails(void **state)
{
    struct pair *p = *state;
    cbt_job_options options = job_options(CBT_COMPRESS | CBT_REPAIR, 1, NULL);
    cbt_serve_options serve = host_serve_options(&p->replica);
    unsigned failures = 0;
    assert_ok(replicate(p, 0, 1, NULL));
    for (unsigned at = 1, left = 0; !left; at += stride(1, 5)) {
        test_note("allocation %u fails", at);
        assert_ok(write_fill(p->source.volume, (int)(at % 255 + 1), 2 * BLOCK, 40 * BLOCK));
        host_rot(&p->replica, 0);
        cbt_transport *transport = NULL;
        countdown = at;
        int rc = cbt_transport_open_local(&serve, &transport);
        if (!rc)
            rc = cbt_replicate(p->source.volume, "job", transport, &options);
        cbt_transport_close(transport);
        left = countdown;
        countdown = 0;
        if (left || !cbt_error_is_retryable(rc))
            assert_ok(rc);
        failures += rc != 0;
        assert_ok(replicate(p, CBT_REPAIR, 1, NULL));
        assert_job_finished(&p->source, &p->replica);
    }
    require(failures > 5);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_job_converges_after_any_allocation_fails),
    };
    return run_tests_matching(tests, argc, argv);
}
