/* What a receiver accepts, and how it resumes. */
#include "replica/wire.h"

#define LARGE (5 * MIB)

static const cbt_send_options plain;

/* The replica has "a". The source has "a", "b" and "c", each some frames apart. */
static struct pair *large_pair(void)
{
    struct pair *p = pair_new(LARGE, (cbt_volume_options){0}, (cbt_volume_options){0});
    write_random(p->source.volume, &p->rng, LARGE / 2, MIB);
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    write_random(p->source.volume, &p->rng, 3 * MIB, 0);
    assert_ok(cbt_volume_resize(p->source.volume, LARGE + 1));
    checkpoint(p->source.volume, "b");
    write_random(p->source.volume, &p->rng, 2 * MIB, 2 * MIB);
    checkpoint(p->source.volume, "c");
    return p;
}

static void interrupt(struct pair *p, const char *low, const char *high)
{
    struct wire wire = wire_send(p->source.volume, low, high, plain);
    assert_code(CBT_E_TRANSPORT,
                wire_receive(wire_cut(wire, 2 * MIB + MIB / 2), p->replica.volume, 0));
    assert_message("truncated");
    wire_free(&wire);
}

static void two_checkpoints(struct pair *p)
{
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "b");
}

static void a_base_is_known_by_its_guid_and_not_its_name(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    checkpoint(p->source.volume, "b");
    checkpoint(p->replica.volume, "a");
    assert_code(CBT_E_DIVERGED, copy_over(p, "a", "b", CBT_FORCE));
    assert_message("does not have the stream's base");
    assert_code(CBT_E_EXISTS, copy_over(p, NULL, "a", CBT_FORCE));
    assert_diff(p->replica.volume, "a", NULL, "");
    assert_int_equal(volume_info_of(p->replica.volume).unfinished, CBT_UNFINISHED_NONE);
}

static void a_written_replica_is_refused_until_forced(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    assert_ok(write_fill(p->replica.volume, 7, 1, 40 * BLOCK));
    assert_code(CBT_E_DIVERGED, copy_over(p, "a", "b", 0));
    assert_message("written since 'a'");
    assert_code(CBT_E_DIVERGED, copy_over(p, NULL, "b", 0));
    assert_filled(p->replica.volume, NULL, 7, 1, 40 * BLOCK);
    assert_string_equal(holds_of(p->replica.volume), "");
    assert_ok(copy_over(p, "a", "b", CBT_FORCE));
    assert_replicated(p->source.volume, p->replica.volume, "b");
}

static void a_resized_replica_has_been_written(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    assert_ok(cbt_volume_resize(p->replica.volume, 10 * BLOCK));
    assert_code(CBT_E_DIVERGED, copy_over(p, "a", "b", 0));
    assert_ok(copy_over(p, "a", "b", CBT_FORCE));
    assert_replicated(p->source.volume, p->replica.volume, "b");
}

static void blocks_that_were_put_back_are_not_writes(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    scribble(p->replica.volume, &p->rng);
    assert_ok(cbt_checkpoint_rollback(p->replica.volume, "a", NULL));
    assert_ok(copy_over(p, "a", "b", 0));
    assert_replicated(p->source.volume, p->replica.volume, "b");
}

static void a_base_without_data_serves_until_it_is_written(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    assert_ok(cbt_checkpoint_delete_data(p->replica.volume, "a"));
    assert_ok(copy_over(p, "a", "b", 0));
    assert_ok(cbt_checkpoint_delete_data(p->replica.volume, "b"));
    scribble(p->replica.volume, &p->rng);
    checkpoint(p->source.volume, "c");
    assert_code(CBT_E_DIVERGED, copy_over(p, "b", "c", CBT_FORCE));
    assert_message("needs a full stream");
    assert_ok(copy_over(p, NULL, "c", CBT_FORCE));
    assert_replicated(p->source.volume, p->replica.volume, "c");
}

