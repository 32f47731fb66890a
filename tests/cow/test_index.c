/* The index of copies once it has outgrown memory. */
#include "cow/rig.h"
#include "cow/segment_size.h"
#include "live/prepare.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/stat.h>

#define SECTOR UINT64_C(512)
#define SECTORS (UINT64_C(1) << 19)

/* A device that keeps one word for each sector, which is enough for sectors that repeat it. */
static int words_size(void *self, uint64_t *size)
{
    (void)self;
    *size = SECTORS * SECTOR;
    return 0;
}

static int words_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    for (uint64_t i = 0; i < length / 8; i++)
        memcpy((uint8_t *)buffer + i * 8, (uint64_t *)self + (offset + i * 8) / SECTOR, 8);
    return 0;
}

static int words_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                       uint32_t flags, const cbt_context *context)
{
    (void)flags, (void)context;
    for (uint64_t at = 0; at < length; at += SECTOR)
        memcpy((uint64_t *)self + (offset + at) / SECTOR, (const uint8_t *)buffer + at, 8);
    return 0;
}

static int words_flush(void *self)
{
    (void)self;
    return 0;
}

/* Not from malloc(), whose use is being measured. */
static uint64_t *words_new(void)
{
    void *words =
        mmap(NULL, SECTORS * 8, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(words != MAP_FAILED);
    return words;
}

static void words_free(void *words)
{
    munmap(words, SECTORS * 8);
}

/* Its sector n holds n + 1. */
static cbt_volume *add_large_volume(struct fixture *f)
{
    const cbt_device_ops ops = {sizeof ops,           .size = words_size,   .read = words_read,
                                .write = words_write, .flush = words_flush, .close = words_free};
    cbt_device *device;
    uint64_t *words = words_new();
    for (uint64_t i = 0; i < SECTORS; i++)
        words[i] = i + 1;
    assert_ok(cbt_device_new(&ops, words, &device));
    return fixture_add(f, device, SIZED(cbt_volume_options, .block_size = SECTOR));
}

static void put_word(cbt_volume *volume, uint64_t word, uint64_t count, uint64_t first)
{
    uint64_t words[8 * SECTOR / 8];
    for (size_t i = 0; i < count * SECTOR / 8; i++)
        words[i] = word;
    assert_ok(cbt_write(volume, words, count * SECTOR, first * SECTOR, 0));
}

/* NULL expects the volume as it was added. */
static void check_words(cbt_volume *volume, const char *id, const uint64_t *expected,
                        uint64_t sectors)
{
    static uint64_t piece[MIB / 8];
    for (uint64_t i = 0; i < sectors; i++) {
        if (i * SECTOR % MIB == 0)
            assert_ok(cbt_checkpoint_read(volume, id, piece, MIB, i * SECTOR));
        if (piece[i * SECTOR % MIB / 8] != (expected ? expected[i] : i + 1))
            fail_test("checkpoint '%s' is wrong in sector %ju", id, (uintmax_t)i);
    }
}

static void create_transient(cbt_volume *volume, const char *id)
{
    assert_ok(cbt_checkpoint_create(
        volume, id, SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_TRANSIENT)));
}

static uint64_t heap_bytes(void)
{
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
}

static uint64_t index_bytes(const struct fixture *f)
{
    char path[TEMP_PATH_SIZE];
    return access(temp_path(path, f->path, "index"), F_OK) ? 0 : temp_file_allocated(path);
}

static void expect_all_space_back(struct fixture *f)
{
    maintain(f);
    assert_int_equal(pool_stats_of(f).used_bytes, 0);
    assert_int_equal(index_bytes(f), 0);
}

/* At 90 bytes a copy, all in memory, this would be 45 MiB. The host does no background work. */
static void memory_does_not_grow_with_the_copies(void **state)
{
    struct fixture *f = *state;
    uint64_t peaks[2] = {0, 0};
    uint64_t runs = SECTORS / 8 / (getenv("CBT_TEST_QUICK") ? 2 : 1);
    test_segment_size = 0;
    create_transient(add_large_volume(f), "a");
    uint64_t before = heap_bytes();
    for (uint64_t i = 0; i < runs; i++) {
        put_word(f->volume, UINT64_MAX, 8, i * 40503 % runs * 8);
        if (i % 256 == 0)
            peaks[i >= runs / 2] = MAX(peaks[i >= runs / 2], heap_bytes());
    }
    assert_in_range(peaks[1], 0, MIN(before + 12 * MIB, peaks[0] + MIB));
    fixture_reopen(f);
    maintain(f);
    assert_in_range(heap_bytes(), 0, before + 6 * MIB);
    assert_int_equal(pool_stats_of(f).used_bytes, runs * 8 * SECTOR);
    check_words(f->volume, "a", NULL, runs * 8);
    assert_ok(cbt_checkpoint_delete_data(f->volume, "a"));
    expect_all_space_back(f);
}

