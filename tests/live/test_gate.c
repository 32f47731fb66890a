/* Open writes against cuts: draining, timeouts, CBT_NOWAIT and asynchronous creation. */
#include "support/helpers.h"
#include "support/probe.h"

#define ASYNC(...) SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC, __VA_ARGS__)

static void *create_b(void *user)
{
    create(((struct fixture *)user)->volume, "b");
    return NULL;
}

static void *create_b_on_root(void *user)
{
    assert_ok(cbt_realm_checkpoint_create(((struct fixture *)user)->store, "/", "b", NULL));
    return NULL;
}

/* For a block that is ready to be written, so that only a closed gate can refuse it. */
static bool gate_is_closed(cbt_volume *volume, uint64_t block)
{
    cbt_ticket ticket;
    int rc = cbt_write_begin(volume, BLOCK, block * BLOCK, CBT_NOWAIT, &ticket);
    if (rc != CBT_E_AGAIN)
        assert_ok(rc ? rc : cbt_write_end(volume, &ticket));
    return rc == CBT_E_AGAIN;
}

/* A write to block 5 of the last volume stays open, with collection running, while "b" waits. */
static void straddle_a_create(struct fixture *f, void *(*creator)(void *))
{
    cbt_volume *volume = f->volumes[f->count - 1];
    char twos[BLOCK];
    cbt_ticket ticket;
    put(volume, 1, 1, 5);
    create(volume, "gone");
    put(volume, 1, 1, 5);
    create(volume, "a");
    assert_ok(cbt_checkpoint_delete(volume, "gone", NULL));
    assert_ok(cbt_write_begin(volume, BLOCK, 5 * BLOCK, 0, &ticket));
    pthread_t thread = start_thread(creator, f);
    await(gate_is_closed(volume, 5));
    assert_ok(cbt_store_maintain(f->store, 0, NULL));
    assert_diff(volume, "a", NULL, "5");
    assert_blocks(volume, "a", 1, 1, 5);
    require(!exists(f->volume, "b"));

    memset(twos, 2, sizeof twos);
    assert_ok(cbt_device_write(f->devices[f->count - 1], twos, BLOCK, 5 * BLOCK, 0, NULL));
    assert_ok(cbt_write_end(volume, &ticket));
    join_thread(thread);
    await_event(f, CBT_EVENT_WRITABLE);
    assert_diff(volume, "a", "b", "5");
    assert_diff(volume, "b", NULL, "");
    put(volume, 3, 1, 5);
    assert_blocks(volume, "a", 1, 1, 5);
    assert_blocks(volume, "b", 2, 1, 5);
}

static void an_open_writes_data_and_mark_fall_before_the_cut(void **state)
{
    struct fixture *f = *state;
    straddle_a_create(f, create_b);
}

static void the_same_holds_on_several_volumes(void **state)
{
    struct fixture *f = *state;
    fixture_add_memory(f, FIXTURE_SIZE, 0);
    straddle_a_create(f, create_b_on_root);
}

static void a_cut_that_cannot_drain_fails_and_opens_the_gate(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    create(f->volume, "a");
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    assert_code(CBT_E_TIMEOUT,
                cbt_checkpoint_create(f->volume, "b",
                                      SIZED(cbt_checkpoint_options, .drain_timeout_ms = 10)));
    require(!gate_is_closed(f->volume, 0));
    assert_ok(cbt_checkpoint_create(f->volume, "b", ASYNC(.drain_timeout_ms = 10)));
    assert_int_equal(await_event(f, CBT_EVENT_CREATED).code, CBT_E_TIMEOUT);
    require(!gate_is_closed(f->volume, 0));
    assert_ok(cbt_write_end(f->volume, &ticket));
    create(f->volume, "b");
    assert_diff(f->volume, "a", "b", "0");
}

static void one_thread_can_create_with_its_own_writes_open(void **state)
{
    struct fixture *f = *state;
    cbt_ticket tickets[64];
    assert_ok(create_typed(f->volume, "a", NO_DATA));
    put(f->volume, 1, 64, 0);
    for (uint64_t i = 0; i < 64; i++)
        assert_ok(cbt_write_begin(f->volume, BLOCK, i * BLOCK, CBT_NOWAIT, &tickets[i]));
    assert_ok(cbt_checkpoint_create(f->volume, "b", ASYNC(.tag = 77, .drain_timeout_ms = 60000)));
    for (uint64_t i = 0; i < 64; i++) {
        assert_ok(cbt_store_maintain(f->store, 0, NULL));
        assert_int_equal(count_events(f, CBT_EVENT_CREATED), 0);
        assert_ok(cbt_write_end(f->volume, &tickets[i]));
    }
    assert_code(CBT_E_BUSY, cbt_volume_close(f->volume));
    assert_int_equal(count_events(f, CBT_EVENT_WORK), 1);
    cbt_event event = await_event(f, CBT_EVENT_CREATED);
    require(event.code == 0 && event.tag == 77);
    assert_string_equal(event.volume, "vda");
    assert_string_equal(event.checkpoint, "b");
    assert_diff(f->volume, "a", "b", "0-63");
}

