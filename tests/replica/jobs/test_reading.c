/* Listing, fetching and restoring from a receiver. */
#include "replica/wire.h"

#include <stdio.h>
#include <stdlib.h>

static cbt_transport *reach(struct pair *p)
{
    return wire_connect(host_serve_options(&p->replica), 1 << 16);
}

/* The replica has "a" and "b". The source has been written since, and has no data of either. */
static void two_backups(struct pair *p)
{
    static const char *const ids[] = {"a", "b"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        checkpoint(p->source.volume, ids[i]);
        assert_ok(step_to(p, NULL, ids[i], 0, NULL));
        assert_ok(cbt_checkpoint_delete_data(p->source.volume, ids[i]));
        scribble(p->source.volume, &p->rng);
    }
}

static void note_result(void *user, const char *volume, const cbt_stream_result *result)
{
    require(!strncmp(volume, "vd", 2));
    *(cbt_stream_result *)user = *result;
}

static cbt_stream_result restored;

static int restore_over(cbt_transport *transport, struct host *host, const char *id, uint32_t flags)
{
    cbt_restore_options options = {
        .struct_size = sizeof options, .flags = flags, .restored = note_result, .user = &restored};
    int rc = cbt_replica_restore(host->volumes, host->count, id, transport, &options);
    cbt_transport_close(transport);
    return rc;
}

static void assert_at(cbt_volume *volume, cbt_volume *replica, const char *id)
{
    struct disk disk = disk_of(replica, id);
    require(disk_matches(disk, volume, NULL));
    disk_free(&disk);
}

static void any_checkpoint_comes_back_over_the_source_and_the_job_goes_on(void **state)
{
    struct pair *p = *state;
    struct outcome outcome;
    two_backups(p);
    assert_ok(cbt_checkpoint_delete(p->source.volume, "a", NULL));
    assert_ok(cbt_volume_resize(p->source.volume, DISK_SIZE + BLOCK));
    static const char *const ids[] = {NULL, "a", "b", "b"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        assert_ok(restore_over(reach(p), &p->source, ids[i], i % 2 ? CBT_COMPRESS : 0));
        assert_string_equal(restored.id, ids[i] ? ids[i] : "b");
        assert_at(p->source.volume, p->replica.volume, restored.id);
        assert_string_equal(holds_of(p->source.volume), "");
        assert_int_equal(volume_info_of(p->source.volume).lowest_barrier, 0);
    }
    write_random(p->source.volume, &p->rng, 1, 3 * BLOCK);
    assert_ok(restore_over(reach(p), &p->source, "b", 0));
    assert_in_range(restored.data_bytes, 1, 32 * KIB); /* what one checksum covers */
    assert_string_equal(checkpoints_of(p->replica.volume), "a b");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@b");

    write_random(p->source.volume, &p->rng, 1, 0);
    assert_ok(replicate(p, CBT_VERIFY, 0, &outcome));
    assert_int_equal(outcome.stream.data_bytes, BLOCK);
}

static void a_blank_volume_is_restored_and_a_stranger_only_by_force(void **state)
{
    struct pair *p = *state;
    struct host blank, stranger;
    two_backups(p);
    pair_add_host(p, &blank, "blank", BLOCK);
    pair_add_host(p, &stranger, "stranger", BLOCK);
    assert_ok(write_fill(stranger.volume, 7, 1, 0));
    assert_code(CBT_E_NOT_FOUND, restore_over(reach(p), &blank, "c", 0));
    assert_ok(restore_over(reach(p), &blank, "b", 0));
    assert_ok(restore_over(reach(p), &blank, "a", 0));
    assert_at(blank.volume, p->replica.volume, "a");
    assert_code(CBT_E_DIVERGED, restore_over(reach(p), &stranger, "b", 0));
    assert_filled(stranger.volume, NULL, 7, 1, 0);
    assert_ok(restore_over(reach(p), &stranger, "b", CBT_FORCE));
    assert_at(stranger.volume, p->replica.volume, "b");
    assert_ok(host_close(&blank));
    assert_ok(host_close(&stranger));
}

/* In data, in a block that was never written, and in the last byte. */
static void rot(const struct host *host)
{
    host_rot(host, 5 * BLOCK + 1);
    host_rot(host, 50 * BLOCK);
    host_rot(host, DISK_SIZE - 1);
}

