#include "crash/sim/sim.h"
#include "formats/store.h"
#include "meta/meta.h"
#include "meta/state.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static void run(const char *const *command)
{
    pid_t child;
    int status = 0;
    require(!posix_spawnp(&child, command[0], NULL, NULL, (char *const *)command, environ));
    require(waitpid(child, &status, 0) == child && !status);
}

static struct fixture *unpack(const char *archive)
{
    char path[TEMP_PATH_SIZE];
    /* LMDB's file depends on the byte order and the word size. */
    if (sizeof(size_t) != 8 || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__)
        skip();
    struct fixture *f = test_zalloc(sizeof *f);
    temp_dir_create(f->dir);
    run((const char *[]){"tar", "-xzf", temp_path(path, FIXTURES, archive), "--no-same-owner", "-C",
                         f->dir, NULL});
    temp_path(f->path, f->dir, "store");
    return f;
}

static void check_wide(cbt_volume *wide)
{
    cbt_diff_result page = {.struct_size = sizeof page};
    cbt_extent expected;
    for (uint64_t i = 0; sample_wide_range(i, &expected); i++) {
        cbt_extent found;
        assert_ok(cbt_changed_extents(wide, "a", "b", page.next_offset, &found, 1, NULL, &page));
        require(page.exact && found.offset == expected.offset && found.length == expected.length);
    }
    require(!page.more);
    assert_int_equal(volume_info_of(wide).unfinished, CBT_UNFINISHED_ROLLBACK);
    assert_ok(cbt_checkpoint_rollback(wide, "b", NULL));
}

static int count_entry(void *count, const cbt_history_entry *entry)
{
    *(unsigned *)count += entry->action != CBT_HISTORY_DATA_LOST;
    return 0;
}

static void check_settings(struct fixture *f)
{
    cbt_pool_settings settings = {.struct_size = sizeof settings};
    char value[8];
    size_t length;
    assert_ok(cbt_pool_get_settings(f->store, &settings));
    require(settings.stall_timeout_ms == 1234 && settings.file_limit == 3 * BLOCK);
    assert_ok(cbt_attribute_get(f->store, NULL, "site", value, sizeof value, &length));
    require(length == 5 && memcmp(value, "north", 5) == 0);
    assert_ok(cbt_attribute_get(f->store, "vda", "owner", value, sizeof value, &length));
    require(length == 3 && memcmp(value, "vm1", 3) == 0);
    assert_code(CBT_E_BUSY, cbt_realm_remove(f->store, "/tenant/vm1"));
    assert_message("vda");
}

static void check_contents(struct fixture *f)
{
    cbt_volume *vda = f->volume;
    unsigned entries = 0;
    char byte;
    assert_filled(vda, "mon", 1, 7 * BLOCK, 0);
    assert_code(CBT_E_RELEASED, cbt_checkpoint_read(vda, "mon", &byte, 1, 7 * BLOCK));
    assert_filled(vda, "mon", 0, VDA_SIZE - 8 * BLOCK, 8 * BLOCK);
    assert_diff(vda, "mark", "tue", "4-35");
    assert_diff(vda, "light", NULL, "~0-64");
    require(checkpoint_info_of(vda, "mon").flags & CBT_CHECKPOINT_IN_REALM);
    assert_code(CBT_E_DELETED, cbt_checkpoint_create(vda, "gone", NULL));
    assert_code(CBT_E_HELD, cbt_checkpoint_delete(vda, "tue", NULL));
    assert_message("backup");
    assert_ok(cbt_history_list(vda, count_entry, &entries));
    assert_int_equal(entries, 5);
    check_settings(f);
    check_wide(f->volumes[1]);
}

static void check_common(struct fixture *f, uint32_t recovery)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(f->store, &stats));
    assert_int_equal(stats.recovery, recovery);
    check_contents(f);
}

static void a_closed_store_of_format_1_opens_whole(void **state)
{
    struct fixture *f = unpack("store-1-clean.tar.gz");
    (void)state;
    sample_open(f, 0);
    check_common(f, CBT_RECOVERY_NONE);
    assert_diff(f->volume, "tue", NULL, "3-4");
    assert_filled(f->volume, "tue", 1, 4 * BLOCK, 0);
    assert_filled(f->volume, "tue", 2, 32 * BLOCK, 4 * BLOCK);
    fixture_free(f);
}

