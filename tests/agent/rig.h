/* A host with an agent, in a directory of its own where the store is "s", and the real cbtctl. */
#ifndef TESTS_AGENT_RIG_H
#define TESTS_AGENT_RIG_H

#include "support/check.h"
#include "support/temp.h"

#include <libcbt/agent.h>
#include <sys/types.h>

enum { DISK_SIZE = 4 << 20, BLOCK = 4096 };

struct rig {
    char directory[TEMP_PATH_SIZE];
    cbt_store *store;
    cbt_agent *agent;
    cbt_device *devices[2];
    cbt_volume *volumes[2]; /* "v" and "w", full of 1s and registered */
};

/* `flags` are the store's. Closing skips what is NULL. */
void rig_open(struct rig *rig, uint32_t flags);
void rig_close(struct rig *rig);

int rig_setup(void **state);
int rig_teardown(void **state);
#define rig_test(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

void fill(cbt_volume *volume, int byte, uint64_t length, uint64_t offset);

/* Starts a shell command, and waits for its exit status. */
pid_t shell_start(const char *command);
int shell_wait(pid_t shell);

/* It must exit with this status, and have this text in its output or errors. */
#define assert_shell(status, text, command) check_shell(status, text, command, __FILE__, __LINE__)
#define assert_runs(command) assert_shell(0, "", command)
void check_shell(int status, const char *text, const char *command, const char *file, int line);

/* Runs the command into the pipe "<name>.pipe", and returns its end once it has been written. */
int stall(const char *command, const char *name, pid_t *shell);

#endif