static void a_restore_mends_what_tracking_never_saw(void **state)
{
    enum { WRITTEN = 1, HAS_DATA = 2, HELD = 4, BASE_ONLY = 8, CASES = 16 };
    (void)state;
    for (unsigned how = 0; how < CASES; how++) {
        test_note("case %u", how);
        void *pair;
        pair_setup(&pair);
        struct pair *p = pair;
        cbt_volume *volume = p->source.volume;
        checkpoint(volume, "a");
        assert_ok(step_to(p, NULL, "a", 0, NULL));
        write_random(volume, &p->rng, 1, 30 * BLOCK);
        checkpoint(volume, "b");
        assert_ok(step_to(p, NULL, "b", 0, NULL));
        const char *kept = how & BASE_ONLY ? "a" : "b";
        assert_ok(cbt_checkpoint_delete(volume, how & BASE_ONLY ? "b" : "a", NULL));
        if (!(how & HAS_DATA))
            assert_ok(cbt_checkpoint_delete_data(volume, kept));
        if (how & HELD)
            assert_ok(cbt_hold_create(volume, kept, NULL, "tape", 0));
        if (how & WRITTEN)
            write_random(volume, &p->rng, 1, 31 * BLOCK);
        rot(&p->source);

        assert_ok(restore_over(reach(p), &p->source, "b", 0));
        assert_at(volume, p->replica.volume, "b");
        assert_int_equal(!!(checkpoint_info_of(volume, kept).flags & CBT_CHECKPOINT_HAS_DATA),
                         !!(how & HAS_DATA));
        assert_ok(restore_over(reach(p), &p->source, "b", 0));
        assert_int_equal(restored.data_bytes, 0);
        scribble(volume, &p->rng);
        assert_ok(replicate(p, CBT_VERIFY, 0, NULL));
        pair_free(p);
    }
}

static void a_repeated_restore_compares_again_what_it_had_done(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    assert_ok(step_to(p, NULL, "a", 0, NULL));
    assert_ok(cbt_checkpoint_delete_data(p->source.volume, "a"));
    struct breaker breaker = {.hit = true};
    for (unsigned at = 0; breaker.hit; at += stride(1, 7)) {
        test_note("broken at operation %u", at);
        write_random(p->source.volume, &p->rng, 1, 20 * BLOCK);
        breaker = (struct breaker){.how = BREAK_BEFORE, .at = at};
        int rc = restore_over(breaker_open(&breaker, reach(p)), &p->source, NULL, 0);
        require(!rc || breaker.hit);
        rot(&p->source);
        assert_ok(restore_over(reach(p), &p->source, NULL, 0));
        assert_at(p->source.volume, p->replica.volume, "a");
    }
}

static void the_unfinished_replica_of_another_source_is_overwritten_only_by_force(void **state)
{
    struct pair *p = *state;
    struct host other, its_replica;
    char token[CBT_TOKEN_SIZE], token_after[CBT_TOKEN_SIZE];
    two_backups(p);
    pair_add_host(p, &other, "other", DISK_SIZE);
    pair_add_host(p, &its_replica, "its-replica", DISK_SIZE);
    scribble(other.volume, &p->rng);
    checkpoint(other.volume, "x");
    struct wire stream = wire_send(other.volume, NULL, "x", (cbt_send_options){0});
    struct host *const victims[] = {&its_replica, &p->source};
    for (size_t i = 0; i < COUNT_OF(victims); i++) {
        cbt_volume *volume = victims[i]->volume;
        assert_code(CBT_E_TRANSPORT,
                    wire_receive(wire_cut(stream, stream.length - 1), volume, CBT_FORCE));
        assert_ok(cbt_receive_get_token(volume, token));
        assert_code(CBT_E_DIVERGED, restore_over(reach(p), victims[i], "b", 0));
        assert_ok(cbt_receive_get_token(volume, token_after));
        assert_string_equal(token, token_after);
        assert_ok(restore_over(reach(p), victims[i], "b", CBT_FORCE));
        assert_at(volume, p->replica.volume, "b");
    }
    wire_free(&stream);
    assert_ok(host_close(&other));
    assert_ok(host_close(&its_replica));
}

static void add_second_volumes(struct pair *p)
{
    host_add(&p->source, DISK_SIZE, (cbt_volume_options){0});
    host_add(&p->replica, DISK_SIZE, (cbt_volume_options){0});
    scribble(p->source.volumes[1], &p->rng);
}

