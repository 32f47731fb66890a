/* What cbtctl can do with a host's volumes, while the host runs and when it has stopped. */
#include "agent/rig.h"

#include <fcntl.h>
#include <libcbt/storage.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

static void register_with(struct rig *rig, cbt_agent_volume_options options)
{
    options.struct_size = sizeof options;
    assert_ok(cbt_agent_register(rig->agent, rig->volumes[0], &options));
}

static int first_byte(cbt_volume *volume)
{
    unsigned char byte;
    assert_ok(cbt_read(volume, &byte, 1, 0));
    return byte;
}

static void cbtctl_checkpoints_diffs_and_replicates_a_hosts_volumes(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl move s v /vm && cbtctl move s w /vm && cbtctl checkpoint s /vm a");
    fill(rig->volumes[1], 2, 2 * BLOCK, BLOCK);
    assert_shell(0, "[{\"offset\": 4096, \"length\": 8192}]", "cbtctl changed s w --from a --json");
    assert_shell(0, "[\"ok\",\"ok\",0,8192,[]]",
                 "cbtctl status s --json | jq -c '[.volumes[].state, .volumes[].next_backup_bytes, "
                 ".problems]'");
    assert_runs("cbtctl init t --runtime-dir . && truncate -s 4M w.img && cbtctl add t copy w.img");
    assert_runs("cbtctl send s w --to a | cbtctl receive t copy");
    assert_runs("head -c 4M /dev/zero | tr '\\0' '\\1' | cmp - w.img");
    assert_runs("cbtctl replicate s /vm --job j --into t --verify");
    assert_shell(0, "8192", "cmp -l w.img t/images/w-* | wc -l");
    assert_runs("cbtctl verify s && cbtctl gc s");
}

static void rewriting_and_resizing_are_forbidden_until_each_is_allowed(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl checkpoint s / a && cbtctl send s v --to a >stream");
    fill(rig->volumes[0], 2, BLOCK, 0);
    assert_runs("cbtctl init t --runtime-dir . && truncate -s 4M v.img && cbtctl add t v v.img");
    const char *const rewrites[] = {"cbtctl rollback s v a",
                                    "cbtctl rollback s / a",
                                    "cbtctl receive s v --force <stream",
                                    "cbtctl import s v <stream",
                                    "cbtctl abandon s v",
                                    "cbtctl restore s v --sequence 1",
                                    "cbtctl replicate t v --job j --into s --force"};
    for (size_t i = 0; i < sizeof rewrites / sizeof *rewrites; i++)
        assert_shell(1, "does not allow commands to rewrite", rewrites[i]);
    assert_shell(1, "does not allow commands to resize", "cbtctl resize s v 1M");
    assert_int_equal(first_byte(rig->volumes[0]), 2);

    register_with(rig, (cbt_agent_volume_options){.flags = CBT_AGENT_ALLOW_REWRITE});
    assert_shell(1, "to resize", "cbtctl resize s v 1M");
    assert_shell(1, "volume 'w'", "cbtctl rollback s / a");
    assert_int_equal(first_byte(rig->volumes[0]), 2);
    assert_runs("cbtctl rollback s v a");
    assert_int_equal(first_byte(rig->volumes[0]), 1);

    uint64_t size;
    register_with(rig, (cbt_agent_volume_options){.flags = CBT_AGENT_ALLOW_RESIZE});
    assert_shell(1, "to rewrite", "cbtctl rollback s v a");
    assert_runs("cbtctl resize s v 8M");
    assert_ok(cbt_device_get_size(rig->devices[0], &size));
    assert_int_equal(size, 8 << 20);
}

