/* The simulator itself: it must lose what may be lost, and nothing else. */
#include "crash/sim/sim.h"

#include <errno.h>
#include <fcntl.h>
#include <lmdb.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cmocka.h>

#define SEEDS 200

static char home[64];
static struct sim *sim;

static int set_up(void **state)
{
    (void)state;
    snprintf(home, sizeof home, "/dev/shm/cbt-sim-XXXXXX");
    if (!mkdtemp(home) || chdir(home) || mkdir("root", 0700))
        return -1;
    sim = sim_start("root");
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    sim_free(sim);
    sim_empty_directory(home);
    return chdir("/") || rmdir(home);
}

static void sync_path(const char *path)
{
    int fd = open(path, O_RDONLY);
    assert_int_equal(fsync(fd), 0);
    close(fd);
}

static void fill(int fd, char byte, size_t length, off_t offset)
{
    char data[2048];
    memset(data, byte, length);
    assert_int_equal(pwrite(fd, data, length, offset), length);
}

/* Two durable sectors of 'a'. */
static int make_file(const char *path, int flags)
{
    int fd = open(path, O_CREAT | flags, 0600);
    fill(fd, 'a', 1024, 0);
    assert_int_equal(fsync(fd), 0);
    sync_path("root");
    return fd;
}

/* The last byte of each sector, with '0' for zero; "-" if there is no such file. */
static void describe(const char *path, char text[16])
{
    int fd = open(path, O_RDONLY);
    memset(text, 0, 16);
    text[0] = fd < 0 ? '-' : '\0';
    for (int i = 0; i < 15 && pread(fd, &text[i], 1, i * 512 + 511) == 1; i++)
        if (!text[i])
            text[i] = '0';
    close(fd);
}

/* Cuts now must leave `path` in each of the states in `expected`, and in no other. */
static void expect_states(const char *path, const char *expected)
{
    char seen[256] = "", text[16], word[20];
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        sim_cut(sim, sim_position(sim), seed, "image");
        describe(path, text);
        snprintf(word, sizeof word, "[%s]", text);
        if (!strstr(expected, word))
            fail_msg("%s is %s, not one of %s", path, word, expected);
        if (!strstr(seen, word))
            memcpy(seen + strlen(seen), word, strlen(word) + 1);
    }
    if (strlen(seen) != strlen(expected))
        fail_msg("%s was only %s of %s", path, seen, expected);
}

static void unsynced_writes_are_kept_dropped_or_torn(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_WRONLY);
    fill(fd, 'b', 1024, 0);
    expect_states("image/f", "[aa][ab][ba][bb]");
    assert_int_equal(fdatasync(fd), 0);
    expect_states("image/f", "[bb]");
    close(fd);
}

static void dsync_saves_only_its_own_write(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR), through = open("root/f", O_WRONLY | O_DSYNC);
    char data[100];
    memset(data, 'b', sizeof data);
    lseek(fd, 412, SEEK_SET);
    assert_int_equal(writev(fd, (struct iovec[]){{data, 50}, {data, 50}}, 2), 100);
    fill(through, 'c', 512, 512);
    expect_states("image/f", "[ac][bc]");
    close(through);
    close(fd);
}

static void sizes_and_holes_need_a_sync(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    fill(fd, 'b', 512, 1024);
    expect_states("image/f", "[aa][aa0][aab]");
    assert_int_equal(fdatasync(fd), 0);
    assert_int_equal(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 512), 0);
    assert_int_equal(ftruncate(fd, 1024), 0);
    expect_states("image/f", "[aab][0ab][aa][0a]");
    close(fd);
}

static void names_need_a_sync_of_their_directory(void **state)
{
    (void)state;
    assert_int_equal(mkdir("root/d", 0700), 0);
    close(make_file("root/d/f", O_RDWR));
    expect_states("image/d/f", "[-][aa]");
    sync_path("root/d");
    int fd = make_file("root/d/new", O_RDWR);
    fill(fd, 'b', 1024, 0);
    assert_int_equal(fsync(fd), 0);
    close(fd);
    assert_int_equal(rename("root/d/new", "root/d/f"), 0);
    expect_states("image/d/f", "[aa][bb]");
    sync_path("root/d");
    assert_int_equal(unlink("root/d/f"), 0);
    expect_states("image/d/f", "[-][bb]");
    expect_states("image/d/new", "[-]");
}

static void a_retried_sync_does_not_save_the_data(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    int through = open("root/f", O_WRONLY | O_DSYNC);
    fill(through, 'd', 512, 1024);
    close(through);
    fill(fd, 'b', 512, 0);
    sim_arm(sim, (struct sim_fault){.action = SIM_FAIL, .kinds = SIM_SYNC, .error = ENOSPC});
    assert_int_equal(fdatasync(fd), -1);
    assert_int_equal(errno, ENOSPC);
    fill(fd, 'c', 512, 512);
    assert_int_equal(fdatasync(fd), 0);
    expect_states("image/f", "[acd][bcd]");
    close(fd);
}

static void fail_a_sync(int fd)
{
    int fault = sim_arm(sim, (struct sim_fault){.action = SIM_FAIL, .kinds = SIM_SYNC});
    assert_int_equal(fdatasync(fd), -1);
    sim_disarm(sim, fault);
}

static void expect_after_eviction(int fd, const char *expected)
{
    char text[16];
    assert_int_equal(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED), 0);
    describe("root/f", text);
    assert_string_equal(text, expected);
}

