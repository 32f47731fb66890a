/* Kills, power cuts and I/O errors at every step of each operation, on either side. */
#include "crash/sim/sim.h"
#include "scenario.h"

#include <stdio.h>
#include <stdlib.h>

struct inspection {
    const struct world *world;
    cbt_volume *volume;
    bool has_new;
};

static int inspect_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    struct inspection *inspection = user;
    bool new = disk_matches(inspection->world->new, inspection->volume, info->id);
    require(new || disk_matches(inspection->world->old, inspection->volume, info->id));
    require(!new || (info->flags & CBT_CHECKPOINT_HELD));
    inspection->has_new |= new;
    return 0;
}

/* Every checkpoint is a state that the source had. Returns whether the new one is there. */
static bool check_checkpoints(const struct world *w, cbt_volume *replica)
{
    struct inspection inspection = {.world = w, .volume = replica};
    assert_ok(cbt_checkpoint_list(replica, inspect_checkpoint, &inspection));
    return inspection.has_new;
}

static void converge(struct pair *p, uint32_t flags, bool incremental)
{
    struct outcome outcome;
    scribble(p->source.volume, &p->rng);
    assert_ok(replicate(p, flags, 1, &outcome));
    require(!incremental || *outcome.low);
    assert_job_finished(&p->source, &p->replica);
    assert_int_equal(count_words(checkpoints_of(p->replica.volume)), 1);
}

static void prepare_first(struct world *w)
{
    write_random(w->pair.replica.volume, &w->pair.rng, 4 * BLOCK, 40 * BLOCK);
    disk_free(&w->old);
    w->old = disk_of(w->pair.replica.volume, NULL);
}

static void prepare_incremental(struct world *w)
{
    struct pair *p = &w->pair;
    assert_ok(replicate(p, 0, 1, NULL));
    assert_ok(cbt_volume_resize(p->source.volume, 25 * BLOCK + 1));
    assert_ok(cbt_volume_resize(p->source.volume, 28 * BLOCK));
    scribble(p->source.volume, &p->rng);
}

static int act_replicate(struct world *w, struct pair *p)
{
    (void)w;
    return replicate(p, 0, 1, NULL);
}

static void recover_replicate(struct world *w, struct pair *p, bool done)
{
    cbt_volume *replica = p->replica.volume;
    bool has_new = check_checkpoints(w, replica);
    require(has_new || !done);
    require(is_unfinished(replica) || disk_matches(has_new ? w->new : w->old, replica, NULL));
    converge(p, 0, w->scenario->prepare == prepare_incremental);
}

static void a_first_copy_is_old_new_or_unfinished_and_converges(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_first, act_replicate, recover_replicate});
}

static void an_incremental_run_is_old_new_or_unfinished_and_converges(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_incremental, act_replicate, recover_replicate});
}

/* The source's tracking was reset, so the two must compare. */
static void prepare_reset(struct world *w)
{
    struct pair *p = &w->pair;
    assert_ok(replicate(p, 0, 1, NULL));
    write_random(p->source.volume, &p->rng, 1, 9 * BLOCK);
    write_random(p->source.volume, &p->rng, BLOCK, 60 * BLOCK);
    assert_ok(cbt_volume_reset(p->source.volume));
}

static void a_resynchronisation_is_old_new_or_unfinished_and_converges(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_reset, act_replicate, recover_replicate});
}

/* Both have been written since "a", and neither has its data. */
static void prepare_failback(struct world *w)
{
    struct pair *p = &w->pair;
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    assert_ok(cbt_checkpoint_delete_data(p->replica.volume, "a"));
    assert_ok(cbt_checkpoint_delete_data(p->source.volume, "a"));
    scribble(p->replica.volume, &p->rng);
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "b");
}

static int act_failback(struct world *w, struct pair *p)
{
    (void)w;
    return step_to(p, NULL, "b", CBT_FORCE, NULL);
}

static void recover_failback(struct world *w, struct pair *p, bool done)
{
    if (!done)
        assert_ok(act_failback(w, p));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@b");
}

static void a_failback_converges(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_failback, act_failback, recover_failback});
}

/* The replica is at "a", and the stream to "b" is ready. */
static void prepare_stream(struct world *w)
{
    struct pair *p = &w->pair;
    checkpoint(p->source.volume, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    scribble(p->source.volume, &p->rng);
    checkpoint(p->source.volume, "b");
    w->stream = wire_send(p->source.volume, "a", "b", (cbt_send_options){0});
}

static void prepare_written(struct world *w)
{
    prepare_stream(w);
    write_random(w->pair.replica.volume, &w->pair.rng, 3 * BLOCK, 29 * BLOCK);
}

static int act_force(struct world *w, struct pair *p)
{
    return wire_receive(w->stream, p->replica.volume, CBT_FORCE);
}

static void resume_to_b(struct pair *p, uint32_t flags)
{
    char token[CBT_TOKEN_SIZE] = "";
    (void)cbt_receive_get_token(p->replica.volume, token);
    struct wire rest = wire_send(p->source.volume, "a", "b", (cbt_send_options){.token = token});
    assert_ok(wire_receive(rest, p->replica.volume, *token ? 0 : flags));
    assert_replicated(p->source.volume, p->replica.volume, "b");
    assert_string_equal(holds_of(p->replica.volume), "");
    wire_free(&rest);
}

static void recover_force(struct world *w, struct pair *p, bool done)
{
    require(disk_matches(w->old, p->replica.volume, "a"));
    require(!done || disk_matches(w->new, p->replica.volume, "b"));
    resume_to_b(p, CBT_FORCE);
}

static void a_forced_receive_resumes_from_its_token(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_written, act_force, recover_force});
}

