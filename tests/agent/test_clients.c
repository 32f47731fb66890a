/* Clients that stall, die or never speak hold up neither a guest nor the host. */
#include "agent/rig.h"

#include <dirent.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static int connect_silently(const char *path, int type)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    require(fd >= 0 && !connect(fd, (struct sockaddr *)&address, sizeof address));
    return fd;
}

/* How many descriptors are open, and how many of them a child would inherit. */
static int count_descriptors(int *inherited)
{
    int count = 0;
    DIR *directory = opendir("/proc/self/fd");
    require(directory);
    *inherited = 0;
    for (struct dirent *entry; (entry = readdir(directory)); count++)
        *inherited +=
            entry->d_name[0] != '.' && !fcntl((int)strtol(entry->d_name, NULL, 10), F_GETFD);
    closedir(directory);
    return count;
}

static void a_withdrawal_ends_that_volumes_clients_alone(void **state)
{
    struct rig *rig = *state;
    pid_t on_v, on_w, over_nbd;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl checkpoint s / a");
    int v = stall("cbtctl send s v --to a", "v", &on_v);
    int w = stall("cbtctl send s w --to a", "w", &on_w);
    int nbd = stall("nbdcopy 'nbd+unix:///v@a?socket=s/nbd' -", "nbd", &over_nbd);
    fill(rig->volumes[0], 2, DISK_SIZE, 0);
    assert_ok(cbt_agent_withdraw(rig->agent, "v"));
    assert_ok(cbt_volume_close(rig->volumes[0]));
    rig->volumes[0] = NULL;
    assert_int_equal(shell_wait(on_v), 1);
    assert_shell(0, "has withdrawn volume 'v'", "cat v.err");
    assert_runs("cat w.pipe nbd.pipe >/dev/null");
    assert_int_equal(shell_wait(on_w), 0);
    assert_int_equal(shell_wait(over_nbd), 1);
    close(v), close(w), close(nbd);
}

static void a_stop_waits_for_no_client_and_leaves_nothing(void **state)
{
    struct rig *rig = *state;
    pid_t stalled, stopped, killed, mute, over_nbd;
    int inherited_before, inherited;
    int before = count_descriptors(&inherited_before);
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl checkpoint s v a");
    int fds[] = {stall("cbtctl send s v --to a", "stalled", &stalled),
                 stall("cbtctl send s v --to a", "stopped", &stopped),
                 stall("cbtctl send s v --to a", "killed", &killed),
                 stall("sh -c 'exec cbtctl send s v --to a 2>&1'", "mute", &mute),
                 stall("nbdcopy 'nbd+unix:///v@a?socket=s/nbd' -", "nbd", &over_nbd),
                 connect_silently("s/control", SOCK_SEQPACKET),
                 connect_silently("s/nbd", SOCK_STREAM)};
    kill(stopped, SIGSTOP);
    kill(killed, SIGKILL);
    count_descriptors(&inherited);
    assert_int_equal(inherited, inherited_before);
    fill(rig->volumes[0], 2, DISK_SIZE, 0);
    assert_runs("cbtctl checkpoint s v b");

    rig_close(rig);
    kill(stopped, SIGCONT);
    assert_int_equal(shell_wait(stalled), 1);
    assert_int_equal(shell_wait(stopped), 1);
    assert_int_equal(shell_wait(killed), -1);
    assert_int_equal(shell_wait(mute), 1);
    assert_shell(0, "is stopping", "cat stalled.err");
    for (size_t i = 0; i < sizeof fds / sizeof *fds; i++)
        close(fds[i]);
    shell_wait(over_nbd);
    assert_int_equal(count_descriptors(&inherited), before);
    assert_runs("test ! -e s/control && test ! -e s/nbd");
}

/* SIGPIPE is at its default here, and would end the test. */
static void a_reader_that_leaves_sends_the_host_no_signal(void **state)
{
    struct rig *rig = *state;
    pid_t sender;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl checkpoint s v a");
    close(stall("cbtctl send s v --to a", "v", &sender));
    assert_int_equal(shell_wait(sender), 1);
    assert_shell(0, "Broken pipe", "cat v.err");
}

