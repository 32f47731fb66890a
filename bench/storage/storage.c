/*
 * Sequential writes to object volumes, beside what limits them. The sides alternate, and each
 * sample is a line "<measure> <side> <value> <unit>".
 *
 *   dedup-write   a dedup volume with the default sizes, and BLAKE2b-256 alone on one core
 *   rados-write   a plain and a dedup volume, and `rados bench` with the same object size and depth
 *
 * A volume's time runs from its first write until its close has made all of it durable.
 */
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <getopt.h>
#include <libcbt/storage.h>
#include <pthread.h>
#include <sodium.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MIB (UINT64_C(1) << 20)
#define WRITE_SIZE MIB
#define OBJECT_SIZE (4U << 20)
#define DEPTH 16U
#define WRITERS 4U /* as when a copying tool has several requests in flight */
#define PATH_SIZE 4096

static struct {
    unsigned samples;
    uint64_t bytes;
    uint32_t block_size;
    const char *directory;
    const char *config;
    const char *pool;
} settings = {.samples = 5, .bytes = 1024 * MIB, .directory = "/var/tmp"};

static char scratch[PATH_SIZE];
static uint64_t buffers[WRITERS][WRITE_SIZE / sizeof(uint64_t)];

static void need(bool condition, const char *what, const char *cause)
{
    if (condition)
        return;
    fprintf(stderr, "bench_storage: %s: %s\n", what, cause);
    exit(1);
}

