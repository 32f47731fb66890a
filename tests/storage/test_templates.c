/* Templates, and checkpoints read from a pool alone. */
#include "rig.h"

#define SIZE (256 * KB + 300)

static uint8_t gold[2 * SIZE], disk[2 * SIZE];

/* Its first half has data, and so does its ragged end. */
static cbt_volume *make_gold(struct rig *rig, uint32_t kind)
{
    cbt_volume *volume = rig_create(rig, "gold", kind, SIZE);
    memset(gold, 0, sizeof gold);
    write_pattern(volume, gold, 1, 128 * KB, 0);
    write_pattern(volume, gold, 2, 300, 256 * KB);
    assert_ok(cbt_checkpoint_create(volume, "v1", NULL));
    memcpy(disk, gold, sizeof disk);
    return volume;
}

static cbt_storage_source source_of(cbt_volume *volume, const char *name, const char *id,
                                    const cbt_storage_location *location)
{
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    assert_ok(cbt_checkpoint_get_info(volume, id, &info));
    return (cbt_storage_source){sizeof(cbt_storage_source), 0, name, id, info.guid, location, NULL};
}

static int try_clone(struct rig *rig, const char *name, cbt_storage_source source, uint64_t size,
                     cbt_volume **volume)
{
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_DEDUP, size);
    spec.template_source = &source;
    return cbt_storage_create(rig->storage, name, &spec, volume);
}

static cbt_volume *clone_of(struct rig *rig, const char *name, cbt_storage_source source,
                            uint64_t size)
{
    cbt_volume *volume;
    assert_ok(try_clone(rig, name, source, size, &volume));
    return volume;
}

static void change(cbt_volume *volume)
{
    write_pattern(volume, disk, 3, 3 * RIG_BLOCK, 1000);
    assert_ok(cbt_zero(volume, 5 * RIG_BLOCK, 50000, 0));
    memset(disk + 50000, 0, 5 * RIG_BLOCK);
}

static void a_template_serves_unwritten_blocks_and_is_never_changed(void **state)
{
    struct rig *rig = *state;
    cbt_volume *parent = make_gold(rig, CBT_STORAGE_PLAIN);
    uint64_t live = rig_collect(rig).live_bytes;
    cbt_volume *child = clone_of(rig, "child", source_of(parent, "gold", "v1", NULL), 2 * SIZE);
    assert_int_equal(rig_collect(rig).live_bytes, live);
    write_pattern(parent, NULL, 9, SIZE, 0);
    change(child);
    write_pattern(child, disk, 4, 10, SIZE + 5);
    rig_reopen(rig);
    assert_reads(rig_volume(rig, "child"), NULL, disk, 2 * SIZE);
    assert_reads(rig_volume(rig, "gold"), "v1", gold, SIZE);
}

static void what_a_shrink_cut_off_does_not_come_back_from_the_template(void **state)
{
    struct rig *rig = *state;
    cbt_volume *parent = make_gold(rig, CBT_STORAGE_DEDUP);
    cbt_volume *child = clone_of(rig, "child", source_of(parent, "gold", "v1", NULL), 0);
    cbt_diff_result diff = {.struct_size = sizeof diff};
    assert_ok(cbt_checkpoint_create(child, "before", NULL));
    assert_ok(cbt_volume_resize(child, 5000));
    assert_ok(cbt_changed_bytes(child, NULL, "before", NULL, &diff));
    require(diff.bytes >= 128 * KB + 300);
    assert_ok(cbt_volume_resize(child, SIZE));
    memset(disk + 5000, 0, SIZE - 5000);
    assert_reads(child, NULL, disk, SIZE);
    assert_reads(child, "before", gold, SIZE);
}

