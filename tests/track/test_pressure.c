/* When the cover grows past its allowance. Only syncs and the test move the clock. */
#include "base/os.h"
#include "support/fixture.h"

#define TIB (1024 * GIB)
#define BLOCK FIXTURE_BLOCK
#define ALLOWANCE (TIB / 100)
#define US UINT64_C(1000)
#define SYNC (250 * US)
#define FAST (20 * US) /* between two writes */

static uint64_t now = NS_PER_S;
static uint64_t due;
static uint64_t stall; /* of the next sync */
static struct rng rng;

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker's names */
uint64_t __wrap_monotonic_ns(void);
int __wrap_sync_data(int fd);

uint64_t __wrap_monotonic_ns(void)
{
    return now;
}

int __wrap_sync_data(int fd)
{
    now += SYNC + stall;
    stall = 0;
    return (void)fd, 0;
}
/* NOLINTEND(bugprone-reserved-identifier) */

static int set_up(void **state)
{
    struct fixture *f = *state = fixture_new(0);
    fixture_add_memory(f, TIB, 0);
    assert_ok(create_typed(f->volume, "a", CBT_CHECKPOINT_NO_DATA));
    rng = (struct rng){test_seed()};
    due = 0;
    return 0;
}

static void pass(struct fixture *f, uint64_t ns)
{
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(f->store, &event))
        due = 0;
    for (uint64_t end = now + ns; now < end || due <= now;) {
        uint32_t wait_ms;
        now = MAX(now, MIN(due, end));
        if (due > now)
            continue;
        assert_ok(cbt_store_maintain(f->store, 0, &wait_ms));
        due = now + wait_ms * NS_PER_MS;
    }
}

static void write_at(struct fixture *f, uint64_t length, uint64_t offset)
{
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volume, length, offset, 0, &ticket));
    assert_ok(cbt_write_end(f->volume, &ticket));
}

/* Writes over the first `span` bytes, and returns the share of the time that did not wait. */
static double scatter(struct fixture *f, uint64_t span, uint64_t ms, uint64_t gap)
{
    uint64_t start = now;
    uint64_t writes = 0;
    for (; now - start < ms * NS_PER_MS; writes++) {
        write_at(f, BLOCK, rng_below(&rng, span / BLOCK) * BLOCK);
        pass(f, gap);
    }
    return (double)(writes * gap) / (double)(now - start);
}

static void expect_within(struct fixture *f, uint64_t allowance)
{
    cbt_volume_info info = volume_info_of(f->volume);
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(f->store, &stats));
    require(info.power_loss_allowance == allowance && info.intent_bytes <= allowance);
    require(!(info.flags & CBT_VOLUME_WIDENED) && !stats.flags);
}

static void expect_widened(struct fixture *f, uint64_t least, uint64_t most)
{
    cbt_volume_info info = volume_info_of(f->volume);
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(f->store, &stats));
    require(info.intent_bytes >= least && info.intent_bytes <= most);
    require((info.flags & CBT_VOLUME_WIDENED) && stats.flags == CBT_STATS_WIDENED);
}

static void bursts_of_less_than_a_second_never_widen(void **state)
{
    for (int burst = 0; burst < 14; burst++) {
        scatter(*state, TIB, 990, FAST);
        expect_within(*state, ALLOWANCE);
        pass(*state, 50 * NS_PER_MS);
    }
    require(volume_info_of(((struct fixture *)*state)->volume).intent_bytes > ALLOWANCE / 100 * 99);
}

static void waiting_less_than_half_of_the_time_never_widens(void **state)
{
    scatter(*state, TIB, 25000, SYNC + 10 * US);
    expect_within(*state, ALLOWANCE);
}

static void saturating_writes_stop_waiting_from_the_third_second(void **state)
{
    scatter(*state, TIB, 2000, FAST);
    for (int second = 0; second < 4; second++)
        require(scatter(*state, TIB, 1000, FAST) > 0.99);
    expect_widened(*state, TIB / 100 * 99, TIB);
}

static void it_shrinks_while_slower_writes_go_on(void **state)
{
    scatter(*state, TIB, 2000, FAST);
    expect_widened(*state, ALLOWANCE, TIB);
    scatter(*state, TIB, 6000, 5 * NS_PER_MS);
    expect_within(*state, ALLOWANCE);
}

static void it_shrinks_while_fast_writes_go_on_in_one_place(void **state)
{
    scatter(*state, TIB, 2000, FAST);
    scatter(*state, 64 * MIB, 6000, FAST);
    expect_within(*state, ALLOWANCE);
}

static void it_shrinks_while_fast_writes_go_on_in_places_that_fit(void **state)
{
    struct fixture *f = *state;
    scatter(f, TIB, 2000, FAST);
    for (uint64_t end = now + 12 * NS_PER_S; now < end; pass(f, 5 * FAST))
        write_at(f, BLOCK, rng_below(&rng, 20000) * (TIB / 20000));
    expect_within(f, ALLOWANCE);
}