#define ROUNDS 4
#define MODEL_SECTORS (SECTORS / 16)

/* Each version of a sector that a kept checkpoint has, and the live disk lacks, is one copy. */
static void check_usage(struct fixture *f, uint64_t *const *images, const bool *kept)
{
    cbt_usage wanted[ROUNDS] = {{0}};
    uint64_t total = 0;
    for (uint64_t i = 0; i < MODEL_SECTORS; i++) {
        for (int round = 0; round < ROUNDS; round++) {
            int sharers = 0;
            int first = ROUNDS;
            for (int other = ROUNDS; other--;)
                if (kept[other] && images[other][i] == images[round][i])
                    sharers++, first = other;
            if (!kept[round] || images[round][i] == images[ROUNDS][i])
                continue;
            wanted[round].pinned_bytes += SECTOR;
            wanted[round].exclusive_bytes += sharers == 1 ? SECTOR : 0;
            total += first == round ? SECTOR : 0;
        }
    }
    assert_int_equal(pool_stats_of(f).used_bytes, total);
    for (int round = 0; round < ROUNDS; round++) {
        cbt_usage usage = {.struct_size = sizeof usage};
        const char id[] = {(char)('a' + round), 0};
        assert_ok(cbt_checkpoint_get_usage(f->volume, id, &usage));
        assert_int_equal(usage.pinned_bytes, wanted[round].pinned_bytes);
        assert_int_equal(usage.exclusive_bytes, wanted[round].exclusive_bytes);
        if (kept[round])
            check_words(f->volume, id, images[round], MODEL_SECTORS);
    }
}

static void overlapping_checkpoints_keep_exactly_what_they_need(void **state)
{
    struct fixture *f = *state;
    struct rng rng = {test_seed()};
    uint64_t *images[ROUNDS + 1];
    bool kept[ROUNDS];
    test_segment_size = 500; /* several leaves, and several levels of merging */
    add_large_volume(f);
    uint64_t *live = images[ROUNDS] = words_new();
    for (uint64_t i = 0; i < MODEL_SECTORS; i++)
        live[i] = i + 1;
    for (int round = 0; round < ROUNDS; round++) {
        create_transient(f->volume, (char[]){(char)('a' + round), 0});
        images[round] = memcpy(words_new(), live, MODEL_SECTORS * 8);
        kept[round] = true;
        for (unsigned i = 0; i < test_amount(4000, 1000); i++) {
            uint64_t count = 1 + rng_below(&rng, 8);
            uint64_t first = rng_below(&rng, MODEL_SECTORS - count + 1);
            uint64_t word = rng_next(&rng) | 1;
            put_word(f->volume, word, count, first);
            while (count--)
                live[first + count] = word;
        }
        if (round % 2)
            fixture_reopen(f);
    }
    for (int left = ROUNDS; left; left--) {
        maintain(f);
        check_usage(f, images, kept);
        int round = (int)rng_below(&rng, ROUNDS);
        while (!kept[round])
            round = (round + 1) % ROUNDS;
        assert_ok(cbt_checkpoint_delete_data(f->volume, (char[]){(char)('a' + round), 0}));
        kept[round] = false;
        if (left % 2)
            fixture_reopen(f);
    }
    expect_all_space_back(f);
    for (int i = 0; i <= ROUNDS; i++)
        words_free(images[i]);
}

static cbt_volume *spill_a_disk(struct rig *rig)
{
    test_segment_size = 16;
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    for (uint64_t i = 0; i < 200; i++)
        put(volume, 2, 1, i * 77 % 200);
    maintain(&rig->f);
    require(index_bytes(&rig->f) > 0);
    return volume;
}

static void opening_reads_no_segment(void **state)
{
    struct rig *rig = *state;
    cbt_usage usage = {.struct_size = sizeof usage};
    assert_ok(cbt_checkpoint_release_data(spill_a_disk(rig), "a", 8 * BLOCK, 0));
    maintain(&rig->f);
    rig_close(rig);
    int reads = sim_arm(rig->sim, (struct sim_fault){SIM_COUNT, SIM_READ, .suffix = "/index"});
    cbt_volume *volume = rig_open(rig);
    maintain(&rig->f);
    assert_ok(cbt_checkpoint_get_usage(volume, "a", &usage));
    assert_int_equal(usage.pinned_bytes, 192 * BLOCK);
    assert_int_equal(sim_hits(rig->sim, reads), 0);
    assert_blocks(volume, "a", 1, 248, 8);
    assert_int_equal(sim_disarm(rig->sim, reads), 1);
}

