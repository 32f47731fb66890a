/* One thread, with writes open or refused, can always make progress. */
#include "support/helpers.h"

static bool gate_is_closed(cbt_volume *volume)
{
    cbt_ticket ticket;
    int rc = cbt_write_begin(volume, BLOCK, 0, CBT_NOWAIT, &ticket);
    if (!rc)
        assert_ok(cbt_write_end(volume, &ticket));
    return rc == CBT_E_AGAIN;
}

static bool is_draining(struct fixture *f)
{
    assert_ok(cbt_store_maintain(f->store, 0, NULL));
    return gate_is_closed(f->volume);
}

/* If `call` waits for the create, which waits for this thread's write, the create times out. */
static void check_call(uint32_t store_flags, int (*call)(struct fixture *))
{
    struct fixture *f = fixture_new(store_flags);
    cbt_volume *volume = fixture_add_memory(f, FIXTURE_SIZE, 0);
    cbt_ticket ticket;
    assert_ok(create_typed(volume, "old", NO_DATA));
    assert_ok(create_typed(volume, "a", NO_DATA));
    assert_ok(cbt_write_begin(volume, BLOCK, 0, 0, &ticket));
    assert_ok(cbt_checkpoint_create(volume, "b",
                                    SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC,
                                          .type = NO_DATA, .drain_timeout_ms = 10000)));
    await(is_draining(f));
    assert_ok(call(f));
    assert_ok(cbt_write_end(volume, &ticket));
    assert_ok(await_event(f, CBT_EVENT_CREATED).code);
    assert_diff(volume, "a", "b", "0");
    fixture_free(f);
}

static int delete_old(struct fixture *f)
{
    return cbt_checkpoint_delete(f->volume, "old", NULL);
}

static int maintain_all(struct fixture *f)
{
    return cbt_store_maintain(f->store, CBT_MAINTAIN_ALL, NULL);
}

static void a_control_call_goes_ahead_of_a_draining_create(void **state)
{
    (void)state;
    check_call(0, delete_old);
    check_call(CBT_STORE_THREADS, delete_old);
}

static void maintenance_does_not_wait_for_open_writes(void **state)
{
    (void)state;
    check_call(0, maintain_all);
    check_call(CBT_STORE_THREADS, maintain_all);
}

static void time_spent_aside_does_not_count_against_a_create(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(f->volume, BLOCK, 0, 0, &ticket));
    assert_ok(cbt_checkpoint_create(
        f->volume, "a",
        SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC, .drain_timeout_ms = 1900)));
    require(is_draining(f));
    assert_ok(delete_old(f));
    require(!gate_is_closed(f->volume));
    sleep(2); /* as if that control call had been slow */
    require(is_draining(f));
    assert_ok(cbt_write_end(f->volume, &ticket));
    assert_ok(await_event(f, CBT_EVENT_CREATED).code);
}

static void finishing_all_work_leaves_a_refused_write_ready(void **state)
{
    struct fixture *f = *state;
    cbt_ticket ticket;
    assert_ok(create_typed(f->volume, "a", NO_DATA));
    assert_code(CBT_E_AGAIN, cbt_write_begin(f->volume, BLOCK, 0, CBT_NOWAIT, &ticket));
    maintain(f);
    assert_ok(cbt_write_begin(f->volume, BLOCK, 0, CBT_NOWAIT, &ticket));
    assert_ok(cbt_write_end(f->volume, &ticket));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_control_call_goes_ahead_of_a_draining_create),
        cmocka_unit_test(maintenance_does_not_wait_for_open_writes),
        volume_test(time_spent_aside_does_not_count_against_a_create),
        volume_test(finishing_all_work_leaves_a_refused_write_ready),
    };
    return run_tests_matching(tests, argc, argv);
}