static void an_empty_low_includes_the_template_unless_asked_not_to(void **state)
{
    struct rig *rig = *state;
    cbt_volume *parent = make_gold(rig, CBT_STORAGE_DEDUP);
    cbt_volume *child = clone_of(rig, "child", source_of(parent, "gold", "v1", NULL), 2 * SIZE);
    cbt_diff_options own = {.struct_size = sizeof own, .flags = CBT_DIFF_NO_TEMPLATE};
    cbt_diff_result diff = {.struct_size = sizeof diff};
    cbt_extent extents[8];
    write_pattern(child, NULL, 3, 4096, 400 * KB);
    assert_ok(cbt_changed_extents(child, NULL, NULL, 0, extents, 8, NULL, &diff));
    require(extents[0].offset == 0 && extents[0].length >= 128 * KB);
    assert_in_range(diff.bytes, 128 * KB + 2 * 4096, 260 * KB + 4096);
    assert_ok(cbt_changed_extents(child, NULL, NULL, 0, extents, 8, &own, &diff));
    require(diff.count == 1 && extents[0].offset == 400 * KB && extents[0].length == 4096);
}

static void a_template_in_use_is_held_until_its_last_user_goes(void **state)
{
    struct rig *rig = *state;
    cbt_storage_source source = source_of(make_gold(rig, CBT_STORAGE_DEDUP), "gold", "v1", NULL);
    cbt_storage_info info = {.struct_size = sizeof info};
    assert_ok(try_clone(rig, "a", source, 0, NULL));
    assert_ok(try_clone(rig, "b", source, 0, NULL));
    assert_ok(cbt_storage_get_info(rig->storage, "a", &info));
    assert_string_equal(info.template_volume, "gold");
    assert_memory_equal(&info.template_guid, &source.guid, sizeof source.guid);
    rig_reopen(rig);
    assert_code(CBT_E_HELD, cbt_storage_remove(rig->storage, "gold"));
    assert_ok(cbt_storage_remove(rig->storage, "a"));
    rig_collect(rig);
    cbt_volume *parent = rig_volume(rig, "gold");
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(parent, "v1", NULL));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete_data(parent, "v1"));
    assert_ok(cbt_storage_remove(rig->storage, "b"));
    assert_ok(cbt_checkpoint_delete(parent, "v1", NULL));
}

static void only_a_checkpoint_with_data_can_be_a_template(void **state)
{
    struct rig *rig = *state;
    cbt_volume *parent = make_gold(rig, CBT_STORAGE_DEDUP);
    cbt_storage_source source = source_of(parent, "gold", "v1", NULL), wrong = source;
    cbt_checkpoint_options light = {.struct_size = sizeof light, .type = CBT_CHECKPOINT_LIGHT};
    wrong.guid.bytes[0] ^= 1;
    assert_code(CBT_E_TEMPLATE, try_clone(rig, "c", wrong, 0, NULL));
    wrong.volume = "c";
    assert_code(CBT_E_TEMPLATE, try_clone(rig, "c", wrong, 0, NULL));
    assert_ok(cbt_checkpoint_create(parent, "light", &light));
    assert_code(CBT_E_TEMPLATE,
                try_clone(rig, "c", source_of(parent, "gold", "light", NULL), 0, NULL));
    assert_ok(cbt_checkpoint_delete_data(parent, "v1"));
    assert_code(CBT_E_TEMPLATE, try_clone(rig, "c", source, 0, NULL));
    assert_message("gold@v1");
}

static void the_loss_of_a_template_in_another_store_is_a_named_error(void **state)
{
    struct rig *rig = *state, *other = rig_new();
    cbt_storage_open_options anyway = {.struct_size = sizeof anyway,
                                       .flags = CBT_STORAGE_TEMPLATE_OPTIONAL};
    cbt_storage_location there = rig_pool(other);
    uint8_t bytes[RIG_BLOCK];
    rig_open(other);
    cbt_volume *parent = make_gold(other, CBT_STORAGE_DEDUP);
    cbt_volume *child = clone_of(rig, "child", source_of(parent, "gold", "v1", &there), 0);
    change(child);
    rig_reopen(rig);
    child = rig_volume(rig, "child");
    assert_reads(child, NULL, disk, SIZE);

    /* The same id comes back, with other data. */
    rig_empty(other);
    parent = rig_create(other, "gold", CBT_STORAGE_DEDUP, SIZE);
    assert_ok(cbt_checkpoint_create(parent, "v1", NULL));
    assert_code(CBT_E_TEMPLATE, cbt_read(child, bytes, 1, 100 * KB));
    assert_message("gold@v1");
    rig_reopen(rig);
    assert_code(CBT_E_TEMPLATE, cbt_storage_open_volume(rig->storage, "child", NULL, &child));
    assert_ok(cbt_storage_open_volume(rig->storage, "child", &anyway, &child));
    assert_ok(cbt_read(child, bytes, RIG_BLOCK, RIG_BLOCK));
    assert_memory_equal(bytes, disk + RIG_BLOCK, RIG_BLOCK);
    assert_code(CBT_E_TEMPLATE, cbt_read(child, bytes, 1, 100 * KB));
    rig_empty(other);
    rig_free(other);
}

