/* Space and memory, with the default sizes. */
#include "rig.h"

static cbt_volume *create_default(struct rig *rig, const char *name, uint64_t size,
                                  uint32_t block_size)
{
    cbt_storage_spec spec = {.struct_size = sizeof spec,
                             .kind = CBT_STORAGE_DEDUP,
                             .storage_block_size = block_size,
                             .size = size};
    cbt_volume *volume;
    assert_ok(cbt_storage_create(rig->storage, name, &spec, &volume));
    return volume;
}

static void ten_equal_volumes_take_the_space_of_one_and_give_it_back(void **state)
{
    struct rig *rig = *state;
    const uint64_t size = getenv("CBT_TEST_QUICK") ? 16 * MB : 256 * MB;
    uint8_t *disk = pattern(1, size);
    const uint64_t reserve = 4 * MB; /* which every store keeps for a full file system */
    uint64_t one = 0;
    for (char name[] = "0"; *name <= '9'; ++*name) {
        cbt_volume *volume = create_default(rig, name, size, 0);
        assert_ok(cbt_write(volume, disk, size, 0, 0));
        assert_ok(cbt_checkpoint_create(volume, "c", NULL));
        assert_ok(cbt_storage_close_volume(rig->storage, volume));
        one = one ? one : tree_allocated(rig->dir);
    }
    uint64_t ten = tree_allocated(rig->dir);
    assert_reads(rig_volume(rig, "9"), "c", disk, size);
    rig_empty(rig);
    uint64_t none = tree_allocated(rig->dir);
    print_message("one volume takes %llu KiB, ten %llu, and none %llu\n",
                  (unsigned long long)(one / KB), (unsigned long long)(ten / KB),
                  (unsigned long long)(none / KB));
    require(one >= size && ten < one + size / 5 && none < reserve + size / 20);
    free(disk);
}

static void the_index_shrinks_while_a_volume_remains(void **state)
{
    struct rig *rig = *state;
    uint8_t kept[KB];
    write_pattern(create_default(rig, "kept", sizeof kept, 512), kept, 1, sizeof kept, 0);
    cbt_volume *volume = create_default(rig, "big", 8 * MB, 512);
    write_pattern(volume, NULL, 2, 8 * MB, 0);
    assert_ok(cbt_storage_close_volume(rig->storage, volume));
    assert_ok(cbt_storage_remove(rig->storage, "big"));
    rig_collect(rig);
    require(tree_allocated(rig->storage_dir) < 300 * KB);
    rig_reopen(rig);
    assert_reads(rig_volume(rig, "kept"), NULL, kept, sizeof kept);
}

static uint64_t private_memory(void)
{
    FILE *status = fopen("/proc/self/status", "re");
    uint64_t kilobytes = 0;
    char line[128];
    require(status);
    while (fgets(line, sizeof line, status))
        if (strncmp(line, "RssAnon:", 8) == 0)
            kilobytes = strtoull(line + 8, NULL, 10);
    fclose(status);
    require(kilobytes);
    return kilobytes * KB;
}

/* Small blocks make an index many times the cache from little data. */
static void memory_stays_near_the_cache_size_on_a_sparse_terabyte(void **state)
{
    struct rig *rig = *state;
    const uint64_t cache = 2 * MB, run = 32 * KB, stride = MB * MB / 4096;
    cbt_volume_options coarse = {.struct_size = sizeof coarse, .block_size = 1U << 20};
    cbt_storage_spec spec = {.struct_size = sizeof spec,
                             .kind = CBT_STORAGE_DEDUP,
                             .storage_block_size = 512,
                             .size = MB * MB,
                             .volume_options = &coarse};
    char index[TEMP_PATH_SIZE];
    cbt_volume *volume;
    /* A sanitizer's own memory would swamp the measure. */
    if (getenv("CBT_TEST_QUICK"))
        skip();
    rig->options.cache_size = cache;
    rig_reopen(rig);
    assert_ok(cbt_storage_create(rig->storage, "v", &spec, &volume));
    uint64_t before = private_memory(), most = before;
    for (uint64_t i = 0; i < 2048; i++) {
        write_pattern(volume, NULL, i, run, i * 1237 % 4096 * stride);
        uint64_t now = private_memory();
        most = now > most ? now : most;
    }
    find_file(index, rig->storage_dir, ".index", 0);
    print_message("an index of %llu KiB took %llu KiB of RAM\n",
                  (unsigned long long)(temp_file_allocated(index) / KB),
                  (unsigned long long)((most - before) / KB));
    require(temp_file_allocated(index) > 8 * cache);
    require(most - before < cache + 2 * MB);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(memory_stays_near_the_cache_size_on_a_sparse_terabyte),
        rig_test(ten_equal_volumes_take_the_space_of_one_and_give_it_back),
        rig_test(the_index_shrinks_while_a_volume_remains),
    };
    return run_tests_matching(tests, argc, argv);
}