/* The replica has "a" without its data, and has been written since. */
static void prepare_wrecked(struct world *w)
{
    struct pair *p = &w->pair;
    checkpoint(p->source.volume, "a");
    w->stream = wire_send(p->source.volume, NULL, "a", (cbt_send_options){0});
    assert_ok(wire_receive(w->stream, p->replica.volume, 0));
    assert_ok(cbt_checkpoint_delete_data(p->replica.volume, "a"));
    scribble(p->replica.volume, &p->rng);
}

static void recover_wrecked(struct world *w, struct pair *p, bool done)
{
    cbt_volume *replica = p->replica.volume;
    char token[CBT_TOKEN_SIZE];
    bool begun = !cbt_receive_get_token(replica, token);
    if (!done)
        assert_ok(wire_receive(w->stream, replica, begun ? 0 : CBT_FORCE));
    assert_replicated(p->source.volume, replica, "a");
    assert_string_equal(checkpoints_of(replica), "a");
    assert_string_equal(holds_of(replica), "");
}

static void a_restore_over_a_checkpoint_without_data_can_be_repeated(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_wrecked, act_force, recover_wrecked});
}

static void prepare_unfinished(struct world *w)
{
    prepare_stream(w);
    struct wire all_but_the_end = wire_cut(w->stream, w->stream.length - 1);
    assert_code(CBT_E_TRANSPORT, wire_receive(all_but_the_end, w->pair.replica.volume, 0));
}

static int act_abandon(struct world *w, struct pair *p)
{
    (void)w;
    return cbt_receive_abandon(p->replica.volume, NULL, NULL);
}

static void recover_abandon(struct world *w, struct pair *p, bool done)
{
    cbt_volume *replica = p->replica.volume;
    require(is_unfinished(replica) ? !done : disk_matches(w->old, replica, NULL));
    resume_to_b(p, 0);
}

static void a_half_abandoned_receive_never_resumes_from_its_old_place(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_unfinished, act_abandon, recover_abandon});
}

static void prepare_rotten(struct world *w)
{
    struct pair *p = &w->pair;
    checkpoint(p->source.volume, "a");
    assert_ok(step_to(p, NULL, "a", 0, NULL));
    host_rot(&p->replica, 2 * BLOCK);
    host_rot(&p->replica, 40 * BLOCK);
}

static int verify(struct pair *p, uint32_t flags)
{
    cbt_compare_options options = {.struct_size = sizeof options, .flags = flags};
    cbt_transport *transport = host_connect(&p->replica);
    int rc = cbt_replica_verify(p->source.volume, "a", transport, &options, NULL);
    cbt_transport_close(transport);
    return rc;
}

static int act_repair(struct world *w, struct pair *p)
{
    (void)w;
    return verify(p, CBT_REPAIR);
}

static void recover_repair(struct world *w, struct pair *p, bool done)
{
    (void)w;
    int rc = verify(p, 0);
    if (rc == CBT_E_MISMATCH && !done)
        rc = verify(p, CBT_REPAIR);
    assert_ok(rc);
    assert_replicated(p->source.volume, p->replica.volume, "a");
    assert_string_equal(checkpoints_of(p->replica.volume), "a");
    uint8_t bits[6];
    cbt_diff_result diff = {.struct_size = sizeof diff};
    assert_ok(cbt_changed_bitmask(p->replica.volume, "a", NULL, 0, bits, 48, NULL, &diff));
    require((bits[0] & 4) && (bits[5] & 1));
    require(strstr(holds_of(p->replica.volume), "cbt:last:job@a"));
    checkpoint(p->source.volume, "b");
    assert_ok(step_to(p, "a", "b", 0, NULL));
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@b");
}

static void a_repair_is_never_half_done_unnoticed(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_rotten, act_repair, recover_repair});
}

static void prepare_export(struct world *w)
{
    cbt_volume *source = w->pair.source.volume;
    checkpoint(source, "gone");
    assert_ok(cbt_bookmark_create(source, "gone", NULL, "a", 0));
    assert_ok(cbt_checkpoint_delete(source, "gone", NULL));
    assert_ok(write_fill(source, 1, 1, 3 * BLOCK));
    checkpoint(source, "b");
    assert_ok(cbt_hold_create(source, "b", NULL, "tape", 0));
    assert_ok(write_fill(source, 1, 1, 50 * BLOCK));
    w->stream = wire_export(source);
}