static void a_full_stream_of_another_volume_needs_force(void **state)
{
    struct pair *p = *state;
    struct host other;
    two_checkpoints(p);
    pair_add_host(p, &other, "other", DISK_SIZE);
    checkpoint(other.volume, "x");
    struct wire wire = wire_send(other.volume, NULL, "x", plain);
    assert_code(CBT_E_DIVERGED, wire_receive(wire, p->replica.volume, 0));
    assert_message("not a replica of its source");
    assert_ok(copy_over(p, NULL, "b", 0));
    assert_ok(wire_receive(wire, p->replica.volume, CBT_FORCE));
    assert_replicated(other.volume, p->replica.volume, "x");
    wire_free(&wire);
    assert_ok(host_close(&other));
}

static void a_stream_of_another_volume_of_the_realm_is_foreign(void **state)
{
    struct pair *p = *state;
    host_add(&p->source, DISK_SIZE, (cbt_volume_options){0});
    cbt_volume *sibling = p->source.volumes[1];
    assert_ok(cbt_realm_checkpoint_create(p->source.store, "/", "a", NULL));
    assert_ok(copy_over(p, NULL, "a", 0));
    scribble(sibling, &p->rng);
    assert_ok(cbt_realm_checkpoint_create(p->source.store, "/", "b", NULL));
    for (int full = 0; full < 2; full++) {
        struct wire wire = wire_send(sibling, full ? NULL : "a", full ? "a" : "b", plain);
        assert_code(full ? CBT_E_EXISTS : CBT_E_DIVERGED, wire_receive(wire, p->replica.volume, 0));
        assert_replicated(p->source.volume, p->replica.volume, "a");
        wire_free(&wire);
    }
}

static void an_accepted_receive_leaves_no_hold(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    interrupt(p, "a", "b");
    assert_ok(cbt_volume_accept_unfinished(p->replica.volume));
    assert_string_equal(holds_of(p->replica.volume), "");
    pair_free(p);
}

static void receiving_twice_changes_nothing(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    assert_ok(copy_over(p, "a", "b", 0));
    assert_ok(copy_over(p, "a", "b", 0));
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_diff(p->replica.volume, "b", NULL, "");
    scribble(p->replica.volume, &p->rng);
    assert_ok(copy_over(p, "a", "b", CBT_FORCE));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    assert_string_equal(holds_of(p->replica.volume), "");
}

static void a_deleted_checkpoint_can_be_received_again(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    assert_ok(copy_over(p, "a", "b", 0));
    assert_ok(cbt_checkpoint_delete(p->replica.volume, "b", NULL));
    assert_ok(copy_over(p, "a", "b", CBT_FORCE));
    assert_replicated(p->source.volume, p->replica.volume, "b");
}

static void a_half_written_disk_cannot_be_mistaken_for_a_good_one(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    interrupt(p, "a", "b");
    assert_ok(host_close(&p->replica));
    assert_ok(host_open(&p->replica, 0));
    cbt_volume *replica = p->replica.volume;
    uint8_t byte = 0;
    assert_int_equal(volume_info_of(replica).unfinished, CBT_UNFINISHED_RECEIVE);
    assert_code(CBT_E_UNFINISHED, cbt_read(replica, &byte, 1, 0));
    assert_code(CBT_E_UNFINISHED, cbt_write(replica, &byte, 1, 0, 0));
    assert_code(CBT_E_UNFINISHED, cbt_checkpoint_create(replica, "x", NULL));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(replica, "a"));
    assert_string_equal(checkpoints_of(replica), "a");
    struct disk last = disk_of(p->source.volume, "a");
    require(disk_matches(last, replica, "a"));
    disk_free(&last);
    pair_free(p);
}

