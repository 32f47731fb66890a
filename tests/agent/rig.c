#include "agent/rig.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

void fill(cbt_volume *volume, int byte, uint64_t length, uint64_t offset)
{
    void *data = memset(test_zalloc(length), byte, length);
    int rc = cbt_write(volume, data, length, offset, 0);
    free(data);
    assert_ok(rc);
}

void rig_open(struct rig *rig, uint32_t flags)
{
    cbt_store_options options = {
        .struct_size = sizeof options, .flags = CBT_STORE_CREATE | flags, .runtime_dir = "."};
    assert_ok(cbt_store_open("s", &options, &rig->store));
    assert_ok(cbt_agent_start(rig->store, NULL, &rig->agent));
    for (int i = 0; i < 2; i++) {
        assert_ok(cbt_device_open_memory(DISK_SIZE, &rig->devices[i]));
        assert_ok(
            cbt_volume_open(rig->store, i ? "w" : "v", rig->devices[i], NULL, &rig->volumes[i]));
        fill(rig->volumes[i], 1, DISK_SIZE, 0);
        assert_ok(cbt_agent_register(rig->agent, rig->volumes[i], NULL));
    }
}

void rig_close(struct rig *rig)
{
    assert_ok(cbt_agent_stop(rig->agent));
    rig->agent = NULL;
    for (int i = 0; i < 2; i++) {
        assert_ok(cbt_volume_close(rig->volumes[i]));
        cbt_device_close(rig->devices[i]);
        rig->volumes[i] = NULL;
        rig->devices[i] = NULL;
    }
    assert_ok(cbt_store_close(rig->store));
    rig->store = NULL;
}

int rig_setup(void **state)
{
    struct rig *rig = *state = test_zalloc(sizeof *rig);
    temp_dir_create(rig->directory);
    return chdir(rig->directory);
}

int rig_teardown(void **state)
{
    struct rig *rig = *state;
    rig_close(rig);
    temp_dir_remove(rig->directory);
    free(rig);
    return chdir("/");
}

pid_t shell_start(const char *command)
{
    const char *words[] = {"sh",    "-c", "PATH=$1:$PATH; eval \"$2\"", "sh", CBTCTL_FOLDER,
                           command, NULL};
    pid_t shell;
    require(!posix_spawn(&shell, "/bin/sh", NULL, NULL, (char *const *)words, environ));
    return shell;
}

int shell_wait(pid_t shell)
{
    int status;
    require(waitpid(shell, &status, 0) == shell);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

void check_shell(int status, const char *text, const char *command, const char *file, int line)
{
    char whole[1024], said[8192] = "";
    snprintf(whole, sizeof whole, "(%s) >said 2>&1 </dev/null", command);
    int actual = shell_wait(shell_start(whole));
    int fd = open("said", O_RDONLY | O_CLOEXEC);
    require(fd >= 0 && read(fd, said, sizeof said - 1) >= 0);
    close(fd);
    if (actual != status || !strstr(said, text))
        test_fail_at(file, line, "%s: expected %d and '%s', got %d and: %s", command, status, text,
                     actual, said);
}

int stall(const char *command, const char *name, pid_t *shell)
{
    char whole[1024], path[64], byte;
    snprintf(path, sizeof path, "%s.pipe", name);
    snprintf(whole, sizeof whole, "exec %s >%s 2>%s.err", command, path, name);
    require(!mkfifo(path, 0600));
    *shell = shell_start(whole);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    require(fd >= 0 && read(fd, &byte, 1) == 1);
    return fd;
}
