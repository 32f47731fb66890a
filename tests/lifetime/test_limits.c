/* Each limit: at it things work, and past it they are refused. */
#include "support/helpers.h"

static int try_add(struct fixture *f, const char *name, uint64_t size, uint32_t block_size,
                   uint32_t chunk_size)
{
    cbt_volume *volume;
    cbt_device *device = memory_device_new(size);
    int rc = cbt_volume_open(
        f->store, name, device,
        SIZED(cbt_volume_options, .block_size = block_size, .chunk_size = chunk_size), &volume);
    cbt_device_close(device);
    return rc ? rc : cbt_volume_close(volume);
}

static const char *numbered(unsigned number)
{
    static char names[2][16];
    snprintf(names[number % 2], sizeof names[0], "n%u", number);
    return names[number % 2];
}

static void names_have_at_most_255_bytes(void **state)
{
    struct fixture *f = *state;
    char name[CBT_NAME_MAX + 2] = "";
    memset(name, 'x', CBT_NAME_MAX + 1);
    create(f->volume, "a");
    for (int expected = CBT_E_LIMIT, round = 0; round < 2; round++, expected = 0) {
        assert_code(expected, try_add(f, name, BLOCK, 0, 0));
        assert_code(expected, cbt_checkpoint_create(f->volume, name, NULL));
        assert_code(expected, cbt_hold_create(f->volume, round ? name : "a", NULL, name, 0));
        assert_code(expected, cbt_attribute_set(f->store, round ? name : NULL, name, "v", 1));
        name[CBT_NAME_MAX] = '\0';
    }
    fixture_reopen(f);
    assert_string_equal(checkpoint_info_of(f->volume, name).id, name);
    assert_code(CBT_E_INVALID, try_add(f, "", BLOCK, 0, 0));
}

static void block_and_chunk_sizes_have_bounds(void **state)
{
    struct fixture *f = *state;
    assert_code(CBT_E_LIMIT, try_add(f, "a", MIB, CBT_BLOCK_SIZE_MIN / 2, 0));
    assert_code(CBT_E_LIMIT, try_add(f, "a", MIB, CBT_BLOCK_SIZE_MAX * 2, 0));
    assert_code(CBT_E_LIMIT, try_add(f, "a", MIB, 4096, CBT_BLOCK_SIZE_MAX * 2));
    require(try_add(f, "a", MIB, 4096, 2048) != 0);
    assert_message("chunk");
    cbt_volume *volume = fixture_add(f, memory_device_new(CBT_BLOCK_SIZE_MAX + MIB),
                                     SIZED(cbt_volume_options, .block_size = CBT_BLOCK_SIZE_MAX));
    assert_ok(write_fill(volume, 1, 2, CBT_BLOCK_SIZE_MAX - 1));
    create(volume, "a");
    assert_ok(write_fill(volume, 2, 1, CBT_BLOCK_SIZE_MAX));
    assert_diff(volume, "a", NULL, "1");
    assert_filled(volume, "a", 1, 2, CBT_BLOCK_SIZE_MAX - 1);
}

static void a_volume_has_at_most_2_to_the_38_blocks(void **state)
{
    struct fixture *f = *state;
    assert_ok(try_add(f, "at", CBT_BLOCKS_MAX * 512, 512, 0));
    assert_code(CBT_E_LIMIT, try_add(f, "past", CBT_BLOCKS_MAX * 512 + 1, 512, 0));
    assert_code(CBT_E_LIMIT, cbt_volume_resize(f->volume, CBT_BLOCKS_MAX * BLOCK + 1));
    assert_code(CBT_E_LIMIT, cbt_volume_resize(f->volume, UINT64_MAX));
    assert_int_equal(volume_info_of(f->volume).size, FIXTURE_SIZE);
}

static void a_volume_may_have_no_bytes(void **state)
{
    struct fixture *f = *state;
    cbt_volume *volume = fixture_add_memory(f, 0, 0);
    create(volume, "a");
    assert_diff(volume, "a", NULL, "");
    assert_ok(cbt_volume_resize(volume, 1));
    assert_diff(volume, "a", NULL, "0");
}

static void a_store_has_at_most_4096_volumes(void **state)
{
    struct fixture *f = *state;
    for (unsigned i = 0; i < CBT_VOLUMES_MAX; i++)
        assert_ok(try_add(f, numbered(i), BLOCK, 0, 0));
    fixture_reopen(f);
    assert_code(CBT_E_LIMIT, try_add(f, "more", BLOCK, 0, 0));
    assert_ok(cbt_volume_remove(f->store, "n7"));
    assert_ok(try_add(f, "more", BLOCK, 0, 0));
}