static void one_stalled_sync_is_no_pressure(void **state)
{
    stall = 5 * NS_PER_S;
    scatter(*state, TIB, 10, FAST);
    scatter(*state, TIB, 500, FAST);
    expect_within(*state, ALLOWANCE);
}

static void it_widens_only_where_the_pressure_is(void **state)
{
    scatter(*state, TIB, 2000, FAST);
    scatter(*state, TIB / 16, 15000, 5 * FAST);
    expect_widened(*state, TIB / 17, TIB / 12);
}

static void an_idle_volume_settles_to_nothing(void **state)
{
    struct fixture *f = *state;
    scatter(f, TIB, 1500, FAST);
    pass(f, 31 * NS_PER_S);
    require(volume_info_of(f->volume).intent_bytes == 0);
    expect_within(f, ALLOWANCE);
}

static void a_stream_stays_within_the_allowance_and_hardly_waits(void **state)
{
    struct fixture *f = *state;
    for (uint64_t at = 0; at < 40 * GIB; at += MIB) {
        write_at(f, MIB, at);
        pass(f, 500 * US);
        if (at % (64 * MIB) == 0)
            expect_within(f, ALLOWANCE);
    }
    require(volume_info_of(f->volume).intent_wait_ns < 40960 * 500 * US / 200);
}

static void a_limit_holds_under_pressure_and_from_the_moment_it_is_set(void **state)
{
    struct fixture *f = *state;
    scatter(f, TIB, 1500, FAST);
    expect_widened(f, ALLOWANCE, TIB);
    assert_ok(cbt_volume_set_power_loss_limit(f->store, "vda", 64 * MIB));
    for (int i = 0; i < 30; i++) {
        expect_within(f, 64 * MIB);
        scatter(f, TIB, 100, FAST);
    }
    assert_ok(cbt_volume_set_power_loss_limit(f->store, "vda", 0));
    scatter(f, TIB, 1500, FAST);
    expect_widened(f, ALLOWANCE, TIB);
}

static void a_limit_is_stored_and_one_too_small_is_refused(void **state)
{
    struct fixture *f = *state;
    assert_code(CBT_E_LIMIT, cbt_volume_set_power_loss_limit(f->store, "vda", 4 * MIB - 1));
    assert_message("the least is 4 MiB");
    assert_code(CBT_E_NOT_FOUND, cbt_volume_set_power_loss_limit(f->store, "vdz", GIB));
    require(volume_info_of(f->volume).power_loss_limit == 0);
    assert_ok(cbt_volume_close(f->volume));
    assert_ok(cbt_volume_set_power_loss_limit(f->store, "vda", 4 * MIB));
    assert_ok(cbt_volume_open(f->store, "vda", f->devices[0], NULL, &f->volumes[0]));
    fixture_reopen(f);
    require(volume_info_of(f->volume).power_loss_limit == 4 * MIB);
    scatter(f, TIB, 100, FAST);
    expect_within(f, 4 * MIB);
}

static void a_few_writes_to_a_small_disk_add_little(void **state)
{
    struct fixture *f = *state;
    cbt_volume *small = fixture_add_memory(f, GIB, 0);
    assert_ok(create_typed(small, "a", CBT_CHECKPOINT_NO_DATA));
    for (int i = 0; i < 50; i++)
        assert_ok(write_fill(small, 1, BLOCK, rng_below(&rng, GIB / BLOCK) * BLOCK));
    require(volume_info_of(small).intent_bytes < GIB / 20);
    require(volume_info_of(small).power_loss_allowance == 2 * GIB);
}

#define clock_test(name) cmocka_unit_test_setup_teardown(name, set_up, fixture_teardown)

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        clock_test(bursts_of_less_than_a_second_never_widen),
        clock_test(waiting_less_than_half_of_the_time_never_widens),
        clock_test(saturating_writes_stop_waiting_from_the_third_second),
        clock_test(it_shrinks_while_slower_writes_go_on),
        clock_test(it_shrinks_while_fast_writes_go_on_in_one_place),
        clock_test(it_shrinks_while_fast_writes_go_on_in_places_that_fit),
        clock_test(one_stalled_sync_is_no_pressure),
        clock_test(it_widens_only_where_the_pressure_is),
        clock_test(an_idle_volume_settles_to_nothing),
        clock_test(a_stream_stays_within_the_allowance_and_hardly_waits),
        clock_test(a_limit_holds_under_pressure_and_from_the_moment_it_is_set),
        clock_test(a_limit_is_stored_and_one_too_small_is_refused),
        clock_test(a_few_writes_to_a_small_disk_add_little),
    };
    return run_tests_matching(tests, argc, argv);
}