static void a_rewrite_that_waits_for_its_input_ends_with_its_permission(void **state)
{
    struct rig *rig = *state;
    pid_t sender;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("cbtctl checkpoint s v x && mkfifo input");
    int output = stall("cbtctl send s v --to x", "v", &sender);
    register_with(rig, (cbt_agent_volume_options){.flags = CBT_AGENT_ALLOW_REWRITE});
    pid_t receiver = shell_start("exec cbtctl receive s v --force <input 2>receive.err");
    int input = open("input", O_WRONLY | O_CLOEXEC);
    /* Once a byte has been taken, the command has the volume. */
    require(write(input, "C", 1) == 1);
    for (int unread = 1; unread; usleep(1000))
        require(!ioctl(input, FIONREAD, &unread));

    register_with(rig, (cbt_agent_volume_options){0});
    fill(rig->volumes[0], 3, BLOCK, 0);
    close(input);
    assert_int_equal(shell_wait(receiver), 1);
    assert_shell(0, "no longer allows this command on volume 'v'", "cat receive.err");
    assert_runs("cat v.pipe >/dev/null");
    assert_int_equal(shell_wait(sender), 0);
    close(output);
}

static void the_agent_opens_no_disk_and_closes_no_volume(void **state)
{
    struct rig *rig = *state;
    assert_runs(
        "cbtctl init s --runtime-dir . && truncate -s 4M x.img y.img && cbtctl add s x x.img");
    rig_open(rig, CBT_STORE_THREADS);
    assert_shell(1, "has not opened it", "cbtctl checkpoint s x a");
    assert_shell(1, "has not opened it", "cbtctl checkpoint s / a");
    assert_shell(1, "opens all of its disks itself", "cbtctl add s y y.img");
    assert_shell(1, "opens all of its disks itself", "cbtctl relocate s v y.img --force");
    assert_shell(1, "detach the disk there first", "cbtctl remove s v --force");
    assert_ok(cbt_agent_withdraw(rig->agent, "v"));
    assert_shell(1, "has not registered it", "cbtctl checkpoint s v a");
    assert_shell(0, "has not registered it", "cbtctl status s");
    assert_shell(1, "close it first", "cbtctl remove s v --force");
    fill(rig->volumes[0], 2, BLOCK, 0);
    assert_runs("cbtctl remove s x");
}

static void what_needs_no_disk_works_while_the_disk_is_out_of_reach(void)
{
    assert_shell(0, "\"offset\": 4096", "cbtctl changed s v --from a --to b --json");
    assert_runs("cbtctl list s v && cbtctl history s v && cbtctl map s v --from a --to b");
    assert_runs("cbtctl hold s v a tape && cbtctl release s v a tape && cbtctl drop-data s v a");
    assert_runs("cbtctl bookmark s v b mark && cbtctl delete s v mark && cbtctl move s v /vm");
    assert_runs("cbtctl set s v --power-loss-limit 1G && cbtctl verify s && cbtctl gc s");
    assert_shell(0, "unavailable", "cbtctl status s v");
}

static void a_closed_volume_and_a_stopped_store_take_what_needs_no_disk(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, CBT_STORE_THREADS);
    register_with(rig, (cbt_agent_volume_options){.description = "a test's disk"});
    assert_runs("cbtctl checkpoint s v a");
    fill(rig->volumes[0], 2, BLOCK, BLOCK);
    assert_runs("cbtctl checkpoint s v b");
    assert_ok(cbt_agent_withdraw(rig->agent, "v"));
    assert_ok(cbt_volume_close(rig->volumes[0]));
    rig->volumes[0] = NULL;
    what_needs_no_disk_works_while_the_disk_is_out_of_reach();
    rig_close(rig);
    what_needs_no_disk_works_while_the_disk_is_out_of_reach();
    assert_shell(1, "start that (a test's disk)", "cbtctl checkpoint s v c");
    assert_shell(1, "start that (a test's disk)", "cbtctl changed s v --from b");
    assert_shell(0, "\"none\"",
                 "cbtctl reset s v && cbtctl list s v --json | jq '.checkpoints[1].data'");
    assert_runs("cbtctl delete s v a && cbtctl remove s v --force");
}

