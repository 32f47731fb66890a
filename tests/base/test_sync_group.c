/* Who shares a sync, and who hears of its failure. */
#include "base/sync_group.h"
#include "support/helpers.h"

#include <stdatomic.h>

#define CALLERS 4

struct scene {
    struct sync_group group;
    atomic_uint begun;
    atomic_uint allowed; /* syncs that may end */
    unsigned failing;    /* which one fails, from 1 */
    atomic_uint failures;
};

static int held_sync(void *argument)
{
    struct scene *scene = argument;
    unsigned number = ++scene->begun;
    await(scene->allowed >= number);
    return number == scene->failing ? CBT_E_IO : 0;
}

static void *call(void *argument)
{
    struct scene *scene = argument;
    scene->failures += sync_group_run(&scene->group, held_sync, scene, NO_DEADLINE) != 0;
    return NULL;
}

/* A caller that comes late starts a round of its own, so only bounds hold for the count. */
static void a_failure_reaches_its_whole_round_and_no_other(void **state)
{
    (void)state;
    struct scene scene = {.failing = 2, .allowed = 0};
    pthread_t threads[CALLERS];
    sync_group_init(&scene.group);
    pthread_t first = start_thread(call, &scene);
    await(scene.begun == 1);
    for (size_t i = 0; i < CALLERS; i++)
        threads[i] = start_thread(call, &scene);
    usleep(100000);
    scene.allowed = 1;
    join_thread(first);
    assert_int_equal(scene.failures, 0);
    scene.allowed = UINT32_MAX;
    for (size_t i = 0; i < CALLERS; i++)
        join_thread(threads[i]);
    assert_in_range(scene.failures, scene.begun == 2 ? CALLERS : 1, CALLERS);
    assert_ok(sync_group_run(&scene.group, held_sync, &scene, NO_DEADLINE));
    sync_group_destroy(&scene.group);
}

static void a_caller_that_gives_up_on_a_stalled_sync_strands_nobody(void **state)
{
    (void)state;
    struct scene scene = {0};
    sync_group_init(&scene.group);
    pthread_t first = start_thread(call, &scene);
    await(scene.begun == 1);
    pthread_t patient = start_thread(call, &scene);
    assert_code(CBT_E_TIMEOUT, sync_group_run(&scene.group, held_sync, &scene, deadline_after(20)));
    scene.allowed = 2;
    join_thread(first);
    join_thread(patient);
    assert_int_equal(scene.begun, 2);
    assert_int_equal(scene.failures, 0);
    sync_group_destroy(&scene.group);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_failure_reaches_its_whole_round_and_no_other),
        cmocka_unit_test(a_caller_that_gives_up_on_a_stalled_sync_strands_nobody),
    };
    return run_tests_matching(tests, argc, argv);
}