struct host {
    cbt_volume *volume;
    int loans;
    cbt_guid guid;
};

static int lend(void *user, const char *name, cbt_volume **volume)
{
    struct host *host = user;
    assert_string_equal(name, "own");
    *volume = host->volume;
    host->loans++;
    return 0;
}

static void take_back(void *user, cbt_volume *volume)
{
    struct host *host = user;
    assert_ptr_equal(volume, host->volume);
    host->loans--;
}

static int open_external(void *user, const char *external, cbt_guid *guid, cbt_device **device)
{
    struct host *host = user;
    *guid = host->guid;
    return cbt_checkpoint_open_view(host->volume, external, 0, device);
}

static void the_host_can_lend_a_volume_or_open_a_template_itself(void **state)
{
    struct rig *rig = *state;
    struct host host = {.guid = {{7}}};
    cbt_storage_source external = {.struct_size = sizeof external, .external = "v1"};
    cbt_device *device;
    cbt_volume *child;
    assert_code(CBT_E_TEMPLATE, try_clone(rig, "b", external, 0, NULL));
    rig->options =
        (cbt_storage_options){sizeof rig->options, 0, 0, lend, take_back, open_external, &host};
    rig_reopen(rig);
    assert_ok(cbt_device_open_memory(SIZE, &device));
    assert_ok(cbt_volume_open(rig->store, "own", device, NULL, &host.volume));
    cbt_device_close(device);
    write_pattern(host.volume, gold, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(host.volume, "v1", NULL));
    write_pattern(host.volume, NULL, 2, SIZE, 0);

    child = clone_of(rig, "a", source_of(host.volume, "own", "v1", NULL), 0);
    assert_reads(child, NULL, gold, SIZE);
    assert_ok(cbt_checkpoint_create(child, "c", NULL));
    assert_code(CBT_E_TEMPLATE, rig_open_from_pool(rig, child, "c", &device));
    assert_ok(cbt_storage_close_volume(rig->storage, child));
    child = clone_of(rig, "b", external, 0);
    assert_reads(child, NULL, gold, SIZE);
    assert_ok(cbt_storage_close_volume(rig->storage, child));
    host.guid.bytes[0]++;
    assert_code(CBT_E_TEMPLATE, cbt_storage_open_volume(rig->storage, "b", NULL, &child));
    assert_ok(cbt_storage_remove(rig->storage, "a"));
    assert_ok(cbt_storage_remove(rig->storage, "b"));
    assert_int_equal(host.loans, 0);
    assert_ok(cbt_volume_close(host.volume));
}

struct listing {
    cbt_guid store;
    char text[256];
};

static int add_to_listing(void *user, const cbt_storage_checkpoint *checkpoint)
{
    struct listing *listing = user;
    size_t used = strlen(listing->text);
    if (memcmp(&checkpoint->store, &listing->store, sizeof listing->store) == 0)
        snprintf(listing->text + used, sizeof listing->text - used, "%.20s@%.20s:%llu ",
                 checkpoint->volume, checkpoint->info->id,
                 (unsigned long long)checkpoint->info->volume_size);
    return 0;
}

static void assert_listed(const struct rig *rig, const char *expected)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    cbt_storage_location location = rig_pool(rig);
    assert_ok(cbt_store_get_stats(rig->store, &stats));
    struct listing listing = {.store = stats.guid};
    assert_ok(cbt_storage_list_checkpoints(&location, add_to_listing, &listing));
    assert_string_equal(listing.text, expected);
}