static void dropping_a_clean_cache_shows_what_a_failed_sync_lost(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    fill(fd, 'b', 1024, 0);
    fail_a_sync(fd);
    fill(fd, 'c', 512, 512);
    expect_after_eviction(fd, "bc");
    assert_int_equal(fdatasync(fd), 0);
    expect_after_eviction(fd, "ac");
    expect_states("image/f", "[ac]");
    close(fd);
}

static void a_failed_first_write_is_not_mended_in_the_cache(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    assert_int_equal(ftruncate(fd, 1536), 0);
    fill(fd, 'b', 1024, 512);
    fail_a_sync(fd);
    fill(fd, 'c', 1024, 512);
    assert_int_equal(fdatasync(fd), 0);
    expect_after_eviction(fd, "ac0");
    fill(fd, 'd', 512, 1024);
    assert_int_equal(fdatasync(fd), 0);
    expect_states("image/f", "[acd]");
    close(fd);
}

static void *sync_on_thread(void *fd)
{
    return fdatasync(*(int *)fd) ? fd : NULL;
}

static void a_held_sync_misses_later_writes(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    fill(fd, 'b', 512, 0);
    int hold = sim_arm(sim, (struct sim_fault){.action = SIM_HOLD, .kinds = SIM_SYNC});
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, sync_on_thread, &fd), 0);
    assert_true(sim_wait_hit(sim, hold, 30000));
    fill(fd, 'c', 512, 512);
    sim_disarm(sim, hold);
    pthread_join(thread, NULL);
    expect_states("image/f", "[ba][bc]");
    close(fd);
}

static void write_and_sync(void *fd)
{
    fill(*(int *)fd, 'b', 512, 0);
    fdatasync(*(int *)fd);
}

static void a_kill_keeps_the_cache_unsynced(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    sim_arm(sim, (struct sim_fault){.action = SIM_KILL, .skip = 1});
    assert_true(sim_run_child(sim, write_and_sync, &fd));
    char text[16];
    describe("root/f", text);
    assert_string_equal(text, "ba");
    expect_states("image/f", "[aa][ba]");
    assert_false(sim_run_child(sim, write_and_sync, &fd));
    expect_states("image/f", "[ba]");
    close(fd);
}

static void a_kill_in_a_failing_sync_leaves_false_bytes_cached(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    sim_arm(sim, (struct sim_fault){.action = SIM_FAIL_KILL, .kinds = SIM_SYNC});
    assert_true(sim_run_child(sim, write_and_sync, &fd));
    assert_int_equal(fdatasync(fd), 0);
    char text[16];
    describe("root/f", text);
    assert_string_equal(text, "ba");
    expect_after_eviction(fd, "aa");
    close(fd);
}

static void short_transfers_alternate_with_eintr(void **state)
{
    (void)state;
    int fd = make_file("root/f", O_RDWR);
    char data[100];
    sim_arm(sim, (struct sim_fault){.action = SIM_SHORT, .kinds = SIM_READ, .count = 2});
    assert_int_equal(pread(fd, data, sizeof data, 0), -1);
    assert_int_equal(errno, EINTR);
    assert_int_equal(pread(fd, data, sizeof data, 0), 51);
    assert_int_equal(pread(fd, data, sizeof data, 0), 100);
    close(fd);
}

/* Stores `value` if it is not 0, and returns what is stored. */
static char lmdb_value(const char *path, unsigned flags, char value)
{
    MDB_env *env;
    MDB_txn *txn;
    MDB_dbi dbi;
    MDB_val key = {1, (char[]){'k'}}, data = {1, &value};
    assert_int_equal(mdb_env_create(&env), 0);
    assert_int_equal(mdb_env_open(env, path, MDB_NOSUBDIR | MDB_NOLOCK | flags, 0600), 0);
    assert_int_equal(mdb_txn_begin(env, NULL, 0, &txn), 0);
    assert_int_equal(mdb_dbi_open(txn, NULL, 0, &dbi), 0);
    assert_int_equal(value ? mdb_put(txn, dbi, &key, &data, 0) : mdb_get(txn, dbi, &key, &data), 0);
    value = *(char *)data.mv_data;
    assert_int_equal(mdb_txn_commit(txn), 0);
    mdb_env_close(env);
    return value;
}

static void it_lies_under_lmdb(void **state)
{
    (void)state;
    lmdb_value("root/db", 0, 'a');
    sync_path("root");
    lmdb_value("root/db", 0, 'b');
    lmdb_value("root/db", MDB_NOSYNC, 'c');
    sim_cut(sim, sim_position(sim), SIM_DROP_ALL, "image");
    assert_int_equal(lmdb_value("image/db", 0, 0), 'b');
    sim_cut(sim, sim_position(sim), SIM_KEEP_ALL, "image");
    assert_int_equal(lmdb_value("image/db", 0, 0), 'c');
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(unsynced_writes_are_kept_dropped_or_torn),
        TEST(dsync_saves_only_its_own_write),
        TEST(sizes_and_holes_need_a_sync),
        TEST(names_need_a_sync_of_their_directory),
        TEST(a_retried_sync_does_not_save_the_data),
        TEST(dropping_a_clean_cache_shows_what_a_failed_sync_lost),
        TEST(a_failed_first_write_is_not_mended_in_the_cache),
        TEST(a_kill_in_a_failing_sync_leaves_false_bytes_cached),
        TEST(a_held_sync_misses_later_writes),
        TEST(a_kill_keeps_the_cache_unsynced),
        TEST(short_transfers_alternate_with_eintr),
        TEST(it_lies_under_lmdb),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
