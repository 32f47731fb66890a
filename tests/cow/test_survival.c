/* What must outlast trouble elsewhere: other checkpoints, rollbacks, and a device's context. */
#include "support/helpers.h"
#include "support/probe.h"

#define FILE_DISABLED 1

static struct probe probe;

static void add_area(struct fixture *f, const char *name, cbt_device *device)
{
    assert_ok(cbt_pool_add_area(f->store, name, device, 0, 0));
    cbt_device_close(device);
}

/* A disk of ones with checkpoint "a", and a pool that is only the probe. */
static void start_on_probe(struct fixture *f)
{
    probe = (struct probe){0};
    limit_pool(f, FILE_DISABLED);
    add_area(f, "probe", probe_device_new(&probe, 8 * MIB));
    put(f->volume, 1, 256, 0);
    create(f->volume, "a");
}

static void a_dead_area_costs_no_later_checkpoint_at_close(void **state)
{
    struct fixture *f = *state;
    start_on_probe(f);
    put(f->volume, 2, 1, 0);
    probe.error[PROBE_WRITE] = probe.error[PROBE_FLUSH] = CBT_E_IO;
    put(f->volume, 2, 4, 0);
    require(!has_data(f->volume, "a"));

    limit_pool(f, 0);
    create(f->volume, "b");
    put(f->volume, 3, 4, 0);
    fixture_reopen(f);
    assert_blocks(f->volume, "b", 2, 4, 0);
}

static void nor_does_one_that_was_never_used(void **state)
{
    struct fixture *f = *state;
    start_on_probe(f);
    limit_pool(f, 0);
    probe.error[PROBE_FLUSH] = CBT_E_IO;
    put(f->volume, 2, 4, 0);
    fixture_reopen(f);
    assert_blocks(f->volume, "a", 1, 4, 0);
}

static void nor_does_it_cost_a_volume_that_kept_nothing_there(void **state)
{
    struct fixture *f = *state;
    cbt_volume *other = fixture_add_memory(f, FIXTURE_SIZE, 0);
    put(other, 1, 4, 0);
    create(other, "older");
    put(other, 2, 4, 0);
    start_on_probe(f);
    put(f->volume, 2, 1, 0);
    probe.error[PROBE_WRITE] = probe.error[PROBE_FLUSH] = CBT_E_IO;
    put(f->volume, 2, 4, 0);
    fixture_reopen(f);
    assert_blocks(f->volumes[1], "older", 1, 4, 0);
}

static void a_thin_area_that_runs_out_gives_way_to_the_next(void **state)
{
    struct fixture *f = *state;
    start_on_probe(f);
    add_area(f, "spare", memory_device_new(8 * MIB));
    put(f->volume, 2, 4, 0);
    probe.error[PROBE_WRITE] = CBT_E_NO_SPACE;
    put(f->volume, 2, 4, 4);
    assert_blocks(f->volume, "a", 1, 256, 0);
}

static int cancel(void *user, uint64_t done, uint64_t total)
{
    (void)user, (void)done, (void)total;
    return 1;
}

static void overflow_during_a_rollback(struct fixture *f, bool in_realm)
{
    cbt_volume *other = fixture_add_memory(f, FIXTURE_SIZE, 0);
    limit_pool(f, 16 * BLOCK);
    put(f->volume, 1, 256, 0);
    put(other, 1, 256, 0);
    if (in_realm) {
        assert_ok(cbt_realm_checkpoint_create(f->store, "/", "a", NULL));
    } else {
        create(f->volume, "a");
        create(other, "a");
    }
    put(f->volume, 2, 4, 0);
    put(f->volume, 2, 4, 100);
    assert_code(
        CBT_E_CANCELLED,
        cbt_checkpoint_rollback(f->volume, "a", SIZED(cbt_rollback_options, .progress = cancel)));

    put(other, 2, 12, 0);
    require(!has_data(other, "a"));
    assert_ok(cbt_checkpoint_rollback(f->volume, "a", NULL));
    assert_blocks(f->volume, NULL, 1, 256, 0);
}

static void an_overflow_spares_what_an_unfinished_rollback_needs(void **state)
{
    overflow_during_a_rollback(*state, false);
}

static void it_does_so_even_when_the_rest_of_the_realm_loses_its_data(void **state)
{
    overflow_during_a_rollback(*state, true);
}

static void a_frozen_volume_rolls_back_after_its_view_was_written(void **state)
{
    cbt_volume *volume = fixture_add(*state, memory_device_new(FIXTURE_SIZE),
                                     SIZED(cbt_volume_options, .mode = CBT_MODE_FROZEN));
    cbt_device *view;
    put(volume, 1, 256, 0);
    create(volume, "a");
    assert_ok(cbt_checkpoint_open_view(volume, "a", CBT_VIEW_WRITABLE, &view));
    assert_ok(cbt_device_write(view, "replayed", 8, 0, 0, NULL));
    cbt_device_close(view);
    assert_ok(cbt_checkpoint_rollback(volume, "a", NULL));
    assert_blocks(volume, NULL, 1, 256, 0);
}

/* What the device gives back in the middle of its resize, as another thread might. */
static struct {
    cbt_volume *volume;
    uint64_t commit_id;
} meddler;

static int read_at(void *self, void *buffer, uint64_t length, uint64_t offset, uint64_t commit_id)
{
    (void)commit_id;
    return cbt_device_read(((struct probe *)self)->inner, buffer, length, offset);
}

static int resize_while_a_barrier_goes(void *self, uint64_t size, const cbt_context *context)
{
    assert_ok(cbt_barrier_release(meddler.volume, meddler.commit_id));
    require(context->barrier_count == 1 && context->barriers[0] == meddler.commit_id);
    return cbt_device_resize(((struct probe *)self)->inner, size, NULL);
}

/* It takes AddressSanitizer to see this one fail. */
static void a_resize_keeps_its_context_while_a_barrier_goes(void **state)
{
    cbt_device *device;
    probe = (struct probe){0};
    cbt_device_ops ops = probe_ops(&probe, FIXTURE_SIZE);
    ops.read_at = read_at;
    ops.resize = resize_while_a_barrier_goes;
    assert_ok(cbt_device_new(&ops, &probe, &device));
    meddler.volume = fixture_add(*state, device, NULL);
    create(meddler.volume, "a");
    meddler.commit_id = checkpoint_info_of(meddler.volume, "a").commit_id;
    assert_ok(cbt_barrier_acquire(meddler.volume, meddler.commit_id));
    assert_ok(cbt_checkpoint_delete(meddler.volume, "a", NULL));
    assert_ok(cbt_volume_resize(meddler.volume, 2 * FIXTURE_SIZE));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(a_dead_area_costs_no_later_checkpoint_at_close),
        volume_test(nor_does_one_that_was_never_used),
        volume_test(nor_does_it_cost_a_volume_that_kept_nothing_there),
        volume_test(a_thin_area_that_runs_out_gives_way_to_the_next),
        volume_test(an_overflow_spares_what_an_unfinished_rollback_needs),
        volume_test(it_does_so_even_when_the_rest_of_the_realm_loses_its_data),
        store_test(a_frozen_volume_rolls_back_after_its_view_was_written),
        store_test(a_resize_keeps_its_context_while_a_barrier_goes),
    };
    return run_tests_matching(tests, argc, argv);
}
