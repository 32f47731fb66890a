/* Moving a disk with its checkpoints. */
#include "replica/wire.h"

#include <stdlib.h>

static const char *const ids[] = {NULL, "a", "mark", "orphan", "c", "d", NULL};

static void make_history(struct pair *p)
{
    cbt_volume *source = p->source.volume;
    checkpoint(source, "a");
    assert_ok(cbt_bookmark_create(source, "a", NULL, "mark", 0));
    assert_ok(create_typed(source, "light", CBT_CHECKPOINT_LIGHT));
    assert_ok(cbt_volume_resize(source, 2 * DISK_SIZE));
    scribble(source, &p->rng);
    checkpoint(source, "b");
    assert_ok(cbt_bookmark_create(source, "b", NULL, "orphan", 0));
    assert_ok(cbt_checkpoint_delete(source, "b", NULL));
    assert_ok(cbt_volume_resize(source, 10 * BLOCK + 1));
    assert_ok(create_typed(source, "c", CBT_CHECKPOINT_NO_DATA));
    assert_ok(cbt_volume_resize(source, DISK_SIZE));
    checkpoint(source, "d");
    assert_ok(cbt_hold_create(source, "d", NULL, "tape", CBT_HOLD_DATA));
    scribble(source, &p->rng);
}

/* A new host with a copy of the source's image. */
static void move_disk(struct pair *p, struct host *moved, uint32_t block_size)
{
    char path[TEMP_PATH_SIZE];
    host_create(moved, p->dir, "moved", p->dir, DISK_SIZE,
                (cbt_volume_options){.block_size = block_size});
    struct wire image = wire_load(temp_path(path, p->source.dir, "vda"));
    wire_save(image, temp_path(path, moved->dir, "vda"));
    wire_free(&image);
}

static void assert_same_diff(cbt_volume *a, cbt_volume *b, const char *low, const char *high)
{
    cbt_extent extents[2][64] = {0};
    cbt_diff_result first = {.struct_size = sizeof first}, second = first;
    assert_ok(cbt_changed_extents(a, low, high, 0, extents[0], 64, NULL, &first));
    assert_ok(cbt_changed_extents(b, low, high, 0, extents[1], 64, NULL, &second));
    assert_memory_equal(extents[0], extents[1], sizeof extents[0]);
    assert_memory_equal(&first, &second, sizeof first);
}

static void every_diff_and_identity_survives_the_move(void **state)
{
    struct pair *p = *state;
    struct host moved;
    make_history(p);
    move_disk(p, &moved, 0);
    struct wire chain = wire_export(p->source.volume);
    assert_ok(wire_import(chain, moved.volume));
    assert_code(CBT_E_EXISTS, wire_import(chain, moved.volume));
    assert_ok(cbt_store_maintain(moved.store, CBT_MAINTAIN_ALL, NULL));
    assert_ok(host_close(&moved));
    assert_ok(host_open(&moved, 0));

    assert_string_equal(checkpoints_of(moved.volume), "a mark orphan c d");
    assert_string_equal(holds_of(moved.volume), "tape@d");
    for (size_t high = 1; high < COUNT_OF(ids); high++)
        for (size_t low = 0; low < high; low++)
            assert_same_diff(p->source.volume, moved.volume, ids[low], ids[high]);
    for (size_t i = 1; ids[i]; i++) {
        cbt_checkpoint_info before = checkpoint_info_of(p->source.volume, ids[i]);
        cbt_checkpoint_info after = checkpoint_info_of(moved.volume, ids[i]);
        assert_memory_equal(&before.guid, &after.guid, sizeof before.guid);
        assert_int_equal(after.flags, before.flags & ~CBT_CHECKPOINT_HAS_DATA);
        require((before.flags & CBT_CHECKPOINT_BOOKMARK) || before.created_ns == after.created_ns);
    }
    wire_free(&chain);
    assert_ok(host_close(&moved));
}

static void a_job_carries_on_from_the_new_host(void **state)
{
    struct pair *p = *state;
    struct host moved;
    struct outcome outcome;
    assert_ok(replicate(p, 0, 0, NULL));
    write_random(p->source.volume, &p->rng, 1, 5 * BLOCK);
    move_disk(p, &moved, 2 * BLOCK);
    struct wire chain = wire_export(p->source.volume);
    assert_ok(wire_import(chain, moved.volume));
    assert_diff(moved.volume, CBT_CURSOR_PREFIX "job", NULL, "~2");
    write_random(moved.volume, &p->rng, 1, 20 * BLOCK);

    cbt_transport *transport = host_connect(&p->replica);
    cbt_job_options options = job_options(0, 0, &outcome);
    assert_ok(cbt_replicate(moved.volume, "job", transport, &options));
    cbt_transport_close(transport);
    assert_int_equal(outcome.stream.data_bytes, 4 * BLOCK);
    assert_job_finished(&moved, &p->replica);
    wire_free(&chain);
    assert_ok(host_close(&moved));
}

static void lost_tracking_stays_lost(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    assert_ok(cbt_volume_reset(p->source.volume));
    checkpoint(p->source.volume, "b");
    struct wire chain = wire_export(p->source.volume);
    assert_ok(wire_import(chain, p->replica.volume));
    assert_diff(p->replica.volume, "a", "b", "~0-64");
    assert_diff(p->replica.volume, "b", NULL, "");
    wire_free(&chain);
}

static void a_damaged_export_leaves_nothing_behind(void **state)
{
    struct pair *p = *state;
    cbt_volume *target = p->replica.volume;
    make_history(p);
    struct wire chain = wire_export(p->source.volume);
    for (size_t at = 12; at < chain.length; at += stride(5, 41)) {
        assert_code(CBT_E_TRANSPORT, wire_import(wire_cut(chain, at), target));
        chain.bytes[at] ^= 4;
        assert_code(CBT_E_STREAM, wire_import(chain, target));
        chain.bytes[at] ^= 4;
        assert_string_equal(checkpoints_of(target), "");
        assert_int_equal(volume_info_of(target).unfinished, CBT_UNFINISHED_NONE);
        require(!(volume_info_of(target).flags & CBT_VOLUME_EMPTY));
    }
    assert_ok(cbt_volume_resize(target, DISK_SIZE + 1));
    assert_code(CBT_E_MISMATCH, wire_import(chain, target));
    assert_ok(cbt_volume_resize(target, DISK_SIZE));
    assert_ok(wire_import(chain, target));
    assert_same_diff(p->source.volume, target, "a", NULL);
    wire_free(&chain);
}

static int write_meanwhile(void *user, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    return write_fill(user, 1, 1, 0);
}

static void an_export_that_races_a_write_cannot_be_imported(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    struct wire chain = {0};
    cbt_transport *transport = wire_open(&chain);
    cbt_chain_options options = {
        .struct_size = sizeof options, .progress = write_meanwhile, .user = p->source.volume};
    assert_code(CBT_E_BUSY, cbt_chain_export(p->source.volume, transport, &options));
    assert_code(CBT_E_TRANSPORT, wire_import(chain, p->replica.volume));
    cbt_transport_close(transport);
    wire_free(&chain);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(every_diff_and_identity_survives_the_move),
        pair_test(a_job_carries_on_from_the_new_host),
        pair_test(lost_tracking_stays_lost),
        pair_test(a_damaged_export_leaves_nothing_behind),
        pair_test(an_export_that_races_a_write_cannot_be_imported),
    };
    return run_tests_matching(tests, argc, argv);
}