/* Gives the id of the realm's checkpoint, which must be the replica's first. */
static void replicate_both(struct pair *p, char id[CBT_NAME_MAX + 1])
{
    cbt_transport *transport = host_connect(&p->replica);
    assert_ok(
        cbt_replicate_realm(p->source.store, "/", p->source.volumes, 2, "job", transport, NULL));
    cbt_transport_close(transport);
    snprintf(id, CBT_NAME_MAX + 1, "%.255s", checkpoints_of(p->replica.volume));
}

static void namesakes_from_different_moments_are_not_a_set(void **state)
{
    struct pair *p = *state;
    char id[CBT_NAME_MAX + 1];
    add_second_volumes(p);
    replicate_both(p, id);
    for (int i = 0; i < 2; i++) {
        scribble(p->source.volumes[i], &p->rng);
        checkpoint(p->source.volumes[i], "x");
        cbt_transport *transport = host_connect(&p->replica);
        assert_ok(cbt_replica_step(p->source.volumes[i], "job", NULL, "x", transport, NULL));
        cbt_transport_close(transport);
    }
    assert_ok(restore_over(reach(p), &p->source, NULL, 0));
    assert_string_equal(restored.id, id);
    assert_code(CBT_E_MISMATCH, restore_over(reach(p), &p->source, "x", CBT_FORCE));
    assert_ok(cbt_checkpoint_delete(p->replica.volume, id, NULL));
    assert_code(CBT_E_NOT_FOUND, restore_over(reach(p), &p->source, NULL, 0));
    assert_at(p->source.volumes[1], p->replica.volumes[1], id);
}

static void an_interrupted_restore_onto_blank_volumes_needs_no_force(void **state)
{
    struct pair *p = *state;
    char id[CBT_NAME_MAX + 1], name[32];
    add_second_volumes(p);
    replicate_both(p, id);
    struct breaker breaker = {.hit = true};
    for (unsigned at = 0; breaker.hit; at += stride(3, 17)) {
        struct host blank;
        test_note("broken at operation %u", at);
        snprintf(name, sizeof name, "blank%u", at);
        pair_add_host(p, &blank, name, BLOCK);
        host_add(&blank, BLOCK, (cbt_volume_options){0});
        breaker = (struct breaker){.how = BREAK_BEFORE, .at = at};
        int rc = restore_over(breaker_open(&breaker, reach(p)), &blank, NULL, 0);
        require(!rc || breaker.hit);
        assert_ok(restore_over(reach(p), &blank, NULL, 0));
        for (int i = 0; i < 2; i++)
            assert_at(blank.volumes[i], p->replica.volumes[i], id);
        assert_ok(host_close(&blank));
    }
}

static void several_volumes_come_back_together_or_stay_shut(void **state)
{
    struct pair *p = *state;
    char id[CBT_NAME_MAX + 1];
    add_second_volumes(p);
    replicate_both(p, id);
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "alone");
    assert_ok(step_to(p, NULL, "alone", 0, NULL));
    assert_code(CBT_E_NOT_FOUND, restore_over(reach(p), &p->source, "alone", 0));
    assert_at(p->source.volume, p->replica.volume, "alone");

    struct breaker breaker = {.hit = true};
    for (unsigned at = 0; breaker.hit; at += stride(1, 7)) {
        test_note("broken at operation %u", at);
        struct disk before[2];
        bool as_before = true, as_wanted = true, shut = false;
        for (int i = 0; i < 2; i++) {
            scribble(p->source.volumes[i], &p->rng);
            before[i] = disk_of(p->source.volumes[i], NULL);
        }
        breaker = (struct breaker){.how = BREAK_BEFORE + at % 3, .at = at};
        int rc = restore_over(breaker_open(&breaker, reach(p)), &p->source, NULL, 0);
        require(!rc || (breaker.hit && cbt_error_is_retryable(rc)));
        for (int i = 0; i < 2; i++)
            shut |= volume_info_of(p->source.volumes[i]).unfinished != 0;
        for (int i = 0; i < 2; i++) {
            struct disk wanted = disk_of(p->replica.volumes[i], id);
            as_before &= !shut && disk_matches(before[i], p->source.volumes[i], NULL);
            as_wanted &= !shut && disk_matches(wanted, p->source.volumes[i], NULL);
            disk_free(&wanted);
            disk_free(&before[i]);
        }
        require(as_wanted || (rc && (shut || as_before)));
        assert_ok(restore_over(reach(p), &p->source, NULL, 0));
        for (int i = 0; i < 2; i++)
            assert_at(p->source.volumes[i], p->replica.volumes[i], id);
    }
}