static void the_pool_alone_lists_the_checkpoints_that_have_data(void **state)
{
    struct rig *rig = *state;
    cbt_checkpoint_options bare = {.struct_size = sizeof bare, .type = CBT_CHECKPOINT_NO_DATA};
    cbt_volume *volume = rig_create(rig, "v", CBT_STORAGE_PLAIN, 1000);
    assert_ok(cbt_checkpoint_create(volume, "mon", NULL));
    assert_ok(cbt_checkpoint_create(volume, "bare", &bare));
    assert_ok(cbt_volume_resize(volume, 2000));
    assert_ok(cbt_checkpoint_create(volume, "a tue", NULL));
    assert_listed(rig, "v@mon:1000 v@a tue:2000 ");
    assert_ok(cbt_checkpoint_delete_data(volume, "mon"));
    assert_ok(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    assert_listed(rig, "v@a tue:2000 ");
    rig_empty(rig);
    assert_listed(rig, "");
}

static void a_checkpoint_opens_from_the_pool_alone_with_its_templates(void **state)
{
    struct rig *rig = *state;
    cbt_volume *parent = make_gold(rig, CBT_STORAGE_PLAIN);
    cbt_volume *child = clone_of(rig, "child", source_of(parent, "gold", "v1", NULL), 0);
    cbt_storage_location location = rig_pool(rig);
    char moved[TEMP_PATH_SIZE];
    cbt_device *device;
    change(child);
    assert_ok(cbt_checkpoint_create(child, "c", NULL));
    cbt_volume *last = clone_of(rig, "last", source_of(child, "child", "c", NULL), 0);
    write_pattern(last, disk, 5, 9000, 200 * KB);
    assert_ok(cbt_checkpoint_create(last, "c", NULL));
    write_pattern(last, NULL, 6, SIZE, 0);
    cbt_storage_source source = source_of(last, "last", "c", &location);
    rig_close(rig);
    require(rename(rig->storage_dir, temp_path(moved, rig->dir, "elsewhere")) == 0);
    location.directory = location.pool ? NULL : moved;
    assert_ok(cbt_storage_open_checkpoint(&source, &device));
    assert_device_reads(device, disk, SIZE);
    assert_code(CBT_E_READ_ONLY, cbt_device_write(device, disk, 1, 0, 0, NULL));
    cbt_device_close(device);
    source.volume = "another";
    assert_code(CBT_E_NOT_FOUND, cbt_storage_open_checkpoint(&source, &device));
    require(rename(moved, rig->storage_dir) == 0);
    rig_open(rig);
}

static void a_reader_follows_moved_blocks_and_notices_a_deletion(void **state)
{
    struct rig *rig = *state;
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_PLAIN; kind++) {
        cbt_volume *volume = make_gold(rig, kind);
        cbt_device *device;
        for (uint64_t at = 0; at < 128 * KB; at += 2 * RIG_BLOCK)
            write_pattern(volume, disk, at, 10, at);
        change(volume);
        assert_ok(cbt_checkpoint_create(volume, "v2", NULL));
        assert_ok(rig_open_from_pool(rig, volume, "v2", &device));
        assert_ok(cbt_checkpoint_delete(volume, "v1", NULL));
        require(rig_collect(rig).freed_bytes >= 64 * KB);
        assert_device_reads(device, disk, SIZE);
        rig_empty(rig);
        assert_code(CBT_E_NO_DATA, cbt_device_read(device, gold, SIZE, 0));
        cbt_device_close(device);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(a_template_serves_unwritten_blocks_and_is_never_changed),
        rig_test(what_a_shrink_cut_off_does_not_come_back_from_the_template),
        rig_test(an_empty_low_includes_the_template_unless_asked_not_to),
        rig_test(a_template_in_use_is_held_until_its_last_user_goes),
        rig_test(only_a_checkpoint_with_data_can_be_a_template),
        rig_test(the_loss_of_a_template_in_another_store_is_a_named_error),
        rig_test(the_host_can_lend_a_volume_or_open_a_template_itself),
        rig_test(the_pool_alone_lists_the_checkpoints_that_have_data),
        rig_test(a_checkpoint_opens_from_the_pool_alone_with_its_templates),
        rig_test(a_reader_follows_moved_blocks_and_notices_a_deletion),
    };
    return run_tests_matching(tests, argc, argv);
}
