/* Fails each of the library's own allocations in turn. The linker's --wrap sends them here. */
#include "harness/cuts.h"
#include "harness/ignore.h"

#include <errno.h>
#include <inttypes.h>

static struct {
    bool armed;
    bool for_good;
    bool struck;
    uint64_t left;
} famine;

static bool refuses(void)
{
    if (!famine.armed)
        return false;
    if (famine.left) {
        famine.left--;
        return false;
    }
    famine.struck = true;
    famine.armed = famine.for_good;
    errno = ENOMEM;
    return true;
}

#define WRAP(type, name, ...)                                                                      \
    type real_##name(__VA_ARGS__) __asm__("__real_" #name);                                        \
    type wrap_##name(__VA_ARGS__) __asm__("__wrap_" #name);                                        \
    type wrap_##name(__VA_ARGS__)

WRAP(void *, malloc, size_t size)
{
    return refuses() ? NULL : real_malloc(size);
}

WRAP(void *, calloc, size_t count, size_t size)
{
    return refuses() ? NULL : real_calloc(count, size);
}

WRAP(void *, realloc, void *memory, size_t size)
{
    return refuses() ? NULL : real_realloc(memory, size);
}

WRAP(int, posix_memalign, void **memory, size_t alignment, size_t size)
{
    return refuses() ? ENOMEM : real_posix_memalign(memory, alignment, size);
}

static void arm(struct world *world, uint64_t allowed, bool for_good)
{
    world->calls_may_fail = world->writes_may_fail = world->degraded = true;
    famine.armed = true;
    famine.for_good = for_good;
    famine.struck = false;
    famine.left = allowed;
}

static void disarm(const struct world *world)
{
    int first = world->first_error;
    famine.armed = false;
    if (first && first != CBT_E_NO_MEMORY && first != CBT_E_NO_DATA)
        fail_test("the first error was %s", cbt_error_name(first));
}

static int count_checkpoint(void *count, const cbt_checkpoint_info *info)
{
    return (void)info, ++*(uint64_t *)count, 0;
}

/* The calls that no script makes. They leave nothing that the ledger would have to know. */
static void make_other_calls(struct world *world)
{
    cbt_store *store = world->store;
    cbt_volume *volume = world->volumes[0];
    uint64_t count = 0;
    world_tolerate(world, cbt_attribute_set(store, "vda", "key", "value", 5));
    world_tolerate(world, cbt_attribute_list(store, "vda", ignore_attribute, NULL));
    world_tolerate(world, cbt_realm_create(store, "/a/b"));
    world_tolerate(world, cbt_realm_link(store, "/a/b", "vda", 0));
    world_tolerate(world, cbt_realm_move(store, "/a/b", "/c"));
    world_tolerate(world, cbt_realm_list(store, "/", ignore_realm, NULL));
    world_tolerate(world, cbt_realm_checkpoint_list(store, REALM, count_checkpoint, &count));
    world_tolerate(world, cbt_volume_list(store, ignore_volume, NULL));
    world_tolerate(world, cbt_checkpoint_list(volume, count_checkpoint, &count));
    world_tolerate(world, cbt_history_list(volume, ignore_history, NULL));
    world_tolerate(world, cbt_history_prune(volume, INT64_MAX));
    world_tolerate(world, cbt_hold_list(volume, ignore_hold, NULL));
    world_tolerate(world, cbt_pool_list_areas(store, ignore_area, NULL));
    world_tolerate(world, cbt_store_verify(store, NULL));
}

static void starve(const char *before, const char *script, bool for_good)
{
    uint64_t allowed = 0;
    do {
        describe_run("'%s', after %" PRIu64 " allocations", script, allowed);
        struct world *world = world_new(&(struct config){.chunk_size = 4096}, test_seed());
        if (before)
            script_run(world, before);
        arm(world, allowed, for_good);
        script_run(world, script);
        if (!*script && world->store)
            make_other_calls(world);
        world_close(world);
        disarm(world);
        oracle_recover(world, KILLED);
        oracle_check_no_leak(world);
        world_free(world);
        allowed += test_stride();
    } while (famine.struck);
    require(allowed > test_stride());
}

static void each_allocation_of_a_workload_can_fail(void **state)
{
    (void)state;
    starve(NULL, "w c 2w r 2y l z h H e v M a d D M s g A w B k R o", false);
}

static void memory_can_stay_exhausted(void **state)
{
    (void)state;
    starve("r 2w", "2w c 2w d M w", true);
}

static void each_allocation_of_lists_and_realms_can_fail(void **state)
{
    (void)state;
    starve("A r 2w h c d", "", false);
}

static void each_allocation_of_a_recovery_can_fail(void **state)
{
    (void)state;
    uint64_t allowed = 0;
    do {
        describe_run("recovery, after %" PRIu64 " allocations", allowed);
        struct world *world = world_new(&(struct config){0}, test_seed());
        world_record(world);
        script_run_killed(world, "r 3w T 3w h");
        for (unsigned volume = 0; volume < VOLUMES; volume++)
            world_observe(world, volume, KILLED);
        arm(world, allowed, false);
        world_open(world);
        world_close(world);
        disarm(world);
        /* Failing to recover once must not cost exactness or data. */
        world->degraded = world->troubles && !world->first_error;
        oracle_recover(world, KILLED);
        world_free(world);
        allowed += test_stride();
    } while (famine.struck);
}

struct answers {
    uint64_t changed, whole, pinned;
    uint8_t bits[64], data[WINDOW];
};

static int ask_everything(cbt_volume *volume, struct answers *answers)
{
    cbt_diff_result changed = {.struct_size = sizeof changed}, whole = changed, mask = changed;
    cbt_usage usage = {.struct_size = sizeof usage};
    cbt_extent extents[64];
    int code = cbt_changed_extents(volume, "c0", NULL, 0, extents, 64, NULL, &changed);
    if (!code)
        code = cbt_changed_bytes(volume, NULL, "c1", NULL, &whole);
    if (!code)
        code = cbt_changed_bitmask(volume, "c0", "c1", STRIDE / 1024 - 256, answers->bits, 512,
                                   NULL, &mask);
    if (!code)
        code = cbt_checkpoint_read(volume, "c0", answers->data, WINDOW, cell_offset(0));
    if (!code)
        code = cbt_checkpoint_get_usage(volume, "c0", &usage);
    answers->changed = changed.bytes;
    answers->whole = whole.bytes;
    answers->pinned = usage.pinned_bytes;
    return code;
}

static void a_query_fails_or_gives_the_whole_answer(void **state)
{
    (void)state;
    static struct answers right, given;
    struct world *world = world_new(&(struct config){.one_volume = true}, test_seed());
    script_run(world, "c 8w c 8w");
    assert_ok(ask_everything(world->volumes[0], &right));
    uint64_t allowed = 0;
    do {
        arm(world, allowed++, false);
        int code = ask_everything(world->volumes[0], &given);
        disarm(world);
        if (code)
            assert_code(CBT_E_NO_MEMORY, code);
        else
            require(memcmp(&given, &right, sizeof right) == 0);
    } while (famine.struck);
    world_free(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        world_test(each_allocation_of_a_workload_can_fail),
        world_test(memory_can_stay_exhausted),
        world_test(each_allocation_of_lists_and_realms_can_fail),
        world_test(each_allocation_of_a_recovery_can_fail),
        world_test(a_query_fails_or_gives_the_whole_answer),
    };
    return run_tests_matching(tests, argc, argv);
}