static void an_image_is_opened_only_while_the_host_says_that_it_is_raw(void **state)
{
    struct rig *rig = *state;
    assert_runs("cbtctl init s --runtime-dir . && truncate -s 4M v.img && cbtctl add s v v.img");
    assert_runs("cp v.img raw.img && qemu-img convert -O qcow2 raw.img v.img");
    assert_ok(cbt_store_open("s", NULL, &rig->store));
    assert_ok(cbt_agent_start(rig->store, NULL, &rig->agent));
    assert_ok(cbt_device_open_file("raw.img", 0, &rig->devices[0]));
    cbt_volume_options trust = {.struct_size = sizeof trust, .flags = CBT_VOLUME_TRUST_DISK};
    assert_ok(cbt_volume_open(rig->store, "v", rig->devices[0], &trust, &rig->volumes[0]));
    register_with(rig, (cbt_agent_volume_options){0});
    rig_close(rig);
    assert_shell(1, "only the program", "cbtctl trust s v");
    assert_shell(1, "pass --force", "cbtctl relocate s v v.img --trust");
    assert_shell(1, "is a qcow2 file", "cbtctl relocate s v v.img --trust --force");
    assert_runs("cbtctl relocate s v raw.img --force && cbtctl checkpoint s v a");

    assert_ok(cbt_store_open("s", NULL, &rig->store));
    assert_ok(cbt_agent_start(rig->store, NULL, &rig->agent));
    assert_runs("mv raw.img moved.img");
    assert_ok(cbt_device_open_file("moved.img", 0, &rig->devices[0]));
    assert_ok(cbt_volume_open(rig->store, "v", rig->devices[0], NULL, &rig->volumes[0]));
    register_with(rig, (cbt_agent_volume_options){.raw_image = "moved.img"});
    fill(rig->volumes[0], 2, BLOCK, 0);
    rig_close(rig);
    assert_shell(0, "4 KiB of 4 MiB changed (exact)",
                 "cd / && cbtctl changed \"$OLDPWD/s\" v --from a");
}

static void cbtctl_finds_the_live_maps_of_a_host_that_was_killed(void **state)
{
    struct rig *rig = *state;
    pid_t child = fork();
    if (!child) {
        rig_open(rig, 0);
        raise(SIGKILL);
    }
    assert_int_equal(shell_wait(child), -1);
    assert_shell(0, "exact", "cbtctl status s --json | jq .recovery");
}

static void a_store_that_was_opened_from_descriptors_has_an_agent_too(void **state)
{
    struct rig *rig = *state;
    assert_runs("mkdir maps && cbtctl init s --runtime-dir .");
    int directory = open("s", O_PATH | O_CLOEXEC), maps = open("maps", O_PATH | O_CLOEXEC);
    assert_ok(cbt_store_open_fd(directory, maps, NULL, &rig->store));
    close(directory), close(maps);
    assert_ok(cbt_agent_start(rig->store, NULL, &rig->agent));
    assert_shell(0, "true", "cbtctl status s --json | jq .served");
    assert_runs("test s/runtime -ef maps");
}

static void an_area_from_cbtctl_is_attached_at_each_start(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, CBT_STORE_THREADS);
    assert_runs("truncate -s 8M area && cbtctl add-area s spare area");
    rig_close(rig);
    rig_open(rig, CBT_STORE_THREADS);
    assert_shell(0, "\"ok\"", "cbtctl pool s --json | jq '.areas[0].state'");
}

static void a_hosts_own_storage_is_used(void **state)
{
    struct rig *rig = *state;
    cbt_storage *storage;
    cbt_volume *volume;
    assert_runs("cbtctl init s --runtime-dir .");
    assert_ok(cbt_store_open("s", NULL, &rig->store));
    assert_ok(cbt_storage_open(rig->store, "s/storage", NULL, &storage));
    cbt_storage_spec spec = {.struct_size = sizeof spec,
                             .flags = CBT_STORAGE_LOG,
                             .kind = CBT_STORAGE_DEDUP,
                             .size = DISK_SIZE};
    assert_ok(cbt_storage_create(storage, "v", &spec, &volume));
    cbt_agent_options options = {.struct_size = sizeof options, .storage = storage};
    assert_ok(cbt_agent_start(rig->store, &options, &rig->agent));
    assert_ok(cbt_agent_register(rig->agent, volume, NULL));
    fill(volume, 2, BLOCK, 0);
    assert_shell(0, "\"last_sequence\": 1", "cbtctl gc s && cbtctl log s v --json");
    assert_ok(cbt_agent_stop(rig->agent));
    rig->agent = NULL;
    assert_ok(cbt_storage_close_volume(storage, volume));
    assert_ok(cbt_storage_close(storage));
    rig_close(rig);
    assert_runs("cbtctl checkpoint s v a");
}