/* Store format 1 has only records, as here. */
static void any_number_of_records_is_spilled_at_open(void **state)
{
    struct rig *rig = *state;
    test_segment_size = 0;
    create(rig_open(rig), "a");
    put(rig->f.volume, 2, 200, 0);
    rig_close(rig);
    assert_int_equal(index_bytes(&rig->f), 0);

    test_segment_size = 8;
    int full = rig_break(rig, "/index", SIM_WRITE, ENOSPC);
    assert_blocks(rig_open(rig), "a", 1, 256, 0);
    rig_close(rig);
    require(sim_disarm(rig->sim, full));

    uint64_t from = sim_position(rig->sim);
    assert_blocks(rig_open(rig), "a", 1, 256, 0);
    require(index_bytes(&rig->f) > 0);
    rig_close(rig);
    struct rng rng = {test_seed()};
    sim_stop(rig->sim);
    struct rig *after = rig_new(0);
    sim_stop(after->sim);
    for (unsigned i = 0; i < test_amount(40, 4); i++) {
        sim_cut(rig->sim, from + rng_below(&rng, sim_position(rig->sim) - from), i, after->root);
        assert_blocks(rig_open(after), "a", 1, 256, 0);
        assert_int_equal(pool_stats_of(&after->f).used_bytes, 200 * BLOCK);
        rig_close(after);
    }
    rig_free(after);
}

static void spill_for_the_first_time(struct rig *rig)
{
    create(rig->f.volume, "a");
    put(rig->f.volume, 2, 8, 0);
    assert_ok(cbt_flush(rig->f.volume));
    maintain(&rig->f);
}

static void the_first_segment_survives_a_power_loss(void **state)
{
    struct rig *rig = *state;
    test_segment_size = 8;
    rig_run_and_kill(rig, spill_for_the_first_time);
    rig_cut(rig, SIM_DROP_ALL);
    require(index_bytes(&rig->f) > 0);
    assert_blocks(rig_open(rig), "a", 1, 256, 0);
}

/* LMDB's attempt to take the commit back fails too. */
static void a_spill_whose_commit_may_have_landed_keeps_its_segment(void **state)
{
    (void)state;
    test_segment_size = 8;
    for (uint64_t skip = 0, hit = 1; hit; skip++) {
        struct rig *rig = rig_new(0);
        create(rig_open(rig), "a");
        put(rig->f.volume, 2, 8, 0);
        assert_ok(cbt_flush(rig->f.volume));
        int fault = sim_arm(
            rig->sim, (struct sim_fault){SIM_FAIL_LATE, SIM_WRITE, "/meta.mdb", .skip = skip});
        int undo = sim_arm(rig->sim, (struct sim_fault){SIM_FAIL, SIM_WRITE, "/meta.mdb", skip + 1,
                                                        .count = SIM_FOREVER});
        cbt_store_maintain(rig->f.store, CBT_MAINTAIN_ALL, NULL);
        cbt_volume_close(rig->f.volume);
        cbt_store_close(rig->f.store);
        cbt_device_close(rig->f.devices[0]);
        rig->f.count = 0;
        hit = sim_disarm(rig->sim, fault);
        sim_disarm(rig->sim, undo);
        rig_cut(rig, SIM_KEEP_ALL);
        assert_blocks(rig_open(rig), "a", 1, 256, 0);
        rig_free(rig);
    }
}

static void damage_is_named_and_costs_only_the_data(void **state)
{
    struct rig *rig = *state;
    char path[TEMP_PATH_SIZE];
    spill_a_disk(rig);
    create(rig->f.volume, "b");
    rig_close(rig);
    int fd = open(temp_path(path, rig->f.path, "index"), O_WRONLY | O_CLOEXEC);
    for (off_t at = 4096 + 10, end = lseek(fd, 0, SEEK_END); at < end; at += (off_t)MIB)
        require(pwrite(fd, "\x7f", 1, at) == 1);
    close(fd);

    cbt_volume *volume = rig_open(rig);
    assert_code(CBT_E_CORRUPT, read_block(volume, "a", 0));
    assert_message("'index'");
    assert_code(CBT_E_CORRUPT, cbt_store_verify(rig->f.store, NULL));
    assert_ok(cbt_checkpoint_release_data(volume, "a", BLOCK, 255 * BLOCK));
    maintain(&rig->f);
    assert_blocks(volume, "b", 2, 200, 0);
    put(volume, 3, 200, 0);
    require(!has_data(volume, "a"));
    assert_ok(cbt_checkpoint_delete_data(volume, "b"));
    expect_all_space_back(&rig->f);
    assert_ok(cbt_store_verify(rig->f.store, NULL));
}

static void a_spill_that_keeps_failing_costs_the_data_and_not_memory(void **state)
{
    struct rig *rig = *state;
    test_segment_size = 16;
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    int broken = rig_break(rig, "/index", SIM_WRITE, EIO);
    for (uint64_t i = 0; i < 256; i++) {
        put(volume, 2, 1, i);
        require(i > 64 || has_data(volume, "a"));
    }
    require(sim_disarm(rig->sim, broken) && !has_data(volume, "a"));
    expect_all_space_back(&rig->f);
}