static void a_reservation_takes_a_closed_volume_from_a_stalled_command(void **state)
{
    struct rig *rig = *state;
    cbt_device *device;
    cbt_volume *volume;
    pid_t lister;
    rig_open(rig, CBT_STORE_THREADS);
    assert_ok(cbt_device_open_memory(UINT64_C(1) << 30, &device));
    assert_ok(cbt_volume_open(rig->store, "x", device, NULL, &volume));
    assert_ok(cbt_checkpoint_create(volume, "a", NULL));
    /* Enough extents to fill a pipe. */
    static cbt_extent extents[10000];
    for (uint64_t i = 0; i < 10000; i++)
        extents[i] = (cbt_extent){2 * i * BLOCK, BLOCK};
    assert_ok(cbt_changed_mark(volume, extents, 10000));
    assert_ok(cbt_checkpoint_create(volume, "b", NULL));
    assert_ok(cbt_volume_close(volume));

    int fd = stall("cbtctl changed s x --from a --to b", "x", &lister);
    assert_code(CBT_E_BUSY, cbt_volume_open(rig->store, "x", device, NULL, &volume));
    assert_ok(cbt_agent_reserve(rig->agent, "x"));
    assert_int_equal(shell_wait(lister), 1);
    assert_shell(1, "is being opened or closed", "cbtctl list s x");
    assert_ok(cbt_volume_open(rig->store, "x", device, NULL, &volume));
    assert_ok(cbt_agent_register(rig->agent, volume, NULL));
    assert_runs("cbtctl checkpoint s x c");
    assert_ok(cbt_agent_reserve(rig->agent, "x"));
    assert_ok(cbt_volume_close(volume));
    assert_ok(cbt_agent_withdraw(rig->agent, "x"));
    assert_runs("cbtctl list s x");
    cbt_device_close(device);
    close(fd);
}

static void volumes_come_and_go_under_a_stream_of_commands(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl checkpoint s / a");
    pid_t shell =
        shell_start("for i in 1 2 3; do until [ -e stop ]; do cbtctl status s; "
                    "cbtctl send s v --to a; nbdinfo --map 'nbd+unix:///v@a?socket=s/nbd'; "
                    "echo >>rounds; done & done >/dev/null 2>&1; wait");
    assert_runs("touch rounds");
    for (bool enough = false; !enough; poll(NULL, 0, 3)) {
        assert_ok(cbt_agent_withdraw(rig->agent, "v"));
        assert_ok(cbt_volume_close(rig->volumes[0]));
        poll(NULL, 0, 1);
        assert_ok(cbt_agent_reserve(rig->agent, "v"));
        assert_ok(cbt_volume_open(rig->store, "v", rig->devices[0], NULL, &rig->volumes[0]));
        assert_ok(cbt_agent_register(rig->agent, rig->volumes[0], NULL));
        int rounds = open("rounds", O_RDONLY | O_CLOEXEC);
        enough = lseek(rounds, 0, SEEK_END) >= test_amount(30, 15);
        close(rounds);
    }
    assert_runs("touch stop");
    assert_int_equal(shell_wait(shell), 0);
    assert_runs("cbtctl send s v --to a >/dev/null && cbtctl verify s");
}

static void an_owner_without_an_agent_is_named_without_the_long_wait(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, 0);
    assert_ok(cbt_agent_stop(rig->agent));
    rig->agent = NULL;
    assert_shell(1, "has no agent", "timeout 25 cbtctl status s");
    /* Waiting commands must not take each other for the owner. */
    assert_shell(
        0, "4",
        "for i in 1 2 3 4; do timeout 25 cbtctl list s & done 2>&1 | grep -c 'has no agent'");
    assert_ok(cbt_agent_start(rig->store, NULL, &rig->agent));
    assert_runs("cbtctl list s");
}

static void nbd_is_served_on_a_socket_of_the_hosts(void **state)
{
    struct rig *rig = *state;
    struct sockaddr_un address = {AF_UNIX, "backup.sock"};
    rig_open(rig, CBT_STORE_THREADS);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    require(!bind(fd, (struct sockaddr *)&address, sizeof address) && !listen(fd, 1));
    assert_ok(cbt_agent_listen(rig->agent, fd));
    close(fd);
    assert_runs("cbtctl checkpoint s v a");
    assert_shell(0, "4194304", "nbdinfo --size 'nbd+unix:///v@a?socket=backup.sock'");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(a_withdrawal_ends_that_volumes_clients_alone),
        rig_test(a_stop_waits_for_no_client_and_leaves_nothing),
        rig_test(a_reader_that_leaves_sends_the_host_no_signal),
        rig_test(a_reservation_takes_a_closed_volume_from_a_stalled_command),
        rig_test(volumes_come_and_go_under_a_stream_of_commands),
        rig_test(an_owner_without_an_agent_is_named_without_the_long_wait),
        rig_test(nbd_is_served_on_a_socket_of_the_hosts),
    };
    return run_tests_matching(tests, argc, argv);
}