static void asynchronous_creates_finish_in_order_with_one_event_each(void **state)
{
    struct fixture *f = *state;
    static const char *const ids[] = {"a", "b", "a", "c"};
    for (uint64_t i = 0; i < COUNT_OF(ids); i++)
        assert_ok(cbt_checkpoint_create(f->volume, ids[i], ASYNC(.tag = i)));
    assert_ok(cbt_realm_checkpoint_create(f->store, "/", "d", ASYNC(.tag = 4)));
    assert_code(CBT_E_BUSY, cbt_volume_close(f->volume));
    for (uint64_t i = 0; i < 5; i++) {
        cbt_event event = await_event(f, CBT_EVENT_CREATED);
        require(event.code == 0 && event.tag == i);
        assert_string_equal(event.volume, i < 4 ? "vda" : "");
    }
    assert_string_equal(checkpoint_ids(f->volume), "a b c d");
}

static void finishing_all_work_goes_past_a_create_that_ends_at_once(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    assert_ok(cbt_checkpoint_create(f->volume, "a", ASYNC(.tag = 1)));
    assert_ok(cbt_checkpoint_create(f->volume, "b", ASYNC(.tag = 2)));
    maintain(f);
    assert_string_equal(checkpoint_ids(f->volume), "a b");
}

static void a_program_of_release_1_0_keeps_one_order_in_the_store(void **state)
{
    struct fixture *f = *state;
    const cbt_checkpoint_options old = {offsetof(cbt_checkpoint_options, reserved),
                                        .flags = CBT_CHECKPOINT_ASYNC, .drain_timeout_ms = 60000};
    cbt_volume *other = fixture_add_memory(f, FIXTURE_SIZE, 0);
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    assert_ok(cbt_checkpoint_create(f->volume, "a", &old));
    assert_ok(cbt_checkpoint_create(other, "a", &old));
    for (int i = 0; i < 5; i++)
        assert_ok(cbt_store_maintain(f->store, 0, NULL));
    require(!exists(other, "a"));
    assert_ok(cbt_write_end(f->volume, &ticket));
    assert_string_equal(await_event(f, CBT_EVENT_CREATED).volume, "vda");
    assert_string_equal(await_event(f, CBT_EVENT_CREATED).volume, "vdb");
}

static void nowait_leaves_commits_and_copies_to_background_work(void **state)
{
    struct fixture *f = *state;
    put(f->volume, 1, 1, 9);
    create(f->volume, "a");
    maintain(f);
    count_events(f, 0);
    uint64_t commits = store_stats_of(f).metadata_commits;
    assert_code(CBT_E_AGAIN, cbt_write(f->volume, "x", 1, 9 * BLOCK, CBT_NOWAIT));
    assert_int_equal(store_stats_of(f).metadata_commits, commits);
    assert_int_equal(pool_stats_of(f).copied_bytes, 0);
    assert_blocks(f->volume, NULL, 1, 1, 9);
    assert_diff(f->volume, "a", NULL, "");
    assert_int_equal(count_events(f, CBT_EVENT_WORK), 1);
    await_event(f, CBT_EVENT_WRITABLE);
    assert_ok(cbt_write(f->volume, "x", 1, 9 * BLOCK, CBT_NOWAIT));
    assert_blocks(f->volume, "a", 1, 1, 9);
}

static void writers_do_not_wait_for_a_checkpoints_flush(void **state)
{
    struct fixture *f = *state;
    static struct probe probe;
    cbt_volume *volume = fixture_add(f, probe_device_new(&probe, FIXTURE_SIZE), NULL);
    create(volume, "a");
    put(volume, 1, 1, 0);
    probe.hang[PROBE_FLUSH] = true;
    pthread_t thread = start_thread(create_b, f);
    probe_await_hang(&probe);
    put(volume, 2, 2, 0);
    assert_diff(volume, "a", NULL, "0-1");
    probe.hang[PROBE_FLUSH] = false;
    join_thread(thread);
    assert_diff(volume, "a", "b", "0");
    assert_diff(volume, "b", NULL, "0-1");
    assert_blocks(volume, "b", 1, 1, 0);
}

static void *end_ticket(void *user)
{
    void **pair = user;
    assert_ok(cbt_write_end(pair[0], pair[1]));
    return NULL;
}

static void a_ticket_can_be_moved_and_ended_on_another_thread(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volume, 1, 0, 0, &ticket));
    cbt_ticket moved = ticket;
    join_thread(start_thread(end_ticket, (void *[]){f->volume, &moved}));
    assert_int_equal(volume_info_of(f->volume).open_writes, 0);
    create(f->volume, "a");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(an_open_writes_data_and_mark_fall_before_the_cut),
        volume_test(the_same_holds_on_several_volumes),
        volume_test(a_cut_that_cannot_drain_fails_and_opens_the_gate),
        volume_test(one_thread_can_create_with_its_own_writes_open),
        volume_test(asynchronous_creates_finish_in_order_with_one_event_each),
        volume_test(finishing_all_work_goes_past_a_create_that_ends_at_once),
        volume_test(a_program_of_release_1_0_keeps_one_order_in_the_store),
        volume_test(nowait_leaves_commits_and_copies_to_background_work),
        store_test(writers_do_not_wait_for_a_checkpoints_flush),
        volume_test(a_ticket_can_be_moved_and_ended_on_another_thread),
    };
    return run_tests_matching(tests, argc, argv);
}