static int fetch_into(cbt_transport *transport, const char *id, const cbt_guid *guid,
                      cbt_device *device)
{
    int rc = cbt_replica_fetch(transport, "vda", id, guid, device, NULL);
    cbt_transport_close(transport);
    return rc;
}

static void a_fetch_gives_the_bytes_or_fails(void **state)
{
    struct pair *p = *state;
    two_backups(p);
    struct disk disk = disk_of(p->replica.volume, "a");
    uint8_t *bytes = test_zalloc(disk.size);
    cbt_guid guid = checkpoint_info_of(p->replica.volume, "a").guid;
    struct breaker breaker = {.hit = true};
    for (unsigned turn = 0; breaker.hit; turn++) {
        cbt_device *device = memory_device_new(2 * DISK_SIZE);
        assert_ok(cbt_device_write(device, memset(bytes, 9, disk.size), disk.size, 0, 0, NULL));
        assert_code(CBT_E_MISMATCH, fetch_into(reach(p), "b", &guid, device));
        breaker = (struct breaker){.how = BREAK_BEFORE + turn % (BREAKAGES - 1),
                                   .at = turn / (BREAKAGES - 1)};
        int rc = fetch_into(breaker_open(&breaker, reach(p)), "a", &guid, device);
        uint64_t size = 0;
        require(!rc || breaker.hit);
        require(rc ||
                (!cbt_device_get_size(device, &size) && size == disk.size &&
                 !cbt_device_read(device, bytes, size, 0) && !memcmp(bytes, disk.bytes, size)));
        cbt_device_close(device);
    }
    free(bytes);
    disk_free(&disk);
}

static int count_checkpoint(void *user, const char *volume, const cbt_checkpoint_info *info)
{
    unsigned *count = user;
    assert_string_equal(volume, "vda");
    assert_int_equal(strtoul(info->id, NULL, 10), 2 * (*count)++);
    return 0;
}

static void a_long_list_has_each_checkpoint_with_data_once(void **state)
{
    struct pair *p = *state;
    unsigned count = 0;
    for (unsigned i = 0; i < 140; i++) {
        char id[CBT_NAME_MAX + 1];
        snprintf(id, sizeof id, "%0255u", i);
        assert_ok(create_typed(p->replica.volume, id,
                               i % 2 ? CBT_CHECKPOINT_NO_DATA : CBT_CHECKPOINT_NORMAL));
    }
    cbt_transport *transport = host_connect(&p->replica);
    assert_ok(cbt_replica_list(transport, NULL, count_checkpoint, &count));
    assert_int_equal(count, 70);
    assert_code(CBT_E_NOT_FOUND, cbt_replica_list(transport, "vdx", count_checkpoint, &count));
    assert_code(CBT_E_UNSUPPORTED, restore_over(transport, &p->source, NULL, CBT_FORCE));
}

static void nothing_is_read_unless_the_host_allows_it(void **state)
{
    struct pair *p = *state;
    unsigned count = 0;
    two_backups(p);
    cbt_serve_options options = host_serve_options(&p->replica);
    options.store = NULL;
    cbt_device *device = memory_device_new(0);
    cbt_transport *transport = wire_connect(options, 1 << 16);
    assert_code(CBT_E_PERMISSION, cbt_replica_list(transport, NULL, count_checkpoint, &count));
    assert_code(CBT_E_PERMISSION, cbt_replica_fetch(transport, "vda", "a", NULL, device, NULL));
    assert_code(CBT_E_PERMISSION, restore_over(transport, &p->source, NULL, CBT_FORCE));
    cbt_device_close(device);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(any_checkpoint_comes_back_over_the_source_and_the_job_goes_on),
        pair_test(a_blank_volume_is_restored_and_a_stranger_only_by_force),
        cmocka_unit_test(a_restore_mends_what_tracking_never_saw),
        pair_test(a_repeated_restore_compares_again_what_it_had_done),
        pair_test(the_unfinished_replica_of_another_source_is_overwritten_only_by_force),
        pair_test(namesakes_from_different_moments_are_not_a_set),
        pair_test(an_interrupted_restore_onto_blank_volumes_needs_no_force),
        pair_test(several_volumes_come_back_together_or_stay_shut),
        pair_test(a_fetch_gives_the_bytes_or_fails),
        pair_test(a_long_list_has_each_checkpoint_with_data_once),
        pair_test(nothing_is_read_unless_the_host_allows_it),
    };
    return run_tests_matching(tests, argc, argv);
}