static void a_removed_volume_gives_its_space_back(void **state)
{
    struct rig *rig = *state;
    assert_ok(cbt_volume_close(spill_a_disk(rig)));
    rig->f.volume = rig->f.volumes[0] = NULL;
    assert_ok(cbt_volume_remove(rig->f.store, "vda"));
    expect_all_space_back(&rig->f);
}

/* A chunk is two blocks here, so the second is unmarked although its copy has left memory. */
static void a_write_that_may_not_wait_gets_past_a_spilled_copy(void **state)
{
    struct rig *rig = rig_new(2 * BLOCK);
    cbt_ticket ticket;
    (void)state;
    test_segment_size = 8;
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    for (uint64_t i = 0; i < 100; i++)
        put(volume, 2, 1, 2 * i);
    maintain(&rig->f);
    put(volume, 2, 1, 0);

    int reads = sim_arm(rig->sim, (struct sim_fault){SIM_COUNT, SIM_READ, .suffix = "/index"});
    assert_code(CBT_E_AGAIN, cbt_write_begin(volume, BLOCK, BLOCK, CBT_NOWAIT, &ticket));
    assert_int_equal(sim_disarm(rig->sim, reads), 0);
    assert_ok(cbt_store_maintain(rig->f.store, 0, NULL));
    assert_ok(cbt_write_begin(volume, BLOCK, BLOCK, CBT_NOWAIT, &ticket));
    assert_ok(cbt_write_end(volume, &ticket));
    assert_int_equal(volume_info_of(volume).copied_bytes, 200 * BLOCK);

    /* A batch that has time only for a run which needs no copy vouches for no other. */
    const struct run runs[] = {{3, 4}, {250, 251}};
    struct cow_pace pace = {.limit_ns = 1};
    put(volume, 2, 1, 254);
    assert_ok(volume_preserve(volume, runs, COUNT_OF(runs), true, &pace));
    require(pace.done == 1 && volume_is_prepared(volume, runs[0]));
    require(!volume_is_prepared(volume, runs[1]));

    create(volume, "b");
    assert_code(CBT_E_AGAIN, cbt_write_begin(volume, BLOCK, BLOCK, CBT_NOWAIT, &ticket));
    rig_free(rig);
}

static void *read_first_block(void *volume)
{
    assert_blocks(volume, "a", 1, 1, 0);
    return NULL;
}

static void a_reader_finds_a_copy_that_was_made_and_spilled_during_its_read(void **state)
{
    struct rig *rig = *state;
    test_segment_size = 8;
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    int hold = sim_arm(rig->sim, (struct sim_fault){SIM_HOLD, SIM_READ, .suffix = "/disk"});
    pthread_t reader = start_thread(read_first_block, volume);
    require(sim_wait_hit(rig->sim, hold, 60000));
    put(volume, 2, 8, 0);
    maintain(&rig->f);
    require(index_bytes(&rig->f) > 0);
    sim_disarm(rig->sim, hold);
    join_thread(reader);
}

static void a_segment_outlasts_its_record_while_it_is_read(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = spill_a_disk(rig);
    int hold = sim_arm(rig->sim, (struct sim_fault){SIM_HOLD, SIM_READ, .suffix = "/index"});
    pthread_t reader = start_thread(read_first_block, volume);
    require(sim_wait_hit(rig->sim, hold, 60000));
    assert_ok(cbt_checkpoint_release_data(volume, "a", 199 * BLOCK, BLOCK));
    maintain(&rig->f);
    sim_disarm(rig->sim, hold);
    join_thread(reader);
    assert_int_equal(pool_stats_of(&rig->f).used_bytes, BLOCK);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(opening_reads_no_segment),
        rig_test(any_number_of_records_is_spilled_at_open),
        rig_test(the_first_segment_survives_a_power_loss),
        cmocka_unit_test(a_spill_whose_commit_may_have_landed_keeps_its_segment),
        rig_test(damage_is_named_and_costs_only_the_data),
        rig_test(a_spill_that_keeps_failing_costs_the_data_and_not_memory),
        rig_test(a_removed_volume_gives_its_space_back),
        cmocka_unit_test(a_write_that_may_not_wait_gets_past_a_spilled_copy),
        rig_test(a_reader_finds_a_copy_that_was_made_and_spilled_during_its_read),
        rig_test(a_segment_outlasts_its_record_while_it_is_read),
        store_test(overlapping_checkpoints_keep_exactly_what_they_need),
        store_test(memory_does_not_grow_with_the_copies),
    };
    return run_tests_matching(tests, argc, argv);
}