static void check(int code)
{
    need(!code, cbt_error_name(code), cbt_error_message());
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void report(const char *measure, const char *side, double bytes_per_second)
{
    printf("%s %s %.1f MiB/s\n", measure, side, bytes_per_second / MIB);
    fflush(stdout);
}

/* No 512 bytes ever repeat, so deduplication saves nothing. */
static void refresh(uint64_t *buffer)
{
    static _Atomic uint64_t writes;
    uint64_t serial = writes++ * WRITE_SIZE;
    for (size_t i = 0; i < WRITE_SIZE / sizeof *buffer; i += 512 / sizeof *buffer)
        buffer[i] = serial++;
}

static double hash_speed(void)
{
    uint8_t hash[32];
    double start = now();
    for (uint64_t done = 0; done < settings.bytes; done += WRITE_SIZE) {
        refresh(buffers[0]);
        crypto_generichash_blake2b(hash, sizeof hash, (uint8_t *)buffers[0], WRITE_SIZE, NULL, 0);
    }
    return (double)settings.bytes / (now() - start);
}

struct fill {
    cbt_volume *volume;
    atomic_uint writers;
    _Atomic uint64_t next;
};

static void *write_in_order(void *argument)
{
    struct fill *fill = argument;
    uint64_t *buffer = buffers[fill->writers++];
    for (uint64_t at; (at = atomic_fetch_add(&fill->next, WRITE_SIZE)) < settings.bytes;) {
        refresh(buffer);
        check(cbt_write(fill->volume, buffer, WRITE_SIZE, at, 0));
    }
    return NULL;
}

static double volume_speed(cbt_storage *storage, uint32_t kind, bool in_rados, unsigned writers)
{
    cbt_storage_location rados = {.struct_size = sizeof rados,
                                  .pool = settings.pool,
                                  .config = settings.config,
                                  .object_size = OBJECT_SIZE,
                                  .depth = DEPTH};
    cbt_storage_spec spec = {.struct_size = sizeof spec,
                             .kind = kind,
                             .storage_block_size = settings.block_size,
                             .size = settings.bytes,
                             .location = in_rados ? &rados : NULL};
    struct fill fill = {0};
    pthread_t threads[WRITERS];
    check(cbt_storage_create(storage, "disk", &spec, &fill.volume));
    double start = now();
    for (unsigned i = 0; i < writers; i++)
        need(!pthread_create(&threads[i], NULL, write_in_order, &fill), "a writer", "no thread");
    for (unsigned i = 0; i < writers; i++)
        pthread_join(threads[i], NULL);
    check(cbt_storage_close_volume(storage, fill.volume));
    double speed = (double)settings.bytes / (now() - start);
    check(cbt_storage_remove(storage, "disk"));
    check(cbt_storage_collect(storage, NULL, NULL));
    return speed;
}

static void run_logged(char *const arguments[], const char *log)
{
    posix_spawn_file_actions_t actions;
    pid_t child;
    int status;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, 1, log, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    int error = posix_spawnp(&child, arguments[0], &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    need(!error, arguments[0], strerror(error));
    need(waitpid(child, &status, 0) == child && !status, arguments[0], "it failed");
}

/* It writes as many bytes, and its own figure leaves out connecting and cleaning up. */
static double rados_bench_speed(void)
{
    static const char label[] = "Bandwidth (MB/sec):";
    char log[PATH_SIZE + 16], size[16], depth[16], count[24], line[256];
    double speed = 0;
    snprintf(log, sizeof log, "%s/rados.log", scratch);
    snprintf(size, sizeof size, "%u", OBJECT_SIZE);
    snprintf(depth, sizeof depth, "%u", DEPTH);
    snprintf(count, sizeof count, "%llu", (unsigned long long)(settings.bytes / OBJECT_SIZE));
    const char *arguments[] = {"rados", "-c",  settings.config, "-p",  settings.pool,
                               "bench", "600", "write",         "-b",  size,
                               "-t",    depth, "--max-objects", count, NULL};
    run_logged((char *const *)arguments, log);
    FILE *output = fopen(log, "re");
    need(output, log, strerror(errno));
    while (fgets(line, sizeof line, output))
        if (strncmp(line, label, strlen(label)) == 0)
            speed = strtod(line + strlen(label), NULL);
    fclose(output);
    need(speed > 0, "rados bench", "it printed no bandwidth");
    return speed * MIB;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    return remove(path);
}

static void remove_scratch(void)
{
    nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static bool parse(int argc, char **argv)
{
    static const struct option options[] = {
        {"quick", no_argument, NULL, 'q'},
        {"dir", required_argument, NULL, 'd'},
        {"ceph-conf", required_argument, NULL, 'c'},
        {"pool", required_argument, NULL, 'p'},
        {"block-size", required_argument, NULL, 'b'},
        {0},
    };
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        if (option == 'q') {
            settings.samples = 1;
            settings.bytes = 64 * MIB;
        } else if (option == 'd') {
            settings.directory = optarg;
        } else if (option == 'c') {
            settings.config = optarg;
        } else if (option == 'p') {
            settings.pool = optarg;
        } else if (option == 'b') {
            settings.block_size = (uint32_t)strtoul(optarg, NULL, 10);
        } else {
            return false;
        }
    }
    return optind == argc && !settings.config == !settings.pool;
}

int main(int argc, char **argv)
{
    cbt_store_options options = {.struct_size = sizeof options, .flags = CBT_STORE_CREATE};
    char path[PATH_SIZE + 16];
    cbt_storage *storage;
    cbt_store *store;
    if (!parse(argc, argv)) {
        fputs("usage: bench_storage [--quick] [--dir DIRECTORY] [--block-size BYTES]\n"
              "                     [--ceph-conf FILE --pool POOL]\n",
              stderr);
        return 2;
    }
    need(sodium_init() >= 0, "libsodium", "it cannot start");
    randombytes_buf(buffers, sizeof buffers);
    snprintf(scratch, sizeof scratch, "%s/cbt-bench-XXXXXX", settings.directory);
    bool made = mkdtemp(scratch);
    need(made, scratch, strerror(errno));
    atexit(remove_scratch);
    snprintf(path, sizeof path, "%s/store", scratch);
    check(cbt_store_open(path, &options, &store));
    snprintf(path, sizeof path, "%s/store/storage", scratch);
    check(cbt_storage_open(store, path, NULL, &storage));
    for (unsigned i = 0; i < settings.samples; i++) {
        report("dedup", "blake2b", hash_speed());
        report("dedup", "libcbt", volume_speed(storage, CBT_STORAGE_DEDUP, false, 1));
        report("dedup", "libcbt_4_writers",
               volume_speed(storage, CBT_STORAGE_DEDUP, false, WRITERS));
    }
    /* An OSD in RAM is several times slower at first, which would flatter the library. */
    for (unsigned i = 1; settings.pool && i < 2 * settings.samples; i++) {
        double peer = rados_bench_speed();
        double plain = volume_speed(storage, CBT_STORAGE_PLAIN, true, 1);
        double dedup = volume_speed(storage, CBT_STORAGE_DEDUP, true, WRITERS);
        if (i < settings.samples)
            continue;
        report("rados", "rados_bench", peer);
        report("rados", "libcbt_plain", plain);
        report("rados", "libcbt_dedup", dedup);
    }
    check(cbt_storage_close(storage));
    check(cbt_store_close(store));
    return 0;
}