static void realms_go_32_deep_also_by_moving(void **state)
{
    struct fixture *f = *state;
    char path[2 * CBT_REALM_DEPTH_MAX + 3] = "";
    for (size_t depth = 0; depth <= CBT_REALM_DEPTH_MAX; depth++)
        memcpy(path + 2 * depth, "/a", 3);
    assert_code(CBT_E_LIMIT, cbt_realm_create(f->store, path));
    assert_ok(cbt_realm_create(f->store, path + 2));
    assert_ok(cbt_realm_create(f->store, "/b"));
    assert_code(CBT_E_LIMIT, cbt_realm_move(f->store, "/a", "/b/a"));
    fixture_reopen(f);
    assert_ok(cbt_realm_remove(f->store, path + 2));
    assert_ok(cbt_realm_move(f->store, "/a", "/b/a"));
}

static void a_pool_has_at_most_255_areas(void **state)
{
    struct fixture *f = *state;
    cbt_device *device = memory_device_new(GIB);
    for (unsigned i = 0; i <= CBT_AREAS_MAX; i++)
        assert_code(i < CBT_AREAS_MAX ? 0 : CBT_E_LIMIT,
                    cbt_pool_add_area(f->store, numbered(i), device, MIB, i * MIB));
    cbt_device_close(device);
}

static void an_attribute_has_at_most_64_kib(void **state)
{
    struct fixture *f = *state;
    static char value[CBT_ATTRIBUTE_MAX + 1];
    assert_code(CBT_E_LIMIT, cbt_attribute_set(f->store, NULL, "k", value, sizeof value));
    assert_ok(cbt_attribute_set(f->store, NULL, "k", value, sizeof value - 1));
}

/* Checkpoint i is cut just after block i was written for the second time. */
static void ten_thousand_checkpoints_keep_their_diffs_and_data(void **state)
{
    struct fixture *f = *state;
    const unsigned count = getenv("CBT_TEST_QUICK") ? 1000 : 10000;
    struct rng rng = {test_seed()};
    cbt_volume *volume = fixture_add_memory(f, count * BLOCK, 0);
    put(volume, 1, count, 0);
    for (unsigned i = 0; i < count; i++) {
        put(volume, 2, 1, i);
        create(volume, numbered(i));
    }
    for (unsigned i = 0; i < count; i += 3)
        assert_ok(cbt_checkpoint_delete(volume, numbered(i), NULL));
    maintain(f);
    fixture_reopen(f);
    for (int round = 0; round < 30; round++) {
        char expected[32];
        unsigned low = 1 + 3 * (unsigned)rng_below(&rng, count / 3 - 3);
        unsigned high = low + 3 + 6 * (unsigned)rng_below(&rng, (count - low - 4) / 6);
        snprintf(expected, sizeof expected, "%u-%u", low + 1, high);
        assert_diff(f->volume, numbered(low), numbered(high), expected);
        assert_blocks(f->volume, numbered(low), 2, 1, low);
        assert_blocks(f->volume, numbered(low), 1, 1, low + 1);
    }
}

static void a_volume_has_at_most_100000_checkpoints(void **state)
{
    struct fixture *f = *state;
    if (getenv("CBT_TEST_QUICK"))
        skip();
    for (unsigned i = 0; i < CBT_CHECKPOINTS_MAX; i++)
        assert_ok(create_typed(f->volume, numbered(i), NO_DATA));
    assert_code(CBT_E_LIMIT, create_typed(f->volume, "more", LIGHT));
    assert_code(CBT_E_LIMIT, cbt_bookmark_create(f->volume, "n0", NULL, "more", 0));
    assert_code(CBT_E_LIMIT, cbt_realm_checkpoint_create(f->store, "/", "more", NULL));
    assert_ok(create_typed(f->volume, "n5", NO_DATA));
    assert_ok(cbt_checkpoint_delete(f->volume, "n5", NULL));
    create(f->volume, "more");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(names_have_at_most_255_bytes),
        store_test(block_and_chunk_sizes_have_bounds),
        volume_test(a_volume_has_at_most_2_to_the_38_blocks),
        store_test(a_volume_may_have_no_bytes),
        store_test(a_store_has_at_most_4096_volumes),
        store_test(realms_go_32_deep_also_by_moving),
        store_test(a_pool_has_at_most_255_areas),
        store_test(an_attribute_has_at_most_64_kib),
        store_test(ten_thousand_checkpoints_keep_their_diffs_and_data),
        volume_test(a_volume_has_at_most_100000_checkpoints),
    };
    return run_tests_matching(tests, argc, argv);
}