static int act_import(struct world *w, struct pair *p)
{
    return wire_import(w->stream, p->replica.volume);
}

static void recover_import(struct world *w, struct pair *p, bool done)
{
    cbt_volume *moved = p->replica.volume;
    if (is_unfinished(moved) && rng_one_in(&w->pair.rng, 2))
        assert_ok(cbt_receive_abandon(moved, NULL, NULL));
    if (!done && (is_unfinished(moved) || !*checkpoints_of(moved)))
        assert_ok(wire_import(w->stream, moved));
    assert_string_equal(checkpoints_of(moved), "a b");
    assert_string_equal(holds_of(moved), "tape@b");
    assert_diff(moved, "a", "b", "3");
    uint8_t bit;
    cbt_diff_result diff = {.struct_size = sizeof diff};
    assert_ok(cbt_changed_bitmask(moved, "b", NULL, 50, &bit, 1, NULL, &diff));
    assert_int_equal(bit, 1);
}

static void an_import_is_whole_or_unfinished(void **state)
{
    (void)state;
    try_everything(&(struct scenario){prepare_export, act_import, recover_import});
}

#define LARGE (27 * MIB)

struct milestones {
    struct sim *sim;
    uint64_t positions[LARGE / MIB + 1]; /* when each MiB had been applied */
};

static int note_milestone(void *user, uint64_t done, uint64_t total)
{
    struct milestones *milestones = user;
    require(done <= total && total == LARGE);
    milestones->positions[done / MIB] = sim_position(milestones->sim);
    return 0;
}

static void record_large_receive(struct pair *p, struct milestones *milestones)
{
    write_random(p->source.volume, &p->rng, LARGE, 0);
    checkpoint(p->source.volume, "a");
    struct wire wire = wire_send(p->source.volume, NULL, "a", (cbt_send_options){0});
    cbt_transport *transport = wire_open(&wire);
    cbt_receive_options options = {
        .struct_size = sizeof options, .progress = note_milestone, .user = milestones};
    assert_ok(host_close(&p->replica));
    milestones->sim = sim_start(p->replica.dir);
    assert_ok(host_open(&p->replica, 0));
    assert_ok(cbt_receive(p->replica.volume, transport, &options, NULL));
    sim_stop(milestones->sim);
    cbt_transport_close(transport);
    wire_free(&wire);
}

static void a_power_cut_repeats_at_most_16_mib(void **state)
{
    (void)state;
    struct pair *p = pair_new(LARGE, (cbt_volume_options){0}, (cbt_volume_options){0});
    struct milestones milestones = {0};
    record_large_receive(p, &milestones);
    struct host image = {.count = 1};
    temp_dir_create(image.dir);
    temp_dir_create(image.runtime_dir);
    uint64_t most = 0;
    for (uint64_t mib = 17; mib <= LARGE / MIB; mib += stride(3, 9)) {
        char token[CBT_TOKEN_SIZE];
        sim_cut(milestones.sim, milestones.positions[mib], rng_next(&p->rng), image.dir);
        assert_ok(host_open(&image, 0));
        assert_ok(cbt_receive_get_token(image.volume, token));
        struct wire rest =
            wire_send(p->source.volume, NULL, "a", (cbt_send_options){.token = token});
        most = MAX(most, rest.length - (LARGE - mib * MIB));
        assert_ok(wire_receive(rest, image.volume, 0));
        assert_replicated(p->source.volume, image.volume, "a");
        assert_ok(host_close(&image));
        wire_free(&rest);
    }
    printf("most bytes repeated: %llu\n", (unsigned long long)most);
    assert_in_range(most, 1, 16 * MIB);
    sim_free(milestones.sim);
    temp_dir_remove(image.dir);
    temp_dir_remove(image.runtime_dir);
    pair_free(p);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_first_copy_is_old_new_or_unfinished_and_converges),
        cmocka_unit_test(an_incremental_run_is_old_new_or_unfinished_and_converges),
        cmocka_unit_test(a_resynchronisation_is_old_new_or_unfinished_and_converges),
        cmocka_unit_test(a_failback_converges),
        cmocka_unit_test(a_forced_receive_resumes_from_its_token),
        cmocka_unit_test(a_restore_over_a_checkpoint_without_data_can_be_repeated),
        cmocka_unit_test(a_half_abandoned_receive_never_resumes_from_its_old_place),
        cmocka_unit_test(a_repair_is_never_half_done_unnoticed),
        cmocka_unit_test(an_import_is_whole_or_unfinished),
        cmocka_unit_test(a_power_cut_repeats_at_most_16_mib),
    };
    return run_tests_matching(tests, argc, argv);
}
