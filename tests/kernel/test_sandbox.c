/* A host that has only descriptors, under a seccomp filter made from the list in docs/sandbox.md.
 */
#include "support/fixture.h"

#include <fcntl.h>
#include <seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define SECTOR 512U
#define DISK_SIZE (32 * MIB) /* in sectors, enough copies to leave memory */
#define NOT_PERMITTED 77

struct cell {
    char home[TEMP_PATH_SIZE];
    int store;
    int runtime;
    int disk;
    int backup;
    bool jailed;
    uint32_t store_flags;
};

static bool row_applies(const char *row, const struct cell *cell)
{
    if (strncmp(row, "| Without `/proc`", strlen("| Without `/proc`")) == 0)
        return cell->jailed;
    if (strncmp(row, "| With threads", strlen("| With threads")) == 0)
        return cell->jailed || cell->store_flags;
    return true;
}

/* The names in the last column of the table under "System calls". */
static scmp_filter_ctx read_filter(const struct cell *cell)
{
    char line[1024];
    bool inside = false;
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_KILL_PROCESS);
    FILE *page = fopen(SANDBOX_PAGE, "re");
    require(filter && page);
    while (fgets(line, sizeof line, page)) {
        if (*line == '#')
            inside = strcmp(line, "## System calls\n") == 0;
        char *rest =
            inside && *line == '|' && row_applies(line, cell) ? strchr(line + 1, '|') : NULL;
        for (char *name; strsep(&rest, "`") && (name = strsep(&rest, "`"));) {
            int number = seccomp_syscall_resolve_name(name);
            if (number == __NR_SCMP_ERROR)
                fail_test("there is no system call '%s'", name);
            require(!seccomp_rule_add(filter, SCMP_ACT_ALLOW, number, 0));
        }
    }
    fclose(page);
    /* The test's own. */
    require(!seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(exit_group), 0));
    return filter;
}

/* Returns the child's wait status. */
static int confine(const struct cell *cell, void (*body)(const struct cell *))
{
    char jail[TEMP_PATH_SIZE];
    int status;
    fflush(NULL);
    pid_t child = fork();
    if (!child) {
        scmp_filter_ctx filter = read_filter(cell);
        if (cell->jailed && (chroot(temp_path(jail, cell->home, "jail")) || chdir("/")))
            _exit(NOT_PERMITTED);
        if (seccomp_load(filter))
            _exit(NOT_PERMITTED);
        body(cell);
        _exit(0);
    }
    require(waitpid(child, &status, 0) == child);
    return status;
}

static void run_confined(const struct cell *cell, void (*body)(const struct cell *))
{
    int status = confine(cell, body);
    if (WIFEXITED(status) && WEXITSTATUS(status) == NOT_PERMITTED) {
        print_message("seccomp or chroot is not permitted here\n");
        skip();
    }
    if (WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS)
        fail_test("a system call is missing from docs/sandbox.md; 'strace -f' shows which");
    assert_int_equal(status, 0);
}

static cbt_volume *open_all(const struct cell *cell, cbt_store **store, uint32_t recovery)
{
    cbt_store_options options = {.struct_size = sizeof options,
                                 .flags = CBT_STORE_CREATE | cell->store_flags};
    cbt_volume_options geometry = {.struct_size = sizeof geometry, .block_size = SECTOR};
    cbt_store_stats stats = {.struct_size = sizeof stats};
    cbt_device *device;
    cbt_volume *volume;
    assert_ok(cbt_store_open_fd(cell->store, cell->runtime, &options, store));
    assert_ok(cbt_device_open_fd(cell->disk, 0, &device));
    assert_ok(cbt_volume_open(*store, "vda", device, &geometry, &volume));
    cbt_device_close(device);
    assert_ok(cbt_store_get_stats(*store, &stats));
    require(stats.recovery == recovery && !stats.flags);
    return volume;
}

static void back_up(const struct cell *cell, cbt_volume *volume, const char *low, const char *high)
{
    static uint8_t buffer[MIB];
    cbt_diff_result page = {.struct_size = sizeof page, .more = 1};
    while (page.more) {
        cbt_extent extent = {0};
        assert_ok(
            cbt_changed_extents(volume, low, high, page.next_offset, &extent, 1, NULL, &page));
        require(page.exact || !low);
        for (uint64_t at = extent.offset, end = at + extent.length; at < end; at += MIB) {
            size_t length = (size_t)MIN(MIB, end - at);
            assert_ok(cbt_checkpoint_read(volume, high, buffer, length, at));
            require(pwrite(cell->backup, buffer, length, (off_t)at) == (ssize_t)length);
        }
    }
}