static void misuse_is_refused(void **state)
{
    struct rig *rig = *state;
    cbt_agent *second = NULL;
    cbt_store *other;
    cbt_device *device;
    cbt_volume *stranger;
    char text[1025] = "";
    rig_open(rig, 0);
    assert_code(CBT_E_INVALID, cbt_agent_start(NULL, NULL, &second));
    assert_code(
        CBT_E_INVALID,
        cbt_agent_start(rig->store,
                        &(cbt_agent_options){.struct_size = sizeof(cbt_agent_options), .flags = 1},
                        &second));
    assert_code(CBT_E_BUSY, cbt_agent_start(rig->store, NULL, &second));
    assert_null(second);
    assert_code(CBT_E_INVALID, cbt_agent_register(NULL, rig->volumes[0], NULL));
    assert_code(CBT_E_INVALID, cbt_agent_register(rig->agent, NULL, NULL));
    assert_code(CBT_E_INVALID, cbt_agent_withdraw(rig->agent, NULL));
    assert_code(CBT_E_INVALID, cbt_agent_listen(rig->agent, STDIN_FILENO));
    assert_ok(cbt_agent_withdraw(rig->agent, "unknown"));

    cbt_agent_volume_options options = {.struct_size = sizeof options, .flags = 4};
    assert_code(CBT_E_INVALID, cbt_agent_register(rig->agent, rig->volumes[0], &options));
    options = (cbt_agent_volume_options){.struct_size = sizeof options, .raw_image = "missing"};
    assert_code(CBT_E_NOT_FOUND, cbt_agent_register(rig->agent, rig->volumes[0], &options));
    options.description = memset(text, 'x', sizeof text - 1);
    assert_code(CBT_E_LIMIT, cbt_agent_register(rig->agent, rig->volumes[0], &options));

    assert_runs("cbtctl init t --runtime-dir .");
    assert_ok(cbt_store_open("t", NULL, &other));
    assert_ok(cbt_device_open_memory(BLOCK, &device));
    assert_ok(cbt_volume_open(other, "v", device, NULL, &stranger));
    assert_code(CBT_E_MISMATCH, cbt_agent_register(rig->agent, stranger, NULL));
    assert_ok(cbt_volume_close(stranger));
    cbt_device_close(device);
    assert_ok(cbt_store_close(other));

    pid_t child = fork();
    if (!child)
        _exit(cbt_agent_stop(rig->agent) != CBT_E_FORKED);
    assert_int_equal(shell_wait(child), 0);
    assert_runs("cbtctl checkpoint s v a");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(cbtctl_checkpoints_diffs_and_replicates_a_hosts_volumes),
        rig_test(rewriting_and_resizing_are_forbidden_until_each_is_allowed),
        rig_test(a_rewrite_that_waits_for_its_input_ends_with_its_permission),
        rig_test(the_agent_opens_no_disk_and_closes_no_volume),
        rig_test(a_closed_volume_and_a_stopped_store_take_what_needs_no_disk),
        rig_test(an_image_is_opened_only_while_the_host_says_that_it_is_raw),
        rig_test(cbtctl_finds_the_live_maps_of_a_host_that_was_killed),
        rig_test(a_store_that_was_opened_from_descriptors_has_an_agent_too),
        rig_test(an_area_from_cbtctl_is_attached_at_each_start),
        rig_test(a_hosts_own_storage_is_used),
        rig_test(misuse_is_refused),
    };
    return run_tests_matching(tests, argc, argv);
}
