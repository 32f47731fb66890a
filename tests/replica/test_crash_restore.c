/* Kills and power cuts at every step of cbt_replica_restore(). */
#include "scenario.h"

static int act_restore(struct world *w, struct pair *p)
{
    (void)w;
    cbt_transport *transport = wire_connect(host_serve_options(&p->replica), 1 << 16);
    int rc = cbt_replica_restore(p->source.volumes, p->source.count, "a", transport, NULL);
    cbt_transport_close(transport);
    return rc;
}

static bool is_restored(struct pair *p, unsigned index)
{
    struct disk wanted = disk_of(p->replica.volumes[index], "a");
    bool same = disk_matches(wanted, p->source.volumes[index], NULL);
    disk_free(&wanted);
    return same;
}

/* A guest finds a volume shut, or all as before, or all restored. Nothing needs force. */
static void recover_restore(struct world *w, struct pair *p, bool done)
{
    struct host *host = &p->source;
    unsigned shut = 0, restored = 0;
    require(disk_matches(w->old, p->replica.volume, "a"));
    for (unsigned i = 0; i < host->count; i++) {
        shut += is_unfinished(host->volumes[i]);
        restored += !is_unfinished(host->volumes[i]) && is_restored(p, i);
    }
    require(!done || restored == host->count);
    if (restored)
        assert_int_equal(restored + shut, host->count);
    else if (!is_unfinished(host->volume))
        require(disk_matches(w->new, host->volume, NULL));

    if (!done)
        assert_ok(act_restore(w, p));
    for (unsigned i = 0; i < host->count; i++) {
        require(is_restored(p, i));
        assert_string_equal(holds_of(host->volumes[i]), "");
    }
    assert_ok(cbt_store_verify(host->store, NULL));

    /* The job goes on, and tracking has missed nothing that the restore wrote. */
    struct outcome outcome;
    scribble(host->volume, &p->rng);
    assert_ok(replicate(p, 0, 0, &outcome));
    require(*outcome.low);
    assert_same_disk(host->volume, p->replica.volume);
}

static void back_up(struct pair *p)
{
    for (unsigned i = 0; i < p->source.count; i++) {
        cbt_transport *transport = host_connect(&p->replica);
        assert_ok(cbt_replica_step(p->source.volumes[i], "job", NULL, "a", transport, NULL));
        cbt_transport_close(transport);
    }
}

static void damage(struct pair *p)
{
    for (unsigned i = 0; i < p->source.count; i++)
        scribble(p->source.volumes[i], &p->rng);
    host_rot(&p->source, 5 * BLOCK);
    host_rot(&p->source, 50 * BLOCK);
}

static void prepare_with_data(struct world *w)
{
    checkpoint(w->pair.source.volume, "a");
    back_up(&w->pair);
    damage(&w->pair);
}

static void prepare_resized(struct world *w)
{
    prepare_with_data(w);
    assert_ok(cbt_checkpoint_delete_data(w->pair.source.volume, "a"));
    assert_ok(cbt_volume_resize(w->pair.source.volume, 20 * BLOCK + 1));
}

static void prepare_blank(struct world *w)
{
    struct pair *p = &w->pair;
    checkpoint(p->source.volume, "a");
    back_up(p);
    assert_ok(host_close(&p->source));
    temp_dir_remove(p->source.dir);
    host_create(&p->source, p->dir, "source", w->runtime_dir, BLOCK, (cbt_volume_options){0});
}

static void prepare_realm(struct world *w)
{
    struct pair *p = &w->pair;
    host_add(&p->source, DISK_SIZE, (cbt_volume_options){0});
    host_add(&p->replica, DISK_SIZE, (cbt_volume_options){0});
    scribble(p->source.volumes[1], &p->rng);
    assert_ok(cbt_realm_checkpoint_create(p->source.store, "/", "a", NULL));
    back_up(p);
    damage(p);
}

static void a_source_is_as_before_restored_or_unfinished(void **state)
{
    (void)state;
    try_crashes(&(struct scenario){prepare_resized, act_restore, recover_restore});
}

static void so_is_one_whose_checkpoint_has_data(void **state)
{
    (void)state;
    try_crashes(&(struct scenario){prepare_with_data, act_restore, recover_restore});
}

static void a_blank_volume_never_comes_to_need_force(void **state)
{
    (void)state;
    try_crashes(&(struct scenario){prepare_blank, act_restore, recover_restore});
}

static void a_realm_never_serves_restored_and_other_disks_together(void **state)
{
    (void)state;
    try_crashes(&(struct scenario){prepare_realm, act_restore, recover_restore});
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_source_is_as_before_restored_or_unfinished),
        cmocka_unit_test(so_is_one_whose_checkpoint_has_data),
        cmocka_unit_test(a_blank_volume_never_comes_to_need_force),
        cmocka_unit_test(a_realm_never_serves_restored_and_other_disks_together),
    };
    return run_tests_matching(tests, argc, argv);
}