static void a_token_resumes_where_the_stream_broke(void **state)
{
    (void)state;
    for (int full = 0; full < 2; full++) {
        struct pair *p = large_pair();
        char token[CBT_TOKEN_SIZE];
        assert_code(CBT_E_NOT_FOUND, cbt_receive_get_token(p->replica.volume, token));
        interrupt(p, full ? NULL : "a", "b");
        assert_ok(cbt_receive_get_token(p->replica.volume, token));
        /* This changes what an empty low end lists, but not what the checkpoint holds. */
        write_random(p->source.volume, &p->rng, MIB, 4 * MIB);
        assert_ok(cbt_discard(p->source.volume, 3 * MIB, 0, 0));
        struct wire rest =
            wire_send(p->source.volume, NULL, NULL, (cbt_send_options){.token = token});
        assert_in_range(rest.length, MIB, 2 * MIB);
        assert_ok(wire_receive(rest, p->replica.volume, 0));
        assert_replicated(p->source.volume, p->replica.volume, "b");
        assert_string_equal(holds_of(p->replica.volume), "");
        wire_free(&rest);
        pair_free(p);
    }
}

static void a_token_fits_only_its_own_stream(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    cbt_volume *source = p->source.volume;
    char token[CBT_TOKEN_SIZE];
    interrupt(p, "a", "b");
    assert_ok(cbt_receive_get_token(p->replica.volume, token));
    cbt_send_options options = {.struct_size = sizeof options, .token = token};
    cbt_stream_result result = {.struct_size = sizeof result};
    assert_code(CBT_E_MISMATCH, cbt_send_estimate(source, "a", "c", &options, &result));
    assert_code(CBT_E_MISMATCH, cbt_send_estimate(source, "b", "b", &options, &result));

    struct wire rest = wire_send(source, "a", "b", options);
    assert_ok(cbt_receive_abandon(p->replica.volume, NULL, NULL));
    assert_code(CBT_E_MISMATCH, wire_receive(rest, p->replica.volume, CBT_FORCE));
    assert_message("no receive of it has come that far");
    wire_free(&rest);

    token[70] = token[70] == '0' ? '1' : '0';
    assert_code(CBT_E_INVALID, cbt_send_estimate(source, "a", "b", &options, &result));
    token[3] = '2';
    assert_code(CBT_E_VERSION, cbt_send_estimate(source, "a", "b", &options, &result));
    assert_message("version 2");
    pair_free(p);
}

static void a_reset_voids_the_token(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    char token[CBT_TOKEN_SIZE];
    interrupt(p, NULL, "b");
    host_rot(&p->replica, 0);
    assert_ok(cbt_volume_reset(p->replica.volume));
    assert_code(CBT_E_NOT_FOUND, cbt_receive_get_token(p->replica.volume, token));
    assert_code(CBT_E_NO_DATA, cbt_receive_abandon(p->replica.volume, NULL, NULL));
    assert_ok(copy_over(p, NULL, "b", 0));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    pair_free(p);
}

struct meddler {
    struct host *host;
    uint64_t at;
};

static int rot_and_reset(void *user, uint64_t done, uint64_t total)
{
    struct meddler *meddler = user;
    (void)total;
    if (done == meddler->at) {
        host_rot(meddler->host, 0);
        assert_ok(cbt_volume_reset(meddler->host->volume));
    }
    return 0;
}

static void a_reset_voids_a_running_receive(void **state)
{
    (void)state;
    for (int cut = 0; cut < 2; cut++) {
        struct pair *p = large_pair();
        char token[CBT_TOKEN_SIZE];
        struct wire wire = wire_send(p->source.volume, "a", "b", plain);
        struct wire sent = wire_cut(wire, wire.length - (size_t)cut);
        cbt_transport *transport = wire_open(&sent);
        cbt_receive_options options = {.struct_size = sizeof options,
                                       .progress = rot_and_reset,
                                       .user = &(struct meddler){&p->replica, 2 * MIB}};
        assert_code(cut ? CBT_E_TRANSPORT : CBT_E_AGAIN,
                    cbt_receive(p->replica.volume, transport, &options, NULL));
        assert_code(CBT_E_NOT_FOUND, cbt_receive_get_token(p->replica.volume, token));
        assert_ok(step_to(p, NULL, "b", 0, NULL));
        assert_replicated(p->source.volume, p->replica.volume, "b");
        cbt_transport_close(transport);
        wire_free(&wire);
        pair_free(p);
    }
}

