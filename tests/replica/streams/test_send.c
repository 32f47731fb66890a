/* What streams carry. */
#include "replica/wire.h"
#include "support/versioned.h"

#include <stdlib.h>

static const cbt_send_options plain, compressed = {.flags = CBT_COMPRESS};

static size_t stream_length(cbt_volume *volume, const char *low, const char *high,
                            cbt_send_options options)
{
    struct wire wire = wire_send(volume, low, high, options);
    size_t length = wire.length;
    wire_free(&wire);
    return length;
}

static void a_full_stream_replaces_whatever_the_receiver_held(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    scribble(p->source.volume, &p->rng);
    assert_ok(cbt_volume_resize(p->replica.volume, 2 * DISK_SIZE));
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_replicated(p->source.volume, p->replica.volume, "a");
    assert_string_equal(holds_of(p->replica.volume), "");
}

static void an_incremental_stream_carries_only_the_changes(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    write_random(p->source.volume, &p->rng, 10, 5 * BLOCK);
    write_random(p->source.volume, &p->rng, 1, DISK_SIZE - 1);
    checkpoint(p->source.volume, "b");
    assert_ok(cbt_checkpoint_delete_data(p->source.volume, "a"));

    struct wire wire = wire_send(p->source.volume, "a", "b", plain);
    cbt_stream_result estimate = {.struct_size = sizeof estimate}, result = estimate;
    assert_ok(cbt_send_estimate(p->source.volume, "a", "b", NULL, &estimate));
    assert_int_equal(estimate.data_bytes, BLOCK + 100);
    assert_int_equal(estimate.stream_bytes, wire.length);

    cbt_transport *transport = wire_open(&wire);
    cbt_receive_options options = {.struct_size = sizeof options, .hold = "tape"};
    assert_ok(cbt_receive(p->replica.volume, transport, &options, &result));
    assert_memory_equal(&result, &estimate, sizeof result);
    assert_replicated(p->source.volume, p->replica.volume, "b");
    assert_diff(p->replica.volume, "a", "b", "5 64");
    assert_string_equal(holds_of(p->replica.volume), "tape@b");
    cbt_transport_close(transport);
    wire_free(&wire);
}

