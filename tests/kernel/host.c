/*
 * A host that a shell test can script: kernel_host STORE STEP...
 *
 * Each step is one argument, such as "write 7 4096 0". The first that fails ends the run with
 * status 1, unless it starts with "try". It uses only calls of release 1.0 and the shared library,
 * so that LD_LIBRARY_PATH can put an earlier release under the same test.
 */
#include <libcbt/cbt.h>

#include <inttypes.h>
#include <signal.h>
#include <spawn.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { WORDS = 4, PIECE = 1 << 20, EXTENTS = 64 };

static cbt_store *store;
static cbt_volume *volume;
static cbt_device *held;
static const char *words[WORDS]; /* after the step's name; "" where there is none */
static char buffer[PIECE];

static uint64_t number(unsigned index)
{
    return strtoull(words[index], NULL, 0);
}

static uint32_t flag(const char *word, uint32_t value)
{
    return strcmp(words[1], word) == 0 ? value : 0;
}

static int open_device(cbt_device **device)
{
    return cbt_device_open_file(
        words[0], flag("read-only", CBT_FILE_READ_ONLY) | flag("direct", CBT_FILE_DIRECT), device);
}

static int step_hold(void)
{
    return open_device(&held);
}

static int step_open(void)
{
    cbt_volume_options options = {.struct_size = sizeof options,
                                  .flags = flag("trust", CBT_VOLUME_TRUST_DISK) |
                                           flag("reset", CBT_VOLUME_RESET) |
                                           flag("grown", CBT_VOLUME_GROWN)};
    cbt_device *device = NULL;
    int rc = open_device(&device);
    if (!rc)
        rc = cbt_volume_open(store, "v", device, &options, &volume);
    cbt_device_close(device);
    return rc;
}

static int step_write(void)
{
    int rc = 0;
    memset(buffer, (int)number(0), sizeof buffer);
    for (uint64_t done = 0, length = number(1); !rc && done < length; done += PIECE)
        rc = cbt_write(volume, buffer, length - done < PIECE ? length - done : PIECE,
                       number(2) + done, 0);
    return rc;
}

static int step_discard(void)
{
    return cbt_discard(volume, number(0), number(1), 0);
}

static int step_zero(void)
{
    return cbt_zero(volume, number(0), number(1), CBT_UNMAP);
}

static int step_flush(void)
{
    return cbt_flush(volume);
}

static int step_resize(void)
{
    return cbt_volume_resize(volume, number(0));
}

static int step_create(void)
{
    cbt_checkpoint_options options = {.struct_size = sizeof options,
                                      .flags = flag("transient", CBT_CHECKPOINT_TRANSIENT),
                                      .type = flag("no-data", CBT_CHECKPOINT_NO_DATA)};
    return cbt_checkpoint_create(volume, words[0], &options);
}

static int step_drop(void)
{
    int rc = cbt_checkpoint_delete_data(volume, words[0]);
    return rc ? rc : cbt_store_maintain(store, CBT_MAINTAIN_ALL, NULL);
}

/* save ID FILE */
static int step_save(void)
{
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    FILE *file = fopen(words[1], "we");
    if (!file)
        return cbt_error_set(CBT_E_IO, "cannot create the backup");
    int rc = cbt_checkpoint_get_info(volume, words[0], &info);
    for (uint64_t at = 0; !rc && at < info.volume_size; at += PIECE) {
        size_t length = info.volume_size - at < PIECE ? (size_t)(info.volume_size - at) : PIECE;
        rc = cbt_checkpoint_read(volume, words[0], buffer, length, at);
        if (!rc && fwrite(buffer, length, 1, file) != 1)
            rc = cbt_error_set(CBT_E_IO, "cannot write the backup");
    }
    return fclose(file) && !rc ? cbt_error_set(CBT_E_IO, "cannot write the backup") : rc;
}

/* diff LOW [HIGH]: prints "exact" or "inexact", and each extent as OFFSET+LENGTH. */
static int step_diff(void)
{
    cbt_extent extents[EXTENTS];
    cbt_diff_result result = {.struct_size = sizeof result};
    int rc = cbt_changed_extents(volume, words[0], words[1], 0, extents, EXTENTS, NULL, &result);
    if (rc)
        return rc;
    fputs(result.exact ? "exact" : "inexact", stdout);
    for (uint64_t i = 0; i < result.count; i++)
        printf(" %" PRIu64 "+%" PRIu64, extents[i].offset, extents[i].length);
    puts("");
    return 0;
}

static int step_status(void)
{
    cbt_pool_stats pool = {.struct_size = sizeof pool};
    cbt_store_stats stats = {.struct_size = sizeof stats};
    int rc = cbt_pool_get_stats(store, &pool);
    if (!rc)
        rc = cbt_store_get_stats(store, &stats);
    if (!rc)
        printf("pool %" PRIu64 "%s%s%s\n", pool.used_bytes,
               stats.flags & CBT_STATS_NO_SHARED_MEMORY ? " no-shared-memory" : "",
               stats.flags & CBT_STATS_NO_SPACE ? " no-space" : "",
               stats.flags & CBT_STATS_METADATA_FAILED ? " metadata-failed" : "");
    return rc;
}

static int step_verify(void)
{
    return cbt_store_verify(store, NULL);
}

static int step_kill(void)
{
    return raise(SIGKILL);
}

/* The first process of a container cannot kill itself. */
static int step_crash(void)
{
    _exit(1);
}

static int run_shell(char *command)
{
    pid_t child;
    int status;
    char *arguments[] = {(char[]){"bash"}, (char[]){"-ec"}, command, NULL};
    if (posix_spawnp(&child, "bash", NULL, NULL, arguments, environ) ||
        waitpid(child, &status, 0) != child || status)
        return cbt_error_set(CBT_E_CANCELLED, "the shell command failed");
    return 0;
}

static int run_step(char *text)
{
    static const struct {
        const char *name;
        int (*run)(void);
    } steps[] = {
        {"hold", step_hold},       {"open", step_open},     {"write", step_write},
        {"discard", step_discard}, {"zero", step_zero},     {"flush", step_flush},
        {"resize", step_resize},   {"create", step_create}, {"drop", step_drop},
        {"save", step_save},       {"diff", step_diff},     {"status", step_status},
        {"verify", step_verify},   {"kill", step_kill},     {"crash", step_crash},
    };
    const char *name = strsep(&text, " ");
    if (text && strcmp(name, "sh") == 0)
        return run_shell(text);
    for (unsigned i = 0; i < WORDS; i++)
        words[i] = text ? strsep(&text, " ") : "";
    for (size_t i = 0; i < sizeof steps / sizeof *steps; i++)
        if (strcmp(name, steps[i].name) == 0)
            return steps[i].run();
    return cbt_error_set(CBT_E_INVALID, "there is no such step");
}

static int report(int rc)
{
    if (rc)
        fprintf(stderr, "%s: %s\n", cbt_error_name(rc), cbt_error_message());
    return rc;
}

int main(int argc, char **argv)
{
    cbt_store_options options = {
        .struct_size = sizeof options, .flags = CBT_STORE_CREATE, .runtime_dir = "."};
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (argc < 2 || report(cbt_store_open(argv[1], &options, &store)))
        return 1;
    bool failed = false;
    for (int i = 2; !failed && i < argc; i++) {
        bool optional = strncmp(argv[i], "try ", 4) == 0;
        failed = report(run_step(argv[i] + (optional ? 4 : 0))) && !optional;
    }
    cbt_device_close(held);
    failed |= report(cbt_volume_close(volume)) != 0;
    failed |= report(cbt_store_close(store)) != 0;
    return failed;
}