static void an_abandoned_receive_leaves_the_last_checkpoint(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    interrupt(p, "a", "b");
    for (int i = 0; i < 2; i++)
        assert_ok(cbt_receive_abandon(p->replica.volume, NULL, NULL));
    assert_replicated(p->source.volume, p->replica.volume, "a");
    assert_string_equal(holds_of(p->replica.volume), "");
    assert_ok(copy_over(p, "a", "c", 0));
    assert_replicated(p->source.volume, p->replica.volume, "c");
    pair_free(p);
}

static void an_abandoned_first_receive_leaves_zeros(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    assert_ok(cbt_checkpoint_delete(p->replica.volume, "a", NULL));
    interrupt(p, NULL, "b");
    assert_ok(cbt_receive_abandon(p->replica.volume, NULL, NULL));
    assert_filled(p->replica.volume, NULL, 0, LARGE, 0);
    pair_free(p);
}

static void another_stream_replaces_an_unfinished_one(void **state)
{
    (void)state;
    static const char *const cases[][4] = {{"a", "c", "a", "b"},  {"a", "b", "a", "c"},
                                           {NULL, "c", "a", "b"}, {"a", "c", NULL, "b"},
                                           {"a", "b", "a", "b"},  {"a", "b", NULL, "a"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct pair *p = large_pair();
        interrupt(p, cases[i][0], cases[i][1]);
        assert_ok(copy_over(p, cases[i][2], cases[i][3], 0));
        assert_replicated(p->source.volume, p->replica.volume, cases[i][3]);
        assert_string_equal(holds_of(p->replica.volume), "");
        pair_free(p);
    }
}

static void a_full_pool_fails_the_receive_and_keeps_the_base(void **state)
{
    (void)state;
    struct pair *p = large_pair();
    cbt_pool_settings settings = {.struct_size = sizeof settings, .file_limit = MIB};
    assert_ok(cbt_pool_set_settings(p->replica.store, &settings));
    assert_code(CBT_E_NO_SPACE, copy_over(p, "a", "c", 0));
    require(checkpoint_info_of(p->replica.volume, "a").flags & CBT_CHECKPOINT_HAS_DATA);
    settings.file_limit = 0;
    assert_ok(cbt_pool_set_settings(p->replica.store, &settings));
    assert_ok(copy_over(p, "a", "c", 0));
    assert_replicated(p->source.volume, p->replica.volume, "c");
    pair_free(p);
}

static int meddle_and_cancel(void *user, uint64_t done, uint64_t total)
{
    require(done <= total);
    assert_code(CBT_E_BUSY, cbt_receive_abandon(user, NULL, NULL));
    return 1;
}

static void a_running_receive_excludes_others_and_can_be_cancelled(void **state)
{
    struct pair *p = *state;
    two_checkpoints(p);
    struct wire wire = wire_send(p->source.volume, "a", "b", plain);
    cbt_transport *transport = wire_open(&wire);
    cbt_receive_options options = {
        .struct_size = sizeof options, .progress = meddle_and_cancel, .user = p->replica.volume};
    assert_code(CBT_E_CANCELLED, cbt_receive(p->replica.volume, transport, &options, NULL));
    assert_ok(wire_receive(wire, p->replica.volume, 0));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    cbt_transport_close(transport);
    wire_free(&wire);
}

static void a_frozen_replica_is_refused_untouched(void **state)
{
    (void)state;
    struct pair *p =
        pair_new(DISK_SIZE, (cbt_volume_options){0}, (cbt_volume_options){.mode = CBT_MODE_FROZEN});
    two_checkpoints(p);
    assert_code(CBT_E_FROZEN, copy_over(p, "a", "b", 0));
    assert_replicated(p->source.volume, p->replica.volume, "a");
    assert_ok(cbt_checkpoint_delete_data(p->replica.volume, "a"));
    assert_ok(copy_over(p, "a", "b", 0));
    pair_free(p);
}

static void scattered_blocks_share_their_syncs(void **state)
{
    (void)state;
    struct pair *p = pair_new(8 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    write_random(p->source.volume, &p->rng, 8 * MIB, 0);
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    for (uint64_t offset = 0; offset < 8 * MIB; offset += 4 * BLOCK)
        write_random(p->source.volume, &p->rng, BLOCK, offset);
    checkpoint(p->source.volume, "b");
    assert_ok(copy_over(p, "a", "b", 0));
    cbt_pool_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_pool_get_stats(p->replica.store, &stats));
    assert_in_range(stats.syncs, 1, 32);
    assert_replicated(p->source.volume, p->replica.volume, "b");
    pair_free(p);
}

static void a_device_that_cannot_resize_is_refused_untouched(void **state)
{
    struct pair *p = *state;
    struct fixture *f = fixture_new(0);
    cbt_device *memory = memory_device_new(DISK_SIZE), *fixed = NULL;
    cbt_device_ops ops = {.struct_size = sizeof ops};
    void *self;
    assert_ok(cbt_device_get_ops(memory, &ops, &self));
    ops.resize = NULL;
    ops.close = NULL;
    ops.alignment = 512;
    assert_ok(cbt_device_new(&ops, self, &fixed));
    cbt_volume *replica = fixture_add(f, fixed, NULL);

    checkpoint(p->source.volume, "a");
    assert_ok(cbt_volume_resize(p->source.volume, DISK_SIZE + 1));
    checkpoint(p->source.volume, "b");
    for (int i = 0; i < 2; i++) {
        struct wire wire = wire_send(p->source.volume, i ? "a" : NULL, i ? "b" : "a", plain);
        assert_code(i ? CBT_E_UNSUPPORTED : 0, wire_receive(wire, replica, 0));
        assert_replicated(p->source.volume, replica, "a");
        assert_string_equal(holds_of(replica), "");
        wire_free(&wire);
    }
    fixture_free(f);
    cbt_device_close(memory);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_base_is_known_by_its_guid_and_not_its_name),
        pair_test(a_written_replica_is_refused_until_forced),
        pair_test(a_resized_replica_has_been_written),
        pair_test(blocks_that_were_put_back_are_not_writes),
        pair_test(a_base_without_data_serves_until_it_is_written),
        pair_test(a_full_stream_of_another_volume_needs_force),
        pair_test(a_stream_of_another_volume_of_the_realm_is_foreign),
        cmocka_unit_test(an_accepted_receive_leaves_no_hold),
        pair_test(receiving_twice_changes_nothing),
        pair_test(a_deleted_checkpoint_can_be_received_again),
        cmocka_unit_test(a_half_written_disk_cannot_be_mistaken_for_a_good_one),
        cmocka_unit_test(a_token_resumes_where_the_stream_broke),
        cmocka_unit_test(a_token_fits_only_its_own_stream),
        cmocka_unit_test(a_reset_voids_the_token),
        cmocka_unit_test(a_reset_voids_a_running_receive),
        cmocka_unit_test(an_abandoned_receive_leaves_the_last_checkpoint),
        cmocka_unit_test(an_abandoned_first_receive_leaves_zeros),
        cmocka_unit_test(another_stream_replaces_an_unfinished_one),
        cmocka_unit_test(a_full_pool_fails_the_receive_and_keeps_the_base),
        pair_test(a_running_receive_excludes_others_and_can_be_cancelled),
        cmocka_unit_test(a_frozen_replica_is_refused_untouched),
        cmocka_unit_test(scattered_blocks_share_their_syncs),
        pair_test(a_device_that_cannot_resize_is_refused_untouched),
    };
    return run_tests_matching(tests, argc, argv);
}