static void data_discarded_after_the_checkpoint_is_still_sent(void **state)
{
    (void)state;
    struct pair *p = pair_new(4 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    write_random(p->source.volume, &p->rng, MIB, MIB);
    checkpoint(p->source.volume, "a");
    assert_ok(cbt_discard(p->source.volume, 4 * MIB, 0, 0));
    assert_ok(cbt_volume_resize(p->source.volume, MIB + 1));
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_replicated(p->source.volume, p->replica.volume, "a");
    pair_free(p);
}

static void a_trimmed_disk_makes_a_tiny_stream(void **state)
{
    (void)state;
    struct pair *p = pair_new(8 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    write_random(p->source.volume, &p->rng, 8 * MIB, 0);
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_ok(cbt_discard(p->source.volume, 4 * MIB, 0, 0));
    assert_ok(write_fill(p->source.volume, 0, 4 * MIB, 4 * MIB));
    checkpoint(p->source.volume, "b");
    assert_in_range(stream_length(p->source.volume, "a", "b", plain), 1, 256);
    assert_ok(copy_over(p, "a", "b", 0));
    assert_filled(p->replica.volume, NULL, 0, 8 * MIB, 0);
    char image[TEMP_PATH_SIZE];
    assert_int_equal(temp_file_allocated(temp_path(image, p->replica.dir, "vda")), 0);
    pair_free(p);
}

static void the_replica_follows_every_resize(void **state)
{
    struct pair *p = *state;
    cbt_volume *source = p->source.volume;
    checkpoint(source, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    static const struct {
        const char *low, *high;
        uint64_t first, second;
    } steps[] = {{"a", "b", 3 * BLOCK + 7, DISK_SIZE},
                 {"b", "c", 3 * DISK_SIZE, 2 * DISK_SIZE},
                 {"c", "d", 5 * BLOCK, 2 * BLOCK + 1},
                 {"d", "e", 0, 0},
                 {"e", "f", 1, DISK_SIZE}};
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        assert_ok(cbt_volume_resize(source, steps[i].first));
        scribble(source, &p->rng);
        assert_ok(cbt_volume_resize(source, steps[i].second));
        checkpoint(source, steps[i].high);
        assert_ok(copy_over(p, steps[i].low, steps[i].high, 0));
        assert_replicated(source, p->replica.volume, steps[i].high);
    }
    struct disk first = disk_of(source, "a");
    require(disk_matches(first, p->replica.volume, "a"));
    disk_free(&first);
}

static void compression_shrinks_text_and_skips_noise(void **state)
{
    (void)state;
    struct pair *p = pair_new(3 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    cbt_volume *source = p->source.volume;
    write_random(source, &p->rng, 3 * MIB, 0);
    checkpoint(source, "noise");
    assert_ok(write_fill(source, 'x', 2 * MIB + 5, 0));
    checkpoint(source, "text");
    assert_int_equal(stream_length(source, NULL, "noise", compressed),
                     stream_length(source, NULL, "noise", plain));
    assert_in_range(stream_length(source, "noise", "text", compressed), 1, 32 * KIB);
    assert_ok(copy_over(p, NULL, "noise", CBT_COMPRESS));
    assert_ok(copy_over(p, "noise", "text", CBT_COMPRESS));
    assert_replicated(source, p->replica.volume, "text");
    pair_free(p);
}

static void many_small_extents_span_pages_and_frames(void **state)
{
    (void)state;
    struct pair *p = pair_new(6 * MIB, (cbt_volume_options){.block_size = 512},
                              (cbt_volume_options){.block_size = 64 * KIB});
    checkpoint(p->source.volume, "a");
    for (uint64_t offset = 0; offset < 6 * MIB; offset += KIB)
        assert_ok(write_fill(p->source.volume, (int)(offset / KIB % 7), 512, offset));
    checkpoint(p->source.volume, "b");
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_ok(copy_over(p, "a", "b", 0));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    pair_free(p);
}

static void versioned_devices_send_and_receive(void **state)
{
    (void)state;
    struct fixture *f = fixture_new(0);
    cbt_volume *source = fixture_add(f, versioned_device_new(DISK_SIZE), NULL);
    cbt_volume *replica = fixture_add(f, versioned_device_new(BLOCK), NULL);
    struct rng rng = {test_seed()};
    const char *const ids[] = {NULL, "a", "b", "c"};
    for (size_t i = 1; i < COUNT_OF(ids); i++) {
        scribble(source, &rng);
        checkpoint(source, ids[i]);
        scribble(source, &rng);
        scribble(replica, &rng);
        struct wire wire = wire_send(source, ids[i - 1], ids[i], plain);
        assert_ok(wire_receive(wire, replica, CBT_FORCE));
        assert_replicated(source, replica, ids[i]);
        wire_free(&wire);
    }
    fixture_free(f);
}

static void bad_ends_are_refused_before_anything_is_written(void **state)
{
    struct pair *p = *state;
    cbt_volume *source = p->source.volume;
    checkpoint(source, "a");
    assert_ok(create_typed(source, "bare", CBT_CHECKPOINT_NO_DATA));
    assert_ok(create_typed(source, "light", CBT_CHECKPOINT_LIGHT));
    struct wire wire = {0};
    cbt_transport *out = wire_open(&wire);
    assert_code(CBT_E_NOT_FOUND, cbt_send(source, "gone", "a", out, NULL, NULL));
    assert_code(CBT_E_INVALID, cbt_send(source, "a", NULL, out, NULL, NULL));
    assert_code(CBT_E_INVALID, cbt_send(source, "bare", "a", out, NULL, NULL));
    assert_code(CBT_E_NO_DATA, cbt_send(source, "a", "bare", out, NULL, NULL));
    assert_code(CBT_E_INVALID, cbt_send(source, NULL, "light", out, NULL, NULL));
    cbt_send_options options = {.struct_size = sizeof options, .format = 9};
    assert_code(CBT_E_INVALID, cbt_send(source, NULL, "a", out, &options, NULL));
    options.format = CBT_FORMAT_RBD;
    options.flags = CBT_COMPRESS;
    assert_code(CBT_E_INVALID, cbt_send(source, NULL, "a", out, &options, NULL));
    assert_int_equal(wire.length, 0);
    cbt_transport_close(out);
}

static int move_the_bookmark(void *user, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    return cbt_bookmark_create(user, "b", NULL, "mark", CBT_BOOKMARK_MOVE);
}

static void a_low_end_that_moves_meanwhile_fails_the_send(void **state)
{
    struct pair *p = *state;
    cbt_volume *source = p->source.volume;
    checkpoint(source, "a");
    assert_ok(cbt_bookmark_create(source, "a", NULL, "mark", 0));
    scribble(source, &p->rng);
    checkpoint(source, "b");
    struct wire wire = {0};
    cbt_transport *out = wire_open(&wire);
    cbt_send_options options = {
        .struct_size = sizeof options, .progress = move_the_bookmark, .user = source};
    assert_code(CBT_E_BUSY, cbt_send(source, "mark", "b", out, &options, NULL));
    assert_message("was replaced");
    cbt_transport_close(out);
    wire_free(&wire);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_full_stream_replaces_whatever_the_receiver_held),
        pair_test(an_incremental_stream_carries_only_the_changes),
        cmocka_unit_test(data_discarded_after_the_checkpoint_is_still_sent),
        cmocka_unit_test(a_trimmed_disk_makes_a_tiny_stream),
        pair_test(the_replica_follows_every_resize),
        cmocka_unit_test(compression_shrinks_text_and_skips_noise),
        cmocka_unit_test(many_small_extents_span_pages_and_frames),
        cmocka_unit_test(versioned_devices_send_and_receive),
        pair_test(bad_ends_are_refused_before_anything_is_written),
        pair_test(a_low_end_that_moves_meanwhile_fails_the_send),
    };
    return run_tests_matching(tests, argc, argv);
}