static void an_unclean_store_of_format_1_is_recovered(void **state)
{
    struct fixture *f = unpack("store-1-unclean.tar.gz");
    char byte;
    (void)state;
    sample_open(f, 0);
    check_common(f, CBT_RECOVERY_POWER_LOSS);
    assert_diff(f->volume, "tue", NULL, "~0-47");
    assert_code(CBT_E_NO_DATA, cbt_checkpoint_read(f->volume, "tue", &byte, 1, 0));
    fixture_free(f);
}

/* The first open is the migration. Each cut of it leaves a store with all that the old one had. */
static void a_cut_during_the_migration_loses_nothing(void **state)
{
    (void)state;
    for (int clean = 0; clean < 2; clean++) {
        struct fixture *f = unpack(clean ? "store-1-clean.tar.gz" : "store-1-unclean.tar.gz");
        struct sim *sim = sim_start(f->dir);
        char runtime[TEMP_PATH_SIZE];
        temp_dir_create(runtime);
        const cbt_store_options options = {sizeof options, .runtime_dir = runtime};
        assert_ok(cbt_store_open(f->path, &options, &f->store));
        uint64_t end = sim_position(sim);
        sim_stop(sim);
        assert_ok(cbt_store_close(f->store));
        for (uint64_t at = 0; at <= end; at += test_amount(1, 4)) {
            struct fixture *after = test_zalloc(sizeof *after);
            test_note("cut at %ju", (uintmax_t)at);
            temp_dir_create(after->dir);
            sim_cut(sim, at, test_seed() + at, after->dir);
            sample_open(after, 0);
            check_contents(after);
            assert_diff(after->volume, "tue", NULL, clean ? "3-4" : "~0-47");
            fixture_free(after);
        }
        sim_free(sim);
        free(f);
    }
}

static void note_kind(struct txn *txn, struct record *record, void *seen)
{
    (void)txn;
    get_be32(&record->key);
    ((bool *)seen)[get_u8(&record->key)] = true;
}

static void note_kinds(const char *archive, bool seen[256])
{
    struct fixture *f = unpack(archive);
    struct meta *meta;
    struct txn txn;
    int directory = open(f->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    assert_ok(meta_open(f->path, directory, 0, NULL, &meta));
    txn_begin_read(meta, &txn);
    txn_scan(&txn, &(struct key){0}, note_kind, seen);
    assert_ok(txn_end(&txn));
    meta_close(meta);
    close(directory);
    free(f);
}

static void the_samples_have_every_kind_of_record(void **state)
{
    bool seen[256] = {false};
    (void)state;
    note_kinds("store-1-clean.tar.gz", seen);
    note_kinds("store-1-unclean.tar.gz", seen);
    for (const char *kind = "AJNPRSVacehiklmnrtux"; *kind; kind++)
        if (!seen[(uint8_t)*kind])
            fail_test("no record of kind '%c'", *kind);
}

static void a_newer_format_is_refused_by_name_and_left_alone(void **state)
{
    struct fixture *f = unpack("store-1-clean.tar.gz");
    char path[TEMP_PATH_SIZE];
    char copy[TEMP_PATH_SIZE];
    uint8_t bytes[STATE_SIZE];
    struct encoder out = {bytes, sizeof bytes, STATE_SIZE - 4, false};
    (void)state;
    int fd = open(temp_path(path, f->path, STATE_FILE), O_RDWR | O_CLOEXEC);
    require(pread(fd, bytes, sizeof bytes, 0) == STATE_SIZE);
    bytes[8] = STORE_FORMAT + 1;
    put_checksum(&out);
    require(pwrite(fd, bytes, sizeof bytes, 0) == STATE_SIZE && !close(fd));
    run((const char *[]){"cp", "-r", f->path, temp_path(copy, f->dir, "copy"), NULL});

    const cbt_store_options create = {sizeof create, CBT_STORE_CREATE, .runtime_dir = f->dir};
    assert_code(CBT_E_VERSION, cbt_store_open(f->path, &create, &f->store));
    assert_message("store format 3");
    assert_code(CBT_E_VERSION, cbt_store_rebuild(f->path));
    run((const char *[]){"diff", "-r", f->path, copy, NULL});
    free(f);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_closed_store_of_format_1_opens_whole),
        cmocka_unit_test(an_unclean_store_of_format_1_is_recovered),
        cmocka_unit_test(a_cut_during_the_migration_loses_nothing),
        cmocka_unit_test(the_samples_have_every_kind_of_record),
        cmocka_unit_test(a_newer_format_is_refused_by_name_and_left_alone),
    };
    if (argc == 3 && strcmp(argv[1], "--make") == 0) {
        sample_make(argv[2]);
        return 0;
    }
    return run_tests_matching(tests, argc, argv);
}