static void write_without_waiting(cbt_store *store, cbt_volume *volume, uint64_t offset)
{
    char first[SECTOR] = "first";
    char second[SECTOR] = "second";
    const struct iovec vectors[] = {{first, SECTOR}, {second, SECTOR}};
    cbt_event event = {.struct_size = sizeof event};
    int rc;
    while ((rc = cbt_writev(volume, vectors, 2, offset, CBT_NOWAIT)) == CBT_E_AGAIN) {
        assert_ok(cbt_store_maintain(store, 0, NULL));
        while (!cbt_event_next(store, &event))
            continue;
    }
    assert_ok(rc);
    assert_ok(cbt_readv(volume, vectors, 2, offset));
}

/* It ends with the store open, as if it were killed. */
static void take_a_full_backup(const struct cell *cell)
{
    cbt_store *store;
    cbt_volume *volume = open_all(cell, &store, CBT_RECOVERY_NONE);
    assert_ok(write_fill(volume, 1, DISK_SIZE, 0));
    assert_ok(cbt_checkpoint_create(volume, "a", NULL));
    for (uint64_t at = 0; at < DISK_SIZE - MIB; at += MIB)
        assert_ok(write_fill(volume, 2, MIB, at));
    write_without_waiting(store, volume, DISK_SIZE - MIB);
    assert_ok(cbt_discard(volume, MIB, MIB, 0));
    assert_ok(cbt_zero(volume, MIB, 3 * MIB, CBT_FUA));
    back_up(cell, volume, NULL, "a");
}

static void take_an_incremental(const struct cell *cell)
{
    cbt_store *store;
    cbt_pool_stats pool = {.struct_size = sizeof pool};
    cbt_volume *volume = open_all(cell, &store, CBT_RECOVERY_EXACT);
    assert_filled(volume, "a", 1, DISK_SIZE, 0);
    assert_ok(cbt_volume_resize(volume, DISK_SIZE + MIB));
    assert_ok(cbt_checkpoint_create(volume, "b", NULL));
    assert_ok(write_fill(volume, 3, MIB, 0));
    back_up(cell, volume, "a", "b");
    assert_ok(cbt_store_verify(store, NULL));
    assert_ok(cbt_checkpoint_rollback(volume, "b", NULL));
    assert_ok(cbt_checkpoint_delete(volume, "a", NULL));
    assert_ok(cbt_checkpoint_delete_data(volume, "b"));
    assert_ok(cbt_store_maintain(store, CBT_MAINTAIN_ALL, NULL));
    assert_ok(cbt_pool_get_stats(store, &pool));
    require(!pool.used_bytes);
    assert_ok(cbt_volume_close(volume));
    assert_ok(cbt_store_close(store));
}

static int make_entry(const struct cell *cell, const char *name, bool directory)
{
    char path[TEMP_PATH_SIZE];
    temp_path(path, cell->home, name);
    if (directory)
        require(!mkdir(path, 0700));
    else
        temp_file_create(path, DISK_SIZE);
    int fd = open(path, (directory ? O_PATH : O_RDWR) | O_CLOEXEC);
    require(fd >= 0);
    return fd;
}

static int build_cell(void **state)
{
    struct cell *cell = *state;
    temp_dir_create(cell->home);
    cell->store = make_entry(cell, "store", true);
    cell->runtime = make_entry(cell, "runtime", true);
    cell->disk = make_entry(cell, "disk", false);
    cell->backup = make_entry(cell, "backup", false);
    return close(make_entry(cell, "jail", true));
}

static int raze_cell(void **state)
{
    struct cell *cell = *state;
    temp_dir_remove(cell->home);
    return close(cell->store) | close(cell->runtime) | close(cell->disk) | close(cell->backup);
}

static void open_a_socket(const struct cell *cell)
{
    (void)cell;
    require(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0) >= 0);
}

static void the_backup_loop_runs(void **state)
{
    static uint8_t disk[MIB], backup[MIB];
    const struct cell *cell = *state;
    run_confined(cell, take_a_full_backup);
    run_confined(cell, take_an_incremental);
    for (off_t at = 0; at <= (off_t)DISK_SIZE; at += (off_t)MIB)
        require(pread(cell->disk, disk, MIB, at) == MIB &&
                pread(cell->backup, backup, MIB, at) == MIB && memcmp(disk, backup, MIB) == 0);
    int status = confine(cell, open_a_socket);
    require(WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS);
}

#define cell_test(title, ...)                                                                      \
    {                                                                                              \
        "the_backup_loop_runs_" #title, the_backup_loop_runs, build_cell, raze_cell,               \
            &(struct cell){__VA_ARGS__},                                                           \
    }

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cell_test(without_threads, .jailed = false),
        cell_test(with_threads, .store_flags = CBT_STORE_THREADS),
        cell_test(in_an_empty_root, .jailed = true, .store_flags = CBT_STORE_THREADS),
    };
    return run_tests_matching(tests, argc, argv);
}
